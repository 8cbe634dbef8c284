//! Watches certificates: a node's own files for what is new in them, and all that it uses for their expiry.

use std::{
    thread,
    time::{Duration, SystemTime},
};

use crossbeam_channel::{Receiver, Sender, bounded, select};
use loggos_core::Instant;
use loggos_net::{Credentials, Endpoint, Keyring, link::LinkEvent};

use super::{Command, Shared};
use crate::{Error, Stamp, background::log};

const PERIOD: Duration = Duration::from_millis(500);
/// How often a shard looks for links whose certificates have expired.
const CHECK_EVERY: Duration = Duration::from_secs(1);
const WARN_EVERY: Duration = Duration::from_secs(24 * 60 * 60);

/// Starts the thread that watches the files. It ends when the sender of `ended` is dropped. What this returns
/// has it look at once.
pub(crate) fn watch(mut keyring: Keyring, shared: &Shared, ended: Receiver<()>) -> Result<Sender<()>, Error> {
    let ((reload, asked), shards, background) =
        (bounded(1), shared.shards.clone(), shared.background.clone());
    // Or the last handle's end would pass for a request, again and again.
    let kept = reload.clone();
    let run = move || {
        background.enter();
        let (mut last_gist, _kept) = (None, kept);
        loop {
            let is_asked = select! {
                recv(ended) -> _ => return,
                recv(asked) -> _ => true,
                default(PERIOD) => false,
            };
            let refreshed = if is_asked { keyring.refresh() } else { keyring.refresh_once_settled() };
            match refreshed {
                Ok(true) => {
                    shards
                        .iter()
                        .for_each(|shard| shard.send(Command::Certify(keyring.credentials().clone())));
                    log!(INFO, "new certificates are in use");
                }
                Ok(false) if is_asked => log!(INFO, "the certificates were read again, and have not changed"),
                _ => {}
            }
            let problem = refreshed.err().map(|error| error.to_string());
            // One about a date has the present time in it.
            let gist = problem.as_ref().map(|text| text.replace(|it: char| it.is_ascii_digit(), ""));
            if let Some(problem) = problem.filter(|_| is_asked || gist != last_gist) {
                log!(WARN, "the old certificates stay in use: {problem}");
            }
            last_gist = gist;
        }
    };
    thread::Builder::new().name("certs".into()).spawn(run).map_err(Error::system("start a thread"))?;
    Ok(reload)
}

/// One shard's watch on the dates of the certificates that its links rest on.
#[derive(Default)]
pub(super) struct ExpiryWatch {
    next_check: Instant,
    /// For its own certificate, its CA and its clients': the expiry that it last warned of, and when.
    warned: [Option<(SystemTime, Instant)>; 3],
}

impl ExpiryWatch {
    /// Ends the links whose certificates have expired by the cluster's `time`, and warns of those that soon
    /// will. Only the shard that `speaks_for_node` warns of the node's own.
    pub(super) fn check(
        &mut self,
        endpoint: &mut Endpoint,
        speaks_for_node: bool,
        events: &mut Vec<LinkEvent>,
        time: Stamp,
        now: Instant,
    ) {
        if now < self.next_check {
            return;
        }
        self.next_check = now + CHECK_EVERY;
        let time = SystemTime::UNIX_EPOCH + time.since(Stamp(0));
        endpoint.evict_expired(time, events);
        let own = Some(endpoint.credentials()).filter(|_| speaks_for_node);
        let watched = [
            ("this node's certificate", own.map(Credentials::validity)),
            ("the CA's certificate in ca.pem", own.map(Credentials::ca_validity)),
            ("the certificate of a client of this node", endpoint.first_client_to_expire()),
        ];
        for ((what, validity), warned) in watched.into_iter().zip(&mut self.warned) {
            let Some(validity) = validity.filter(|validity| validity.is_ending(time)) else { continue };
            // A crowd of clients may each have another date, and must not flood the log.
            if warned.is_none_or(|(expiry, at)| validity.end < expiry || now.since(at) >= WARN_EVERY) {
                *warned = Some((validity.end, now));
                let verb = if validity.end < time { "expired" } else { "expires" };
                log!(WARN, "{what} {verb} at {}, and must be renewed", validity.end_in_words());
            }
        }
    }
}
