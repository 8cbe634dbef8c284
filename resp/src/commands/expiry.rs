//! The commands on a key's time of expiry.

use std::time::SystemTime;

use bytes::Bytes;
use loggos_client::Stamp;
use loggos_kv::internal::{Action, Expiry, Only, Output, Step};

use super::args::{integer, is};
use crate::{
    job::{Job, Planned},
    value::{Value, error, error_about},
};

/// How a command or an option counts time.
#[derive(Clone, Copy)]
pub(super) struct Unit {
    millis: i64,
    /// Whether it counts from 1970, or from now.
    is_absolute: bool,
}

impl Unit {
    /// Their names tell: `ex`, `pxat`, `pexpire`, `expiretime` and so on.
    pub(super) fn of(name: &str) -> Self {
        let millis = if name.starts_with('p') { 1 } else { 1000 };
        Self { millis, is_absolute: name.ends_with("at") || name.ends_with("time") }
    }

    /// The expiry that `word` gives the command `name`, which takes only positive times.
    pub(super) fn positive(self, word: &[u8], name: &str) -> Result<Expiry, Value> {
        Some(integer(word)?)
            .filter(|&time| time > 0)
            .and_then(|time| self.expiry(time))
            .ok_or_else(|| invalid(name))
    }

    /// `None` if it is beyond what Redis can count.
    fn expiry(self, time: i64) -> Option<Expiry> {
        let millis = time.checked_mul(self.millis)?;
        let micros = (millis.max(0) as u64).saturating_mul(1000);
        if self.is_absolute {
            Some(Expiry::At(micros))
        } else {
            millis.checked_add(now()).map(|_| Expiry::In(micros))
        }
    }
}

pub(super) fn expire(name: &str, args: &[Bytes]) -> Planned {
    let (options, names) = (&args[2..], ["nx", "xx", "gt", "lt"]);
    if let Some(other) = options.iter().find(|option| !names.iter().any(|name| is(option, name))) {
        return Err(error_about("Unsupported option ", other, ""));
    }
    let [nx, xx, gt, lt] = names.map(|name| options.iter().any(|option| is(option, name)));
    if nx && (xx || gt || lt) {
        return Err(error("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(error("GT and LT options at the same time are not compatible"));
    }
    let only = Only { if_expires: (nx || xx).then_some(xx), if_later: (gt || lt).then_some(gt) };
    Ok(change(&args[0], Unit::of(name).expiry(integer(&args[1])?).ok_or_else(|| invalid(name))?, only))
}

pub(super) fn persist(_: &str, args: &[Bytes]) -> Planned {
    Ok(change(&args[0], Expiry::Never, Only { if_expires: Some(true), if_later: None }))
}

pub(super) fn ttl(name: &str, args: &[Bytes]) -> Planned {
    let Unit { millis, is_absolute } = Unit::of(name);
    let route = loggos_kv::route(&args[0]);
    Ok(Job::new([Step(args[0].clone(), Action::Look)], move |peer, outputs| match outputs[0] {
        Output::Found { expiry: Some(micros), .. } => {
            let time = peer.server().time();
            let [end, now] = [Stamp(micros) - time.lead(route).unwrap_or_default(), time.now()]
                .map(|at| (at.0 / 1000) as i64);
            let left = end - if is_absolute { 0 } else { now };
            Value::Integer((left.max(0) + millis / 2) / millis)
        }
        Output::Found { .. } => Value::Integer(-1),
        _ => Value::Integer(-2),
    }))
}

/// The time by which keys expire.
pub(super) fn time(_: &str, _: &[Bytes]) -> Planned {
    Ok(Job::local(|peer| {
        let Stamp(micros) = peer.server().time().now();
        Value::Array(
            [micros / 1_000_000, micros % 1_000_000].map(|part| Value::Bulk(part.to_string().into())).into(),
        )
    }))
}

fn change(key: &Bytes, expiry: Expiry, only: Only) -> Job {
    Job::on(key, Action::Expire(expiry, only), |output| (*output == Output::Done).into())
}

fn invalid(name: &str) -> Value {
    error(format!("invalid expire time in '{name}' command"))
}

/// Milliseconds since 1970, by this node's clock.
fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64
}
