//! Notice of when a node leads a group.

use futures_lite::future::or;
use tokio::sync::watch;

/// Tells when a node starts and stops leading one group. [`Handle::leadership`](crate::Handle::leadership) makes one.
///
/// A node is told that it leads only under a lease, and is told that it has stopped before another can start. That
/// does not bind a process which is paused, or work that is already on its way. So give the *fencing token* to
/// whatever the work acts on, and have that refuse any token below the highest that it has seen. In summer mode there
/// are no leases, and only the token keeps two leaders apart.
///
/// ```no_run
/// # async fn demo(handle: loggos::Handle) {
/// handle.leadership(loggos::GroupId(0)).while_leading(async |token| {
///     loop {
///         println!("working under token {token}");
///         tokio::time::sleep(std::time::Duration::from_secs(1)).await;
///     }
/// }).await;
/// # }
/// ```
pub struct Leadership {
    token: watch::Receiver<Option<u64>>,
    /// Its sender is dropped when the node has stopped.
    running: watch::Receiver<()>,
    /// The token that the caller has last been told of.
    told: Option<u64>,
}

/// A change in [`Leadership`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// This node leads, under this fencing token. Each later leader of the group has a higher one. A node that loses
    /// its lease for a moment, while no other takes over, starts again under the same.
    Started(u64),
    /// It leads no longer.
    Stopped,
}

impl Leadership {
    pub(crate) fn new(token: watch::Receiver<Option<u64>>, running: watch::Receiver<()>) -> Self {
        Self { token, running, told: None }
    }

    /// Waits for the next notice. Starts and stops alternate, and a spell that began and ended since the last call
    /// is passed over. It gives `None` once the node has stopped. Dropping the future loses no notice.
    pub async fn next(&mut self) -> Option<Notice> {
        let told = self.told;
        let changed =
            async { self.token.wait_for(|&token| token != told).await.ok().and_then(|token| *token) };
        let stopped = async {
            let _ = self.running.changed().await;
            None
        };
        let token = or(stopped, changed).await;
        self.told = token.filter(|_| told.is_none());
        if told.is_some() { Some(Notice::Stopped) } else { token.map(Notice::Started) }
    }

    /// Runs `work` with the fencing token each time that this node starts leading, and drops its future when that
    /// stops. It returns once the node has stopped.
    pub async fn while_leading<F: Future<Output = ()>>(mut self, mut work: impl FnMut(u64) -> F) {
        while self.told.is_some() || self.next().await.is_some() {
            let token = self.told.expect("a start follows a stop");
            let working = work(token);
            let working = async {
                working.await;
                std::future::pending().await
            };
            or(self.next(), working).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::{block_on, poll_once};

    use super::*;

    #[test]
    fn starts_and_stops_alternate_until_the_node_stops() {
        let ((poster, token), (alive, running)) = (watch::channel(None), watch::channel(()));
        let mut leadership = Leadership::new(token, running);
        let mut next = || block_on(poll_once(leadership.next()));
        assert_eq!(next(), None);
        poster.send_replace(Some(5));
        assert_eq!([next(), next()], [Some(Some(Notice::Started(5))), None]);
        poster.send_replace(Some(8));
        assert_eq!([next(), next()], [Notice::Stopped, Notice::Started(8)].map(|notice| Some(Some(notice))));
        drop(alive);
        assert_eq!([next(), next()], [Some(Some(Notice::Stopped)), Some(None)]);
    }
}
