//! The client behind a node's handle.
//!
//! It has one session for each shard, for that shard's groups, and the shard drives it. So a call goes from
//! its caller straight to the shard, and no thread is in front of them all.

use std::{
    io,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use loggos_core::Sharding;
use loggos_net::Keyring;

use crate::{
    Client, Cluster,
    client::{new_runtime, new_session, run_on_thread},
    session::Session,
    survey::{Home, Surveyor},
};

/// How long a shard may leave its session alone before calls time out without it.
const STALL: Duration = Duration::from_millis(100);

/// A client for the node `home`, and the sessions for its shards to drive.
pub fn embedded_client(
    cluster: Cluster,
    keyring: Keyring,
    home: Arc<dyn Home>,
    sharding: Sharding,
) -> io::Result<(Client, Vec<Arc<Mutex<Session>>>)> {
    let (exchanges, sessions): (Vec<_>, Vec<_>) = (0..sharding.shards)
        .map(|shard| {
            let (exchange, session) = new_session(&cluster, Some(home.name()), Some((shard, sharding)));
            (exchange, Arc::new(Mutex::new(session)))
        })
        .unzip();
    let (surveyor, runtime) = (Surveyor::new(keyring.into(), Some(home)), new_runtime()?);
    let client = Client::new(cluster, surveyor, exchanges, sharding, runtime.handle().clone());
    run_on_thread(runtime, keep_time_outs(sessions.iter().map(Arc::downgrade).collect()))?;
    Ok((client, sessions))
}

/// A state machine can hold its shard up for any length of time, and callers must still get their time-outs.
/// This ends when the last session is gone.
async fn keep_time_outs(sessions: Vec<Weak<Mutex<Session>>>) {
    while sessions.iter().any(|session| session.strong_count() > 0) {
        tokio::time::sleep(STALL).await;
        for session in sessions.iter().filter_map(Weak::upgrade) {
            if let Ok(mut session) = session.try_lock()
                && session.last_turn().elapsed() >= STALL
            {
                session.expire();
            }
        }
    }
}
