//! A lock: a key that holds its owner's random token, and expires unless it is renewed.

use std::time::Duration;

use loggos_client::Error;

use crate::{Condition, Kv, Version, error::invalid, route};

/// A lock that was held a moment ago. Dropping this does not release it: it then expires.
///
/// A holder can be paused past its lifetime without knowing. So give [`token`](Self::token) to whatever
/// the lock guards, and have that refuse any token below the highest that it has seen.
#[must_use = "the lock is held until it is released, or expires"]
pub struct Lock {
    kv: Kv,
    key: Vec<u8>,
    owner: [u8; 16],
    token: Version,
    lifetime: Duration,
}

impl Kv {
    /// Takes the lock that is kept in `key`, unless someone holds it. It lasts for `lifetime`. If the
    /// outcome is unknown, or the future is dropped, it may be held by nobody for that long.
    pub async fn try_lock(&self, key: impl AsRef<[u8]>, lifetime: Duration) -> Result<Option<Lock>, Error> {
        let (key, mut owner) = (key.as_ref(), [0; 16]);
        getrandom::fill(&mut owner).map_err(invalid)?;
        let taken = self.put_if(key, owner, Condition::Absent, Some(lifetime)).await?;
        Ok(taken.ok().map(|token| Lock { kv: self.clone(), key: key.into(), owner, token, lifetime }))
    }

    /// The same, but it waits for as long as someone holds it. Waiters get it in no particular order.
    pub async fn lock(&self, key: impl AsRef<[u8]>, lifetime: Duration) -> Result<Lock, Error> {
        let key = key.as_ref();
        loop {
            // First, or a release between the try and the watch would be missed.
            let mut watch = self.watch_within(key, Some(route(key))).await?;
            if let Some(lock) = self.try_lock(key, lifetime).await? {
                return Ok(lock);
            }
            // If the watch fails, the next try says whether that matters.
            while watch
                .next()
                .await
                .is_ok_and(|changes| changes.iter().all(|change| change.key != key || change.value.is_some()))
            {
            }
        }
    }
}

impl Lock {
    /// The fencing token. Each later holder of this lock gets a higher one.
    pub fn token(&self) -> Version {
        self.token
    }

    /// Starts its lifetime again. Returns false if it has expired, and so may be another's.
    pub async fn renew(&self) -> Result<bool, Error> {
        let renewed =
            self.kv.put_if(&self.key, self.owner, Condition::Value(&self.owner), Some(self.lifetime));
        Ok(renewed.await?.is_ok())
    }

    /// Gives it up. Returns false if it had expired.
    pub async fn release(self) -> Result<bool, Error> {
        Ok(self.kv.delete_if(&self.key, Condition::Value(&self.owner)).await?.is_ok())
    }
}
