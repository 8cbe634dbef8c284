//! Heartbeats: one for each pair of shards, however many groups they share.

use rkyv::{Archive, Deserialize, Serialize};

use super::Health;
use crate::{Ballot, Epoch, GroupId, Instant, Member};

/// A leader's request for a lease on one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Claim {
    /// The group.
    pub group: GroupId,
    /// The ballot, which has the permission.
    pub ballot: Ballot,
    /// Who votes on the recipient's node, in the ballot's epoch. Nodes without a voter get claims too,
    /// and so know where to send clients, and when to delete a replica.
    pub voter: Option<Member>,
}

/// The paper's I-AM-ALIVE, which also renews all the sender's leases.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Heartbeat {
    /// When it was sent, by the sender's clock.
    pub sent: Instant,
    /// For the recipient's detector.
    pub health: Health,
    /// The epoch of the sender's map.
    pub map: Epoch,
    /// Which list of claims is meant.
    pub version: u64,
    /// That list, until the recipient is known to have it.
    pub claims: Option<Vec<Claim>>,
}

/// The answer to a [`Heartbeat`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Echo {
    /// Copied from the heartbeat.
    pub sent: Instant,
    /// The list of claims that was granted, if the sender has the one that was meant.
    pub version: Option<u64>,
    /// The groups on that list that were not granted, in the list's order.
    pub refused: Vec<GroupId>,
}

/// The claims made over one link, in both directions. A list crosses the link only when it
/// changes, so an idle group costs no bytes.
#[derive(Debug, Default)]
pub struct Claims {
    ours: List,
    ours_known: bool,
    theirs: List,
}

#[derive(Debug, Default)]
struct List {
    version: u64,
    claims: Vec<Claim>,
}

impl Claims {
    /// The heartbeat that makes `claims`, which are in the order of their groups.
    pub fn heartbeat(&mut self, now: Instant, health: Health, map: Epoch, claims: Vec<Claim>) -> Heartbeat {
        if claims != self.ours.claims {
            (self.ours, self.ours_known) = (List { version: self.ours.version + 1, claims }, false);
        }
        let claims = (!self.ours_known).then(|| self.ours.claims.clone());
        Heartbeat { sent: now, health, map, version: self.ours.version, claims }
    }

    /// Puts each claim of a heartbeat to `grant`, and returns the answer.
    pub fn answer(&mut self, heartbeat: &mut Heartbeat, mut grant: impl FnMut(Claim) -> bool) -> Echo {
        let (sent, version) = (heartbeat.sent, heartbeat.version);
        if let Some(claims) = heartbeat.claims.take().filter(|_| version > self.theirs.version) {
            self.theirs = List { version, claims };
        }
        if version != self.theirs.version {
            return Echo { sent, version: None, refused: Vec::new() };
        }
        let refused = self.theirs.claims.iter().filter(|&&claim| !grant(claim)).map(|claim| claim.group);
        Echo { sent, version: Some(version), refused: refused.collect() }
    }

    /// The claims that `echo` grants. An answer to an older list grants none.
    pub fn granted<'a>(&'a mut self, echo: &'a Echo) -> impl Iterator<Item = Claim> + 'a {
        let is_current = echo.version == Some(self.ours.version) && echo.refused.is_sorted();
        self.ours_known |= is_current;
        let claims = if is_current { &self.ours.claims[..] } else { &[] };
        claims.iter().copied().filter(|claim| echo.refused.binary_search(&claim.group).is_err())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn beat(leader: &mut Claims, groups: &[u32]) -> Heartbeat {
        let claim = |&group| Claim { group: GroupId(group), ballot: Ballot::default(), voter: None };
        leader.heartbeat(Instant(0), Health::default(), Epoch::default(), groups.iter().map(claim).collect())
    }

    #[test]
    fn a_known_list_is_not_sent_again_but_is_checked_again() {
        let (mut leader, mut follower) = (Claims::default(), Claims::default());
        let echo = follower.answer(&mut beat(&mut leader, &[1, 2]), |_| true);
        assert_eq!(leader.granted(&echo).count(), 2);

        let mut second = beat(&mut leader, &[1, 2]);
        assert_eq!(second.claims, None);
        let echo = follower.answer(&mut second, |claim| claim.group == GroupId(2));
        assert_eq!(Vec::from_iter(leader.granted(&echo).map(|claim| claim.group)), [GroupId(2)]);
    }

    #[test]
    fn an_answer_to_an_older_list_grants_nothing() {
        let (mut leader, mut follower) = (Claims::default(), Claims::default());
        let late = follower.answer(&mut beat(&mut leader, &[1]), |_| true);
        beat(&mut leader, &[1, 2]);
        assert_eq!(leader.granted(&late).count(), 0);
    }
}
