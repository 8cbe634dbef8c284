//! The commands by which a client sets up its connection.

use bytes::Bytes;
use loggos_lua::REDIS_VERSION;

use super::args::{database, integer, keyword, syntax_error, wrong_count, wrong_subcommand};
use crate::{
    job::{Job, Planned},
    peer::Peer,
    value::{OK, Protocol, Value, error, error_about},
};

const NAME_BYTES: usize = 1024;

pub(super) fn ping(name: &str, args: &[Bytes]) -> Planned {
    match args {
        [] => Ok(Value::Status("PONG").into()),
        [word] => Ok(Value::Bulk(word.clone()).into()),
        _ => Err(wrong_count(name)),
    }
}

pub(super) fn select(_: &str, args: &[Bytes]) -> Planned {
    database(&args[0]).map(|()| OK.into())
}

pub(super) fn auth(_: &str, args: &[Bytes]) -> Planned {
    Ok(fallible(args, |peer, args| {
        match args {
            [_] if !peer.server().needs_password() => Err(error(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            )),
            [password] => sign_in(peer, b"default", password),
            [user, password] => sign_in(peer, user, password),
            _ => Err(syntax_error()),
        }
        .map(|()| OK)
    }))
}

pub(super) fn hello(_: &str, args: &[Bytes]) -> Planned {
    Ok(fallible(args, |peer, mut args| {
        let protocol = match args.split_off_first().map(|version| integer(version)) {
            None => peer.protocol(),
            Some(Ok(2)) => Protocol::Resp2,
            Some(Ok(3)) => Protocol::Resp3,
            Some(Ok(_)) => return Err(Value::Error("NOPROTO unsupported protocol version".into())),
            Some(Err(_)) => return Err(error("Protocol version is not an integer or out of range")),
        };
        let (mut account, mut name) = (None, None);
        while let Some(option) = args.split_off_first() {
            match (&*keyword(option), args) {
                ("auth", [user, password, rest @ ..]) => (account, args) = (Some((user, password)), rest),
                ("setname", [word, rest @ ..]) => (name, args) = (Some(client_name(word)?), rest),
                _ => return Err(error_about("Syntax error in HELLO option '", option, "'")),
            }
        }
        account.map_or(Ok(()), |(user, password)| sign_in(peer, user, password))?;
        if !peer.is_authenticated() {
            return Err(Value::Error(NOT_YET.into()));
        }
        peer.set_protocol(protocol);
        if let Some(name) = name {
            peer.set_name(name);
        }
        Ok(Value::Map(vec![
            ("server", "redis".into()),
            ("version", REDIS_VERSION.into()),
            ("proto", Value::Integer(protocol as i64)),
            ("id", Value::Integer(peer.id() as i64)),
            ("mode", "standalone".into()),
            ("role", "master".into()),
            ("modules", Value::Array(Vec::new())),
        ]))
    }))
}

const NOT_YET: &str = "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
                       AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
                       protocol version at the same time";

pub(super) fn client(name: &'static str, args: &[Bytes]) -> Planned {
    Ok(fallible(args, move |peer, args| match (&*keyword(&args[0]), &args[1..]) {
        ("id", []) => Ok(Value::Integer(peer.id() as i64)),
        ("getname", []) => Ok(peer.name().cloned().map_or(Value::Null, Value::Bulk)),
        ("setname", [word]) => client_name(word).map(|name| peer.set_name(name)).map(|()| OK),
        // Nothing here lists libraries, or evicts.
        ("setinfo", [_, _]) | ("no-evict" | "no-touch", [_]) => Ok(OK),
        ("info", []) => {
            let (id, address, protocol) = (peer.id(), peer.address(), peer.protocol() as u8);
            let name = String::from_utf8_lossy(peer.name().map_or(&[], |name| name));
            Ok(Value::Text(format!("id={id} addr={address} name={name} db=0 user=default resp={protocol}\n")))
        }
        _ => Err(wrong_subcommand(
            name,
            &args[0],
            &["id", "getname", "setname", "setinfo", "info", "no-evict", "no-touch"],
        )),
    }))
}

/// A job that acts on the connection when its turn comes.
fn fallible(
    args: &[Bytes],
    act: impl FnOnce(&mut Peer, &[Bytes]) -> Result<Value, Value> + Send + Sync + 'static,
) -> Job {
    let args = args.to_vec();
    Job::local(move |peer| act(peer, &args).unwrap_or_else(|refusal| refusal))
}

fn sign_in(peer: &mut Peer, user: &[u8], password: &[u8]) -> Result<(), Value> {
    if !peer.authenticate(user, password) {
        return Err(Value::Error("WRONGPASS invalid username-password pair or user is disabled.".into()));
    }
    Ok(())
}

fn client_name(word: &Bytes) -> Result<Option<Bytes>, Value> {
    match word.len() {
        _ if !word.iter().all(u8::is_ascii_graphic) => {
            Err(error("Client names cannot contain spaces, newlines or special characters."))
        }
        0 => Ok(None),
        1..=NAME_BYTES => Ok(Some(word.clone())),
        length => Err(error(format!("the name has {length} bytes, and the limit is {NAME_BYTES}"))),
    }
}
