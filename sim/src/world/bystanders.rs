//! Clients whose calls are not in the history: subscribers, stale readers, and writers of keys that expire.

use std::time::Duration;

use bytes::Bytes;
use loggos_client::{Error, Page, Position, internal::Kind};
use loggos_core::GroupId;
use loggos_kv::{
    Condition, Version,
    internal::{Command, Conflict, Reply, TxnRequest},
};

use super::World;
use crate::{
    Fired,
    check::{Promise, Verdict},
    plan::up_to,
    probe::{self, Applied},
};

/// Operations that are not in the history are numbered from here.
const UNRECORDED: usize = 1 << 40;

/// A client that makes one call at a time, for ever.
#[derive(Clone, Copy)]
pub(super) enum Bystander {
    /// Follows a group. It knows its place in the group's order from its first event on.
    Subscriber { group: u32, from: Position, place: Option<usize> },
    /// Sets keys that last for up to this long.
    Tenant(Duration),
    /// Reads those keys from any replica.
    Peeker,
}

impl World {
    /// Adds a client that follows a group from the start of its log, and must miss and repeat nothing.
    /// If it falls too far behind, it starts again from the present.
    pub fn add_subscriber(&mut self, group: u32) -> usize {
        self.add_bystander(Bystander::Subscriber { group, from: Position::FIRST, place: Some(0) })
    }

    /// Adds one that keeps setting keys of its own, which expire within `lifetime`.
    pub fn add_tenant(&mut self, lifetime: Duration) -> usize {
        self.add_bystander(Bystander::Tenant(lifetime))
    }

    /// Adds one that keeps making stale reads of those keys.
    pub fn add_peeker(&mut self) -> usize {
        self.add_bystander(Bystander::Peeker)
    }

    fn add_bystander(&mut self, role: Bystander) -> usize {
        let client = self.add_busy_client(1, Duration::from_millis(100));
        self.clients[client].role = Some(role);
        client
    }

    pub(super) fn call_as(&mut self, client: usize, role: Bystander) {
        let (token, key) =
            (UNRECORDED + self.scheduled as usize * 64 + client, &[b't', self.rng.u8(..3)][..]);
        let encode = |command: Command<'_>| probe::tag(token, &command.encode().expect("it is small"));
        let (kind, route, bytes) = match role {
            Bystander::Subscriber { group, from, .. } => (Kind::Follow, group.into(), from.encode(&[])),
            Bystander::Peeker => {
                let query = Command::Get { key }.encode().expect("it is small").into();
                let read = TxnRequest::Read { horizon: Version(0), query };
                (Kind::StaleRead, loggos_kv::route(key), probe::tag(token, &read.encode()))
            }
            Bystander::Tenant(lifetime) => {
                let micros = up_to(&mut self.rng, lifetime).as_micros() as u64;
                (
                    Kind::Write,
                    loggos_kv::route(key),
                    encode(Command::Write { key, condition: Condition::Always, value: Some(key), micros }),
                )
            }
        };
        self.submit(client, kind, 1, route, &bytes, token);
    }

    pub(super) fn end_call_as(
        &mut self,
        client: usize,
        role: Bystander,
        result: &Result<Bytes, Error>,
    ) -> Verdict {
        let Ok(reply) = result else { return Ok(()) };
        let Bystander::Subscriber { group, mut place, .. } = role else {
            let is_sound = match (role, Reply::decode(reply)) {
                (Bystander::Peeker, Some(Reply::Found(held))) => {
                    held.value.starts_with(b"t") && held.expiry.is_some()
                }
                (Bystander::Peeker, Some(Reply::Absent)) | (Bystander::Tenant(_), Some(Reply::Done(_))) => {
                    true
                }
                (Bystander::Tenant(_), None) => Conflict::of(reply).is_some(),
                _ => false,
            };
            self.tally.count_if(matches!(role, Bystander::Peeker), Fired::StaleRead);
            return Promise::Validity.require(is_sound, || format!("c{client} was answered {reply:?}"));
        };
        let from = match Page::decode(reply.clone())
            .ok_or_else(|| Promise::Broadcast.broken("a page is malformed"))?
        {
            Ok(page) => {
                for event in page.events {
                    let applied = Applied::new(
                        event.version,
                        event.command.as_deref(),
                        event.position.slot,
                        event.time,
                        &event.reply,
                    );
                    place = Some(self.observer.order.check_broadcast(GroupId(group), place, applied)? + 1);
                    self.tally.count(Fired::Broadcast);
                }
                page.next
            }
            Err(_) => {
                self.tally.count(Fired::FeedCompacted);
                place = None;
                Position::NOW
            }
        };
        self.clients[client].role = Some(Bystander::Subscriber { group, from, place });
        Ok(())
    }
}
