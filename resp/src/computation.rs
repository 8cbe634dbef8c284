//! A command for which the store has no step. The node works it out from what its keys hold.

use std::time::{Duration, Instant};

use bytes::Bytes;
use loggos_client::internal::ClusterTime;
use loggos_kv::internal::{Attempt, AttemptError, Held, Host, Output, Step};
use tokio::task::{coop::consume_budget, yield_now};

use crate::{job::convert_times, value::Value};

const QUICK: Duration = Duration::from_micros(50);

/// Takes what each key holds. Gives the steps that make the command's changes, and its reply.
type Compute = dyn Fn(&[Option<Held<'_>>], &ClusterTime) -> (Vec<Step>, Value) + Send + Sync;

pub(crate) struct Computation {
    pub(crate) keys: Vec<Bytes>,
    compute: Box<Compute>,
}

impl Computation {
    pub(crate) fn new(
        keys: &[Bytes],
        compute: impl Fn(&[Option<Held<'_>>], &ClusterTime) -> (Vec<Step>, Value) + Send + Sync + 'static,
    ) -> Self {
        Self { keys: keys.into(), compute: Box::new(compute) }
    }

    /// One that only reads the value of one key.
    pub(crate) fn reading(
        key: &Bytes,
        reply: impl Fn(Option<&[u8]>) -> Value + Send + Sync + 'static,
    ) -> Self {
        Self::new(std::slice::from_ref(key), move |held, _| {
            (Vec::new(), reply(held[0].as_ref().map(|held| &*held.value)))
        })
    }

    pub(crate) async fn run(
        &self,
        attempt: &mut Attempt<'_, impl Host>,
        time: &ClusterTime,
    ) -> Result<Value, AttemptError> {
        let (held, start) = (attempt.view(&self.keys).await?, Instant::now());
        let (mut steps, reply) = (self.compute)(&held, time);
        // One takes milliseconds at most, but a transaction may have thousands, and other connections share the thread.
        if start.elapsed() > QUICK {
            yield_now().await
        } else {
            consume_budget().await
        }
        convert_times(&mut steps, time);
        let failure = attempt.take(&steps).await?.into_iter().find_map(|output| match output {
            Output::Failed(fault) => Some(fault.into()),
            _ => None,
        });
        Ok(failure.unwrap_or(reply))
    }
}

/// The value, which is empty for a key that is not there.
pub(crate) fn bytes_of<'a>(held: &'a Option<Held<'_>>) -> &'a [u8] {
    held.as_ref().map_or(&[], |held| &held.value)
}
