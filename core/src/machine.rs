//! What gets replicated.

use std::{
    io::{self, Read},
    ops::RangeInclusive,
    time::Duration,
};

use crate::{GroupId, Slot, Split, Stamp};

/// The state of one group. Every replica runs its own copy, and feeds it the same commands.
///
/// Commands and replies are bytes here. [`TypedMachine`](crate::TypedMachine) has your own types instead.
///
/// # What must be deterministic
///
/// [`apply`](Self::apply), [`alarm`](Self::alarm), [`wake`](Self::wake) and [`split_off`](Self::split_off) must
/// give the same result on every replica, and in every release of your program that runs the same version. So they may use
/// only the state and their arguments: no clock but [`Context::time`], no randomness, no files or
/// network, and no order of a `HashMap`. A machine that is restored from a snapshot must behave
/// exactly as the one that took it.
///
/// # Malformed commands
///
/// Any client can send any bytes. [`check`](Self::check) can refuse them before they are logged.
/// If one reaches a replica all the same, another node runs another `check`, and may well have applied it.
/// [`try_apply`](Self::try_apply) can then stop the node. Without that, `apply` must answer it.
///
/// # Versions
///
/// To change commands, what they do, or snapshots under existing data, extend [`VERSIONS`](Self::VERSIONS).
/// A group stays at its version until an operator upgrades the cluster, and until then the machine must
/// behave as the old program does, in its snapshots too. Then [`upgrade`](Self::upgrade) runs at the same
/// slot on every replica. Each call names the version that it is written for, and is refused while that is
/// above the group's. Calls for older versions go on arriving, and their replies must suit those versions.
///
/// # Panics
///
/// A panic in any method stops the node, and nothing that was acknowledged is lost. If a command
/// causes it, it stops every replica of the group, and again at each restart, until the code is fixed.
/// For a local failure, such as an I/O error, a panic is the right answer: a reply would differ from
/// the other replicas'.
pub trait StateMachine: Send + 'static {
    /// The versions that it can run: at most 256, counted from 1. A blank machine is of the oldest.
    const VERSIONS: RangeInclusive<u32> = 1..=1;

    /// Runs a chosen command, and puts its answer in `reply`, which starts empty. Each command starts
    /// on an 8-byte boundary in memory. Neither may be over 3 MiB.
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>);

    /// Answers a read. It runs on one replica only, and is not logged.
    fn query(&self, query: &[u8], reply: &mut Vec<u8>);

    /// The state as it is now, as bytes that later commands do not change.
    ///
    /// This call holds up the shard, so it should be quick; the reading happens on another thread.
    /// A small state can simply be encoded here, and returned in an [`io::Cursor`].
    fn snapshot(&mut self) -> Box<dyn Read + Send>;

    /// Replaces the whole state with a [`snapshot`](Self::snapshot), taken here or on another replica.
    /// It runs off the shard's thread. An error stops the node.
    ///
    /// The snapshot may also come from a backup that an operator has picked. If it fails with
    /// [`InvalidData`](io::ErrorKind::InvalidData) or [`UnexpectedEof`](io::ErrorKind::UnexpectedEof), that
    /// backup is refused, and the node goes on. So these two must depend on the bytes alone.
    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()>;

    /// Whether [`snapshot`](Self::snapshot) and [`fingerprint`](Self::fingerprint) may take over a few
    /// milliseconds. They are then called on another thread than the shard's, and hold up only this group. By
    /// default they are taken to be quick.
    fn is_slow_to_snapshot(&self) -> bool {
        false
    }

    /// Removes all that belongs to the routes which `split` [moves](Split::moves), and returns it as the
    /// machine of the new group. This lets `loggos groups` split a group. By default it returns `None`, and
    /// that command is refused.
    ///
    /// Either it always returns a machine, or never: a node finds that out by splitting a blank one. The group's
    /// calls wait while it runs. A [`Durable`] machine says so in [`can_split`](Durable::can_split) instead.
    fn split_off(&mut self, split: &Split) -> Option<Self>
    where
        Self: Sized,
    {
        let _ = split;
        None
    }

    /// Roughly the bytes that the state takes. It counts against the node's quota, and a larger
    /// state is snapshotted less often. By default it is 0, which suits a state of a few megabytes.
    fn size(&self) -> u64 {
        0
    }

    /// Whether a command is to be refused while the quota is used up. By default all are.
    fn may_grow(command: &[u8]) -> bool {
        let _ = command;
        true
    }

    /// The most that a command may add to the [size](Self::size) beyond its own length. Room for that is
    /// held under the quota while the command is under way. By default it is 0.
    fn extra_growth(command: &[u8]) -> u64 {
        let _ = command;
        0
    }

    /// A guess at how long a command or query would take, if that is far more than its length suggests. Work
    /// of over a few milliseconds is done on another thread than the shard's. The guess decides nothing else,
    /// so it need not be deterministic. By default it is 0.
    fn time_to_run(&self, item: &[u8]) -> Duration {
        let _ = item;
        Duration::ZERO
    }

    /// Says why a command must be refused before it is proposed. By default none is.
    fn check(command: &[u8]) -> Result<(), String> {
        let _ = command;
        Ok(())
    }

    /// Whether a command or a query is only for the holder of an admin's certificate. By default none is.
    fn needs_admin(item: &[u8]) -> bool {
        let _ = item;
        false
    }

    /// Bytes that are the same on all replicas that have the same state, and otherwise differ. They are
    /// hashed when the cluster is verified. By default they are a [`snapshot`](Self::snapshot), which will
    /// not do if that shows the order of a `HashMap`, the layout of a file, or when the last commit was.
    fn fingerprint(&mut self) -> Box<dyn Read + Send> {
        self.snapshot()
    }

    /// Sees commands or queries just before they run. It may warm the cache for them: misses that
    /// are taken together cost a fraction of what they cost one by one. By default it does nothing.
    fn prefetch(&self, items: &[&[u8]]) {
        let _ = items;
    }

    /// The time at which it wants to be [woken](Self::wake). By default there is none.
    ///
    /// Once the log's time has passed it, a slot is logged even if no client writes, and
    /// linearizable reads wait until the alarm has been moved on.
    fn alarm(&self) -> Option<Stamp> {
        None
    }

    /// The time from which on those reads must wait. By default it is the alarm. It can be later in a machine
    /// that spreads its work over many wakes, if `query` answers as though that work were done.
    fn read_alarm(&self) -> Option<Stamp> {
        self.alarm()
    }

    /// Runs before a slot's commands, if the slot's time has reached the alarm. It must make progress
    /// towards a later alarm, or none. Subscribers are given what it puts in `report`: up to 3 MiB.
    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        let _ = (context, report);
    }

    /// Whether a subscriber with this `filter` wants a command that gave `reply`. By default all do.
    fn select(filter: &[u8], command: &[u8], reply: &[u8]) -> bool {
        let _ = (filter, command, reply);
        true
    }

    /// Shows `visit` the keys that an event is about, and returns true, if a filter is a prefix of the keys that its
    /// subscriber wants. The engine then finds the watches for an event by looking these up, and does not ask
    /// [`select`](Self::select) for each. `command` is `None` for an alarm. By default it returns false.
    fn keys_of(command: Option<&[u8]>, reply: &[u8], visit: &mut dyn FnMut(&[u8])) -> bool {
        let _ = (command, reply, visit);
        false
    }

    /// What the engine calls in place of [`apply`](Self::apply), which it is by default. An error says why
    /// the command cannot be read. It stops the node at that slot, and nothing of the slot is kept.
    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        self.apply(context, command, reply);
        Ok(())
    }

    /// Migrates the state to [`Context::version`] from the version before, ahead of the slot's commands. It
    /// must be deterministic. A group that begins at a later version has its blank machine taken there in
    /// this way, at slot 0. By default it does nothing.
    fn upgrade(&mut self, context: &Context) {
        let _ = context;
    }

    /// [`check`](Self::check) for a command that is written for `version`. By default it is just that.
    fn check_versioned(version: u32, command: &[u8]) -> Result<(), String> {
        let _ = version;
        Self::check(command)
    }

    /// [`may_grow`](Self::may_grow) for a command that is written for `version`. By default it is just that.
    fn may_grow_versioned(version: u32, command: &[u8]) -> bool {
        let _ = version;
        Self::may_grow(command)
    }

    /// [`query`](Self::query) for a query that is written for `version`. By default it is just that.
    fn query_versioned(&self, version: u32, query: &[u8], reply: &mut Vec<u8>) {
        let _ = version;
        self.query(query, reply);
    }

    /// [`restore`](Self::restore) for a snapshot that was taken at `version`, which the machine is then at.
    /// It may be above the machine's present one, or for a backup, below it. By default it is just that.
    fn restore_versioned(&mut self, version: u32, snapshot: &mut dyn Read) -> io::Result<()> {
        let _ = version;
        self.restore(snapshot)
    }

    /// A number that stands for the formats of one of its versions. A cluster records it, and refuses a
    /// program that has another for the same version. The default is 0, which is not compared.
    ///
    /// A machine that has a layout must refuse in `check` only what it cannot apply: logged commands are
    /// checked too.
    fn layout(version: u32) -> u64 {
        let _ = version;
        0
    }
}

/// A [`StateMachine`] that keeps its state in files of its own, and so may be larger than memory.
///
/// It is opened on a folder that the node gives it. A start replays only the slots after its last
/// commit, and its methods run on threads apart from the protocol's, side by side with other groups'.
///
/// **Whenever it is opened, its state must be exactly that of its last commit.** So what `apply` and
/// `restore` do may reach the disk only together with a checkpoint. Mind databases that flush their
/// pending writes when they are closed: commands would run twice.
pub trait Durable {
    /// Makes the state as it is now durable, atomically with `checkpoint`. That is the engine's own
    /// part of the state: the last slot applied, the log's time, the voters, and the replies that
    /// clients may ask for again. It comes about once a second while there are writes, and
    /// straight after each `restore`. An error stops the node.
    fn commit(&mut self, checkpoint: &[u8]) -> io::Result<()>;

    /// The checkpoint of the last commit, or `None` in a new folder.
    fn checkpoint(&self) -> io::Result<Option<Vec<u8>>>;

    /// Whether it holds so many changes in memory that the next commit should come early. By default it never does.
    fn wants_commit(&self) -> bool {
        false
    }

    /// Says whether a read of its files has failed, in a command, a query, a snapshot or anywhere else. The machine
    /// may go on as if it had found nothing, for the node asks this before it lets out a reply or commits. It must
    /// be quick, and once it has failed it must go on failing. By default it never does.
    ///
    /// After an error of kind [`InvalidData`](io::ErrorKind::InvalidData), the node sets the folder aside, opens an
    /// empty one, and gets the group's state from another node. Any other error stops the node, and so does that
    /// one if no other node votes in the group.
    fn health(&self) -> io::Result<()> {
        Ok(())
    }

    /// Whether [`split_off`](StateMachine::split_off) returns a machine. By default it does not.
    ///
    /// That machine is never asked to commit, so it may live in memory, or in scratch files in this one's folder. It
    /// runs the new group until its [snapshot](StateMachine::snapshot) has been restored in that group's own folder,
    /// and this one does not commit before then.
    fn can_split() -> bool
    where
        Self: Sized,
    {
        false
    }
}

/// Where in the log a command stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// The group.
    pub group: GroupId,
    /// The slot, which the command may share with others.
    pub slot: Slot,
    /// The time by the log. It is the same on every replica, and never runs backwards. It follows the
    /// clocks of most nodes, and goes on at their pace if they are set back.
    pub time: Stamp,
    /// The [version](StateMachine::VERSIONS) that the group's state machine is at.
    pub version: u32,
    /// The version that the command is written for, which is never above that.
    pub command_version: u32,
}

impl Default for Context {
    fn default() -> Self {
        Self { group: GroupId(0), slot: Slot(0), time: Stamp(0), version: 1, command_version: 1 }
    }
}
