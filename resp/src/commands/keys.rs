//! The commands on keys, whatever they hold.

use bytes::Bytes;
use loggos_kv::internal::{Action, Clock, Expiry, Output, Step};

use super::args::{database, integer, is, keyword, syntax_error};
use crate::{
    computation::Computation,
    glob,
    job::{Job, Planned, hits, number},
    scan::{Extent, KeyScan},
    value::{OK, Value, error},
};

/// A pattern that no key matches: one byte out of none.
const NOTHING: Bytes = Bytes::from_static(b"[]");

pub(super) fn del(_: &str, keys: &[Bytes]) -> Planned {
    Ok(Job::new(keys.iter().map(|key| Step(key.clone(), Action::Delete)), |_, outputs| hits(outputs)))
}

pub(super) fn exists(_: &str, keys: &[Bytes]) -> Planned {
    Ok(Job::new(keys.iter().map(|key| Step(key.clone(), Action::Look)), |_, outputs| hits(outputs)))
}

pub(super) fn kind(_: &str, args: &[Bytes]) -> Planned {
    Ok(Job::on(&args[0], Action::Look, |found| {
        Value::Status(if *found == Output::Nothing { "none" } else { "string" })
    }))
}

pub(super) fn rename(_: &str, args: &[Bytes]) -> Planned {
    let reply = |output: &Output| if *output == Output::Done { OK } else { error("no such key") };
    Ok(Job::on(&args[0], Action::Rename(args[1].clone()), reply))
}

pub(super) fn renamenx(_: &str, args: &[Bytes]) -> Planned {
    let steps = [
        Step(args[0].clone(), Action::Look),
        Step(args[1].clone(), Action::SkipIf { is_present: true, steps: 1 }),
        Step(args[0].clone(), Action::Rename(args[1].clone())),
    ];
    Ok(Job::new(steps, |_, outputs| match outputs[0] {
        Output::Nothing => error("no such key"),
        _ => (outputs[2] == Output::Done).into(),
    }))
}

pub(super) fn copy(_: &str, args: &[Bytes]) -> Result<Computation, Value> {
    let ([from, to], mut words, mut replaces) = ([args[0].clone(), args[1].clone()], &args[2..], false);
    while let Some(word) = words.split_off_first() {
        match &*keyword(word) {
            "replace" => replaces = true,
            "db" => database(words.split_off_first().ok_or_else(syntax_error)?)?,
            _ => return Err(syntax_error()),
        }
    }
    if from == to {
        return Err(error("source and destination objects are the same"));
    }
    Ok(Computation::new(&args[..2], move |held, time| {
        let Some(source) = held[0].as_ref().filter(|_| replaces || held[1].is_none()) else {
            return (Vec::new(), false.into());
        };
        let expiry =
            source.expiry.map_or(Expiry::Never, |end| Expiry::At((end - Clock::lead(time, &from)).0));
        (vec![Step(to.clone(), Action::Put(Bytes::copy_from_slice(&source.value), expiry))], true.into())
    }))
}

pub(super) fn randomkey(_: &str, _: &[Bytes]) -> Planned {
    list(KeyScan { pattern: "*".into(), extent: Extent::Any })
}

pub(super) fn dbsize(_: &str, _: &[Bytes]) -> Planned {
    Ok(Job::on(&Bytes::new(), Action::Count, number))
}

pub(super) fn flush(_: &str, args: &[Bytes]) -> Planned {
    match Vec::from_iter(args.iter().map(|word| keyword(word)))[..] {
        [] => {}
        [ref how] if how == "sync" || how == "async" => {}
        _ => return Err(syntax_error()),
    }
    Ok(Job::on(&Bytes::new(), Action::Clear, |_| OK))
}

pub(super) fn keys(_: &str, args: &[Bytes]) -> Planned {
    list(KeyScan { pattern: args[0].clone(), extent: Extent::All })
}

pub(super) fn scan(_: &str, args: &[Bytes]) -> Planned {
    let cursor = str::from_utf8(&args[0]).ok().and_then(|text| text.parse().ok());
    let (cursor, mut count) = (cursor.ok_or_else(|| error("invalid cursor"))?, 10);
    let (mut pattern, mut wants_strings) = (Bytes::from("*"), true);
    for option in args[1..].chunks(2) {
        match (&*keyword(&option[0]), &option[1..]) {
            ("match", [word]) => pattern = word.clone(),
            ("type", [word]) => wants_strings = is(word, "string"),
            ("count", [word]) => {
                count = Some(integer(word)?).filter(|&count| count > 0).ok_or_else(syntax_error)?
            }
            _ => return Err(syntax_error()),
        }
    }
    list(KeyScan {
        pattern: if wants_strings { pattern } else { NOTHING },
        extent: Extent::Page { cursor, count: count as usize },
    })
}

/// Within a transaction, a scan gives all its keys at once.
fn list(key_scan: KeyScan) -> Planned {
    glob::check(&key_scan.pattern)?;
    let (prefix, instead) =
        (key_scan.pattern.slice_ref(glob::prefix(&key_scan.pattern)), Box::new(key_scan.clone()));
    let job = Job::on(&prefix, Action::List, move |output| {
        key_scan.reply(0, if let Output::Keys(keys) = output { &keys[..] } else { &[] }.iter().cloned())
    });
    Ok(Job { key_scan: Some(instead), ..job })
}
