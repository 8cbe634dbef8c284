//! The flags for serving Redis clients, and the checks that keep that port from being open to everyone.

use std::{env, fs, os::unix::ffi::OsStringExt, path::PathBuf};

use anyhow::Context;
use clap::{Args, ValueEnum};
use loggos_resp::{Listener, Order, Settings, Tls};
use tokio::net::TcpListener;

use crate::{config, exit::Usage};

/// The hidden command that runs scripts for a node.
pub(crate) const INTERPRET: &str = "interpret-lua";
const PASSWORD: &str = "LOGGOS_RESP_PASSWORD";
const PASSWORD_BYTES: usize = 1024;

#[derive(Args)]
#[command(next_help_heading = "Redis protocol")]
pub(crate) struct RespFlags {
    /// Serve Redis clients on this TCP address. Beyond loopback that needs a password and TLS.
    #[arg(long, value_name = "HOST:PORT")]
    resp: Option<String>,
    /// A file with the password that they must give [default: LOGGOS_RESP_PASSWORD, if that is set].
    #[arg(long, value_name = "FILE", requires = "resp")]
    resp_password_file: Option<PathBuf>,
    /// Use TLS, with the certificate chain in this PEM file.
    #[arg(long, value_name = "FILE", requires_all = ["resp", "resp_key"])]
    resp_cert: Option<PathBuf>,
    /// The PEM file with that certificate's key.
    #[arg(long, value_name = "FILE", requires = "resp_cert")]
    resp_key: Option<PathBuf>,
    /// The order in which one connection's pipelined commands take effect.
    #[arg(long, value_name = "ORDER", default_value = "per-key")]
    resp_order: RespOrder,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum RespOrder {
    /// Commands on different keys run at the same time.
    PerKey,
    /// Each waits for the one before.
    Strict,
}

impl RespFlags {
    /// Checks the flags and takes the port, if one is asked for.
    pub(crate) async fn bind(&self) -> anyhow::Result<Option<Listener>> {
        let Some(text) = &self.resp else { return Ok(None) };
        let address = config::resolve("--resp", text)?;
        let password = self.password()?;
        let files = self.resp_cert.clone().zip(self.resp_key.clone());
        let tls = files.map(|(chain, key)| Tls::load(chain, key)).transpose()?;
        let lacks = [
            password.is_none().then_some("a password (--resp-password-file)"),
            tls.is_none().then_some("TLS (--resp-cert and --resp-key)"),
        ];
        let lacks = Vec::from_iter(lacks.into_iter().flatten()).join(" and ");
        if !address.ip().to_canonical().is_loopback() && !lacks.is_empty() {
            return Err(Usage(format!("--resp {text} is not a loopback address, so it needs {lacks}")).into());
        }
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot listen for Redis clients on {address}"))?;
        let order = match self.resp_order {
            RespOrder::PerKey => Order::PerKey,
            RespOrder::Strict => Order::Strict,
        };
        // Another program may be a node too, and then has words of its own before the command.
        let mut args = env::args_os();
        let program = Vec::from_iter(args.next().into_iter().chain(args.take_while(|word| word != "serve")));
        let interpreter = [program, vec![INTERPRET.into()]].concat();
        Ok(Some(Listener::new(listener, Settings { password, order, interpreter }, tls)))
    }

    fn password(&self) -> Result<Option<Vec<u8>>, Usage> {
        let (source, password) = match (&self.resp_password_file, env::var_os(PASSWORD)) {
            (Some(path), _) => {
                let text = fs::read(path).map_err(|error| Usage(format!("{}: {error}", path.display())))?;
                // What an editor adds is no part of it.
                let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
                let ending = text.iter().rev().take_while(|byte| b"\r\n".contains(byte)).count();
                (path.display().to_string(), text[..text.len() - ending].to_vec())
            }
            (None, Some(password)) => (PASSWORD.into(), password.into_vec()),
            (None, None) => return Ok(None),
        };
        if !(1..=PASSWORD_BYTES).contains(&password.len()) || password.iter().any(u8::is_ascii_control) {
            return Err(Usage(format!(
                "{source}: a password is one line of 1 to {PASSWORD_BYTES} bytes, in UTF-8"
            )));
        }
        Ok(Some(password))
    }
}
