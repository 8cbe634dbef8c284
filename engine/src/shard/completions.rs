//! Input from the disks and the workers: which component each finished piece of work goes back to.

use loggos_core::{Instant, Slot, StateMachine};
use loggos_paxos::ReplicaId;
use loggos_storage::{Error, LoggedSlot, Target, snapshot::Coverage};

use super::{
    Shard,
    backend::DiskTask,
    jobs::{Job, Purpose, Task},
    machine::{ApplyRound, State},
};
use crate::background::log;

impl<M: StateMachine> Shard<M> {
    /// Takes the result of the request from [`poll_disk`](Self::poll_disk), which frees the votes that waited
    /// for it. A full disk is waited out. After any other error nothing says what the disk holds, and the
    /// shard must be dropped.
    pub fn handle_disk_done(&mut self, result: Result<(), Error>, now: Instant) -> Result<(), Error> {
        match result {
            Ok(()) => {
                if let Some(identity) =
                    self.backend.handle_disk_done(self.groups.outbox(), self.output.meter(), now)
                {
                    self.node.handle_durable(identity);
                }
            }
            Err(error) if error.is_disk_full() && !self.shutdown.is_closing() => {
                self.backend.handle_disk_full(now);
                self.handle_full_disk(&error, now);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Takes back a task on a shared disk, which is finished.
    pub fn handle_disk_task_done(&mut self, task: DiskTask, now: Instant) {
        self.backend.handle_disk_task_done(task, &mut self.groups, &mut self.output, now);
    }

    /// Takes back a job with its result. After an error, the shard must be dropped.
    pub fn handle_job_done(
        &mut self,
        job: Job<M>,
        result: Result<(), Error>,
        now: Instant,
    ) -> Result<(), Error> {
        let task = self.jobs.handle_done(job);
        if let Task::Store { draft, last: Some(_), .. } = &task {
            self.groups.get_mut(draft.label().group).expect("it is this shard's").set_being_replaced(false);
        }
        match result {
            Ok(()) => self.handle_task_done(task, now)?,
            Err(Error::Unreadable(unreadable)) => {
                let group = unreadable.group;
                self.groups.handle_unreadable(unreadable)?;
                self.peers.set_draining(true);
                // Whether the snapshot was the cause or was waiting its turn, it will not be loaded now.
                if self.receiver.is_loading(group) {
                    self.finish_receiving(now);
                }
            }
            Err(error) if error.is_disk_full() => self.handle_task_without_room(task, error, now)?,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn handle_task_done(&mut self, task: Task<M>, now: Instant) -> Result<(), Error> {
        match task {
            Task::Save { draft, image: None, point, coverage } => {
                self.groups
                    .get_mut(draft.label().group)
                    .expect("it is this shard's")
                    .handle_saved(coverage.slot);
                self.backend.end_saving();
                self.backend.handle_snapshot(draft.label(), point);
                self.may_save = true;
            }
            Task::Produce { peer, number, chunk: None, .. } => self.sender.give_up(peer, number),
            Task::Produce { peer, number, image, chunk: Some(chunk) } => {
                let route = self.peers.link_of(peer).map(|link| (link, self.peers.flow_mut(link)));
                let produced = (number, image, chunk);
                self.sender.handle_produced((peer, route), produced, &mut self.jobs, &mut self.output, now)
            }
            Task::Store { draft, last: None, .. } => {
                let Self { node, receiver, groups, backend, jobs, output, .. } = self;
                // A recovery waits for the moment at which no job has the draft.
                let may_go_on = !node.must_change_cluster();
                receiver.handle_stored((draft, may_go_on), groups, &**backend, jobs, output, now)
            }
            Task::Spill { node, file, .. } => {
                let Self { log_sender, groups, jobs, output, .. } = self;
                log_sender.handle_spilled(node, file, groups, jobs, output, now)
            }
            Task::Unspill { node, file, first, batches } => {
                let Self { log_sender, groups, peers, jobs, output, .. } = self;
                log_sender.handle_unspilled((node, file, first, batches), groups, peers, jobs, output, now)
            }
            Task::Store { draft, last: Some((Coverage { slot, .. }, point)), .. } => {
                self.groups.get_mut(draft.label().group).expect("it is this shard's").handle_saved(slot);
                self.backend.handle_snapshot(draft.label(), point);
                if !self.receiver.install(slot, draft.label().serial, &mut self.groups, now) {
                    self.finish_receiving(now);
                }
            }
            Task::Restore { state, .. } => {
                // A machine that keeps its own files now has all that the snapshot's file has.
                if state.committed().is_some() {
                    self.backend.mark_stale(state.group());
                }
                self.take_back(state, None, now)?;
                self.finish_receiving(now);
            }
            Task::Load { state, .. } => {
                let group = state.group();
                self.take_back(state, None, now)?;
                self.backend.handle_loaded(group, &mut self.groups, now);
            }
            Task::Renew { state, .. } => self.take_back(state.expect("it was made"), None, now)?,
            Task::Run { state, work } => self.take_back(state, Some(work), now)?,
            Task::Fail(state) => self.take_back(state, None, now)?,
            Task::Hash(hashing) => {
                let group = self.groups.get_mut(hashing.group()).expect("it is this shard's");
                group.auditor_mut().take_back(hashing);
            }
            Task::Read { replica, read, purpose, slots } => {
                self.handle_read(replica, read.first(), purpose, slots, now)
            }
            Task::Scrub { scrub, damage, .. } => {
                if let Some((target, damage)) = self.backend.handle_scrubbed(scrub, damage, now) {
                    log!(WARN, "{damage}. The node has a good copy in memory, and writes it anew");
                    self.output.meter().note_rot();
                    if target == Target::Identity {
                        self.node.rewrite();
                    }
                }
            }
            Task::Blank(blank) if blank.is_filled() => self.backend.handle_blank(true),
            unfinished @ (Task::Save { .. } | Task::Blank(_)) => self.jobs.push(unfinished),
            Task::Discard(_) | Task::Remove(_) | Task::RemoveSpill(_) | Task::Shed(_) | Task::Halt(_) => {}
        }
        Ok(())
    }

    fn handle_read(
        &mut self,
        replica: ReplicaId,
        first: Slot,
        purpose: Purpose,
        mut slots: Vec<LoggedSlot>,
        now: Instant,
    ) {
        let Self { groups, log_sender, peers, output, .. } = self;
        let group = groups.get(replica.group).expect("it is this shard's");
        // The replica may have been deleted meanwhile, for a recovery that has dropped these slots.
        slots.retain(|_| group.replica_id() == replica);
        let page =
            |node, slots: Vec<LoggedSlot>| (node, first, slots.into_iter().map(|slot| slot.batch).collect());
        match purpose {
            Purpose::CatchUp(node) => log_sender.handle_read(page(node, slots), group, peers, output, now),
            Purpose::Repair(node) => log_sender.handle_repair_read(page(node, slots), group, peers, output),
            Purpose::Subscribers => {
                let (history, mut sources) = self.history(now);
                history.handle_read((replica.group, first), slots, &mut sources);
            }
            Purpose::SubscribersOf(node) => {
                let (history, mut sources) = self.history(now);
                history.handle_read_for(node, (replica.group, first), slots, &mut sources);
            }
        }
    }

    /// A snapshot that does not fit is given up, and begun afresh later. For most other tasks it is final.
    fn handle_task_without_room(&mut self, task: Task<M>, error: Error, now: Instant) -> Result<(), Error> {
        match task {
            Task::Save { draft, .. } => {
                self.backend.end_saving();
                self.backend.mark_stale(draft.label().group);
                self.jobs.push(Task::Discard(draft));
            }
            Task::Store { draft, .. } => {
                self.receiver.finish();
                self.jobs.push(Task::Discard(draft));
            }
            Task::Spill { node, file, .. } => self.log_sender.handle_spill_failed(node, file, &mut self.jobs),
            Task::Discard(_) => {}
            // The log can do without, and a snapshot may well fit.
            Task::Blank(_) => {
                self.backend.handle_blank(false);
                return Ok(());
            }
            // The folder for a blank state is made again when there is room.
            task @ (Task::Renew { .. } | Task::RemoveSpill(_) | Task::Shed(_)) => self.jobs.stall(task),
            Task::Produce { .. }
            | Task::Restore { .. }
            | Task::Load { .. }
            | Task::Unspill { .. }
            | Task::Read { .. }
            | Task::Scrub { .. }
            | Task::Remove(_)
            | Task::Hash(_)
            | Task::Halt(_)
            | Task::Fail(_)
            | Task::Run { .. } => return Err(error),
        }
        self.jobs.pause(now + self.limits.disk_retry);
        self.handle_full_disk(&error, now);
        Ok(())
    }

    fn handle_full_disk(&mut self, error: &Error, now: Instant) {
        self.backend.make_room(&mut self.jobs);
        self.output.warn(format!("{error}; trying again until there is room"), now);
    }

    /// What waited for a state must have it now: under load, it is lent again at the end of this turn.
    fn take_back(
        &mut self,
        state: Box<State<M>>,
        work: Option<Box<ApplyRound>>,
        now: Instant,
    ) -> Result<(), Error> {
        self.groups.take_back(state, work, now)?;
        self.sender.retry_deferred(&mut self.groups, &mut self.jobs, &mut self.output, now);
        self.start_saving(now);
        Ok(())
    }

    fn finish_receiving(&mut self, now: Instant) {
        if let Some(group) = self.receiver.finish() {
            self.backend.handle_received(group, &mut self.jobs);
            let (replica, outbox) = self.groups.replica_mut(group).expect("this shard asked for it");
            replica.fetch(now, outbox);
        }
        self.start_receiving(now);
    }
}
