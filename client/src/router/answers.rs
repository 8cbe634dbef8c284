//! What the router makes of each answer, and of the lack of one.

use loggos_core::{Instant, Slot};
use loggos_net::{
    Frame,
    link::{Ending, LinkEvent, LinkId},
    wire::{Answer, Reply},
};
use loggos_paxos::Backoff;

use super::{Attempt, Completions, Kind, Operation, Router};
use crate::{Cause, Error};

impl<T> Router<T> {
    /// Takes what happened on a link.
    pub fn handle_link(&mut self, event: LinkEvent, now: Instant) {
        self.nodes.observe(&event);
        match event {
            LinkEvent::Up(link, ..) => self.nodes.handle_up(link, now),
            LinkEvent::Down(link, ending) => {
                self.nodes.handle_down(link, ending, now);
                self.handle_link_lost(link, now);
            }
            LinkEvent::Frame(link, bytes) => {
                if let Err(reason) = Frame::for_each_in(&bytes, |frame| self.handle_frame(link, frame, now)) {
                    self.nodes.close(link, Ending::Refused(reason), now);
                    self.handle_link_lost(link, now);
                }
            }
        }
    }

    fn handle_frame(&mut self, link: LinkId, frame: Frame, now: Instant) -> Result<(), String> {
        match frame {
            Frame::Welcome(welcome) => {
                if let Some(routing) = self.nodes.handle_welcome(link, welcome, now)? {
                    self.handle_routing(routing, now);
                }
            }
            Frame::Reply(reply) => {
                let attempt = self.attempts.remove(&reply.id);
                self.nodes.handle_reply(link, attempt.map(|attempt| attempt.sent), now);
                if let Some(attempt) = attempt {
                    if let Answer::Split(groups) = reply.answer {
                        self.grow(groups, now);
                    }
                    self.handle_reply(attempt, reply, now);
                    self.reroute_if_stale(attempt.group, attempt.splits, now);
                }
            }
            _ => return Err("it sent a frame that is not for a client".into()),
        }
        Ok(())
    }

    /// Answers for the nodes that could not be asked. While such a node is in the cluster, that is at version
    /// 1. If the cluster has gone on without the node, another will do.
    pub(super) fn refuse_too_new(&mut self, now: Instant) {
        for id in std::mem::take(&mut self.too_new) {
            let attempt = self.attempts.remove(&id).expect("it was made in this step");
            let answer = if self.nodes.reached().machine > 1 {
                Answer::NotLeader(None)
            } else {
                Answer::NeedsUpgrade(1)
            };
            self.handle_reply(attempt, Reply { id, chosen: Slot(0), answer }, now);
            self.reroute_if_stale(attempt.group, attempt.splits, now);
        }
    }

    fn handle_reply(&mut self, attempt: Attempt, Reply { chosen, answer, .. }: Reply, now: Instant) {
        self.activate(attempt.group);
        if let Some(charge) = attempt.charge {
            match answer {
                Answer::Done(_) => {
                    self.flow.finish(charge, now.since(attempt.sent), self.nodes.write_target(attempt.link))
                }
                Answer::Overloaded => self.flow.back_off(charge),
                _ => self.flow.release(charge),
            }
        }
        let (pause, group) = (self.tick_length(), &mut self.groups[attempt.group]);
        group.chosen = group.chosen.max(chosen);
        group.is_stuck &= attempt.kind != Kind::Write;
        let queue = &mut group.queues[attempt.kind as usize];
        let Some(mut request) = queue.take_in_flight(attempt.sequence) else { return };
        let outcomes = &mut self.outcomes;
        let (obstacle, next) = match answer {
            Answer::Done(replies) if (1..=request.batch.operations.len()).contains(&replies.len()) => {
                for (reply, operation) in replies.iter().zip(&mut request.batch.operations) {
                    outcomes.extend(
                        operation
                            .take()
                            .map(|operation| (operation.token, Ok(replies.as_bytes().slice_ref(reply)))),
                    );
                }
                if attempt.kind == Kind::Write {
                    let (class, bytes) = (request.batch.class, request.batch.bundle.cost());
                    group.refusals[class] = None;
                    if let Some(backlog) = &mut group.backlogs[class] {
                        backlog.note_finished(bytes);
                    }
                    self.flow.note_done(class, bytes);
                }
                queue.requeue(request.batch);
                if attempt.kind != Kind::StaleRead {
                    (group.failures, group.obstacle, group.no_quorum_since) = (0, None, None);
                }
                return;
            }
            // This ends any doubt.
            Answer::Split(_) if attempt.splits < group.splits => return queue.requeue(request.batch),
            Answer::Done(_) | Answer::Split(_) | Answer::ReadIndex(..) => {
                return fail(
                    request.batch.operations,
                    attempt.kind.doubt(Cause::BadReply("does not match the request")),
                    outcomes,
                );
            }
            Answer::ReplyTooLarge => {
                return fail(
                    request.batch.operations,
                    attempt.kind.doubt(Cause::BadReply("is too large to send")),
                    outcomes,
                );
            }
            Answer::Forgotten if request.is_in_doubt => {
                return fail(request.batch.operations, Error::OutcomeUnknown(Cause::Forgotten), outcomes);
            }
            // This was its only attempt, so it can start afresh, after the slot that came with the answer.
            Answer::Forgotten => return queue.retry(attempt.sequence, request),
            Answer::Invalid(_, reason) if request.is_in_doubt => {
                return fail(
                    request.batch.operations,
                    Error::OutcomeUnknown(Cause::Invalid(reason)),
                    outcomes,
                );
            }
            Answer::Invalid(index, reason) => {
                let error = Error::DidNotHappen(Cause::Invalid(reason));
                let Some(culprit) = index.and_then(|index| request.batch.operations.get_mut(index as usize))
                else {
                    return fail(request.batch.operations, error, outcomes);
                };
                fail([culprit.take()], error, outcomes);
                return queue.retry(attempt.sequence, request);
            }
            // An earlier attempt may yet be applied, and the leader takes a request that it knows.
            Answer::OverQuota(_, quota) if request.is_in_doubt => {
                (Cause::OverQuota(quota), Some(attempt.node))
            }
            Answer::OverQuota(indices, quota) => {
                let refused =
                    indices.iter().map(|&index| request.batch.operations.get_mut(index as usize)?.take());
                fail(refused, Error::DidNotHappen(Cause::OverQuota(quota)), outcomes);
                return queue.retry(attempt.sequence, request);
            }
            Answer::NeedsUpgrade(current) => {
                let cause = Cause::NeedsUpgrade { needed: request.batch.version, current };
                if !request.is_in_doubt {
                    return fail(request.batch.operations, Error::DidNotHappen(cause), outcomes);
                }
                // This node may be behind one that took an earlier attempt.
                (cause, None)
            }
            // One that is in doubt is not paced by the window, and takes the pause of any other failure.
            Answer::Overloaded if attempt.kind == Kind::Write && !request.is_in_doubt => {
                let class = request.batch.class;
                queue.retry(attempt.sequence, request);
                (group.obstacle, group.no_quorum_since) = (Some(Cause::Overloaded), None);
                return group.note_refusal(class, pause, now);
            }
            // It came too late to be run, which says nothing against the node.
            Answer::Busy if now >= request.batch.last_deadline && !request.is_in_doubt => {
                return fail(request.batch.operations, Error::DidNotHappen(Cause::Overloaded), outcomes);
            }
            Answer::Busy | Answer::Overloaded => (Cause::Overloaded, Some(attempt.node)),
            Answer::NoQuorum(missing) => (Cause::NoQuorum(missing), None),
            // A node that holds no replica, or a new one, cannot tell an election from a lost majority.
            Answer::NotLeader(None) if group.no_quorum_since.is_some() => {
                (group.obstacle.clone().unwrap_or(Cause::NoLeader), None)
            }
            Answer::NotLeader(hint) => self.nodes.follow(hint, attempt.link),
            Answer::Interrupted(hint) => {
                request.is_in_doubt |= attempt.kind == Kind::Write;
                self.nodes.follow(hint, attempt.link)
            }
        };
        queue.retry(attempt.sequence, request);
        // Whatever stands in the way now, it is not that leader's window.
        group.refusals = Default::default();
        let has_no_quorum = matches!(obstacle, Cause::NoQuorum(_));
        group.no_quorum_since = has_no_quorum.then(|| group.no_quorum_since.unwrap_or(now));
        group.obstacle = Some(obstacle);
        self.fail_over(attempt, next, now);
    }

    pub(super) fn handle_link_lost(&mut self, link: LinkId, now: Instant) {
        for (_, attempt) in Vec::from_iter(self.attempts.extract_if(.., |_, attempt| attempt.link == link)) {
            self.abandon(attempt, None, now);
        }
    }

    /// Gives up on the attempts that have had no answer for long, though their links are alive. Their node is
    /// tried again, since it would say so if it no longer led.
    pub(super) fn resend_overdue(&mut self, now: Instant) {
        let is_overdue = |_: &u64, attempt: &mut Attempt| {
            now.since(attempt.sent) >= Backoff::wait(self.limits.resend, attempt.resends)
        };
        for (_, attempt) in Vec::from_iter(self.attempts.extract_if(.., is_overdue)) {
            self.abandon(attempt, Some(attempt.node), now);
        }
    }

    /// Gives up on an attempt that has had no answer, and that a node may have proposed. With no `next` node
    /// to try, its link is gone.
    fn abandon(&mut self, attempt: Attempt, next: Option<usize>, now: Instant) {
        self.nodes.handle_abandoned(attempt.link);
        if let Some(charge) = attempt.charge {
            self.flow.release(charge);
        }
        let queue = &mut self.groups[attempt.group].queues[attempt.kind as usize];
        if let Some(mut request) = queue.take_in_flight(attempt.sequence) {
            request.is_in_doubt |= attempt.kind == Kind::Write;
            request.resends += u32::from(next.is_some());
            queue.retry(attempt.sequence, request);
            // Any copy can answer a stale read, and this one may be stuck.
            self.fail_over(attempt, next.filter(|_| attempt.kind != Kind::StaleRead), now);
            self.activate(attempt.group);
            self.reroute_if_stale(attempt.group, attempt.splits, now);
        }
    }

    /// Moves a group on from a failed attempt, unless an earlier failure has done so already.
    fn fail_over(&mut self, attempt: Attempt, next: Option<usize>, now: Instant) {
        self.next_sweep = now;
        let group = &mut self.groups[attempt.group];
        group.is_away |= attempt.kind == Kind::StaleRead;
        if attempt.kind == Kind::NearRead {
            group.pass_over(attempt.node, now);
        }
        if group.leader == attempt.node && attempt.sent >= group.paused_until {
            group.back_off(next.unwrap_or(self.nodes.after(attempt.node)), self.nodes.backoff(), now);
        }
    }
}

fn fail<T>(
    operations: impl IntoIterator<Item = Option<Operation<T>>>,
    error: Error,
    outcomes: &mut Completions<T>,
) {
    outcomes.extend(operations.into_iter().flatten().map(|operation| (operation.token, Err(error.clone()))));
}
