//! Watches a node's certificate files, and gives its shards what is new in them.

use std::{sync::Arc, thread, time::Duration};

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};
use loggos_net::Keyring;

use super::{Command, Mailbox};
use crate::Error;

const PERIOD: Duration = Duration::from_millis(500);

/// Starts the thread that watches. It ends when what this returns is dropped.
pub(crate) fn watch(mut keyring: Keyring, shards: Arc<[Mailbox]>) -> Result<Sender<()>, Error> {
    let (alive, ended) = bounded(0);
    let run = move || {
        let mut last_gist = None;
        while ended.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
            let refreshed = keyring.refresh_once_settled();
            if matches!(refreshed, Ok(true)) {
                let credentials = keyring.credentials();
                for shard in shards.iter() {
                    shard.send(Command::Certify(credentials.clone()));
                }
                tracing::info!("new certificates are in use");
            }
            let problem = refreshed.err().map(|error| error.to_string());
            // One about a date has the present time in it.
            let gist = problem.as_ref().map(|text| text.replace(|it: char| it.is_ascii_digit(), ""));
            if let Some(problem) = problem.filter(|_| gist != last_gist) {
                tracing::warn!("the old certificates stay in use: {problem}");
            }
            last_gist = gist;
        }
    };
    thread::Builder::new().name("certs".into()).spawn(run).map_err(Error::system("start a thread"))?;
    Ok(alive)
}
