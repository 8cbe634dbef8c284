//! Client sessions: the links that others have opened to this shard, unless they turn out to be a peer's.

mod admission;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use admission::ADMINS_ONLY;
pub(crate) use admission::{Admission, Rejection};
use loggos_core::Instant;
use loggos_net::{
    Frame, Role,
    link::{Ending, LinkId},
    wire::{AdminRequest, Call, Greeting, Hello},
};

use super::output::Output;

/// The inbound links of one shard.
#[derive(Default)]
pub(crate) struct Clients {
    links: BTreeMap<LinkId, InboundLink>,
    /// The links that have opened lately, each with when, the oldest first.
    arrivals: VecDeque<(Instant, LinkId)>,
}

enum InboundLink {
    /// It has said nothing yet.
    New(Role),
    /// A client, with the id of its last call and the time of its last welcome.
    Client { last_call: u64, welcomed: Instant, is_admin: bool },
}

/// What the other end of an inbound link wants of the shard.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Wanted {
    /// To be a peer. Its certificate has this role.
    Peering(Role, Hello),
    /// An answer to this greeting, less what it has no right to ask.
    Welcome(Greeting),
    /// An answer to a call that it has not made before.
    Call {
        call: Call,
        is_admin: bool,
    },
    Admin(AdminRequest),
}

impl Clients {
    pub(crate) fn len(&self) -> usize {
        self.links.len()
    }

    /// The links of those that have greeted it.
    pub(crate) fn greeted(&self) -> impl Iterator<Item = LinkId> {
        self.links.iter().filter(|(_, it)| matches!(it, InboundLink::Client { .. })).map(|(&link, _)| link)
    }

    pub(crate) fn insert(&mut self, link: LinkId, role: Role, now: Instant) {
        self.links.insert(link, InboundLink::New(role));
        self.arrivals.push_back((now, link));
    }

    pub(crate) fn remove(&mut self, link: LinkId) {
        self.links.remove(&link);
    }

    /// Takes a frame, and says what must be done about it. After an error, the link must end.
    pub(crate) fn handle_frame(
        &mut self,
        link: LinkId,
        frame: Frame,
        now: Instant,
    ) -> Result<Option<Wanted>, String> {
        let Some(inbound) = self.links.get_mut(&link) else { return Ok(None) };
        Ok(Some(match (&mut *inbound, frame) {
            (InboundLink::New(role), Frame::Hello(hello)) => Wanted::Peering(role.clone(), hello),
            (InboundLink::New(role), Frame::Greeting(greeting)) => {
                let is_admin = *role == Role::Admin;
                *inbound = InboundLink::Client { last_call: 0, welcomed: now, is_admin };
                welcome(greeting, is_admin)
            }
            // Once a turn is enough, and a welcome is far larger than a greeting.
            (InboundLink::Client { welcomed, .. }, Frame::Greeting(_)) if *welcomed == now => {
                return Ok(None);
            }
            (InboundLink::Client { welcomed, is_admin, .. }, Frame::Greeting(greeting)) => {
                *welcomed = now;
                welcome(greeting, *is_admin)
            }
            (InboundLink::Client { last_call, .. }, Frame::Call(call)) if call.id <= *last_call => {
                return Ok(None);
            }
            (InboundLink::Client { last_call, is_admin, .. }, Frame::Call(call)) => {
                *last_call = call.id;
                Wanted::Call { call, is_admin: *is_admin }
            }
            (InboundLink::Client { is_admin: true, .. }, Frame::AdminRequest(request)) => {
                Wanted::Admin(request)
            }
            (InboundLink::Client { .. }, Frame::AdminRequest(_)) => return Err(ADMINS_ONLY.into()),
            _ => return Err("a link starts with a hello or a greeting, and a client only makes calls".into()),
        }))
    }

    /// Ends the links that have not said what they want within `patience`.
    pub(crate) fn close_silent(&mut self, patience: Duration, output: &mut Output, now: Instant) {
        while let Some((_, link)) = self.arrivals.pop_front_if(|(since, _)| now.since(*since) > patience) {
            if matches!(self.links.get(&link), Some(InboundLink::New(_))) {
                self.links.remove(&link);
                output.links().close(link, Ending::Lost("no answer".into()));
            }
        }
    }

    pub(crate) fn close_all(&mut self, reason: &str, output: &mut Output) {
        for link in std::mem::take(&mut self.links).into_keys() {
            output.links().close(link, Ending::Lost(reason.into()));
        }
    }
}

fn welcome(greeting: Greeting, is_admin: bool) -> Wanted {
    Wanted::Welcome(if is_admin {
        greeting
    } else {
        Greeting { wants_status: greeting.wants_status, ..Greeting::PLAIN }
    })
}

#[cfg(test)]
mod tests;
