//! An endpoint's connections, and which of them need attention. One that is idle costs nothing.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Instant,
};

use foldhash::HashMap;

use super::connection::Connection;
use crate::link::LinkId;

/// Whatever hands out a connection to be changed also lists it, so that it is polled or flushed.
#[derive(Default)]
pub(super) struct Table {
    /// By quinn's handle, which is an index into a slab.
    entries: Vec<Option<Box<Entry>>>,
    handles: HashMap<LinkId, usize>,
    /// Those that may have something to report.
    to_poll: VecDeque<usize>,
    /// Those that may have something to send.
    to_flush: VecDeque<usize>,
    timers: BTreeSet<(Instant, usize)>,
    clients: Load,
    visits: u64,
}

struct Entry {
    connection: Connection,
    must_poll: bool,
    must_flush: bool,
    /// What it is filed under in `timers`.
    timer: Option<Instant>,
    /// What it counts for in `clients`.
    load: Load,
}

/// Clients' links, and the bytes that they buffer.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub(super) links: usize,
    pub(super) bytes: usize,
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.handles.len()
    }

    /// That of all clients, as of when each was last polled or flushed.
    pub(super) fn clients(&self) -> Load {
        self.clients
    }

    /// How often a connection has been polled or flushed.
    pub(super) fn visits(&self) -> u64 {
        self.visits
    }

    /// All connections, with their handles.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, &Connection)> {
        self.entries
            .iter()
            .enumerate()
            .filter_map(|(handle, entry)| Some((handle, &entry.as_ref()?.connection)))
    }

    pub(super) fn get(&self, link: LinkId) -> Option<&Connection> {
        Some(&self.entries[*self.handles.get(&link)?].as_ref()?.connection)
    }

    pub(super) fn handle_of(&self, link: LinkId) -> Option<usize> {
        self.handles.get(&link).copied()
    }

    pub(super) fn insert(&mut self, handle: usize, connection: Connection) {
        if self.entries.len() <= handle {
            self.entries.resize_with(handle + 1, || None);
        }
        self.handles.insert(connection.link, handle);
        let entry =
            Entry { connection, must_poll: false, must_flush: false, timer: None, load: Load::default() };
        self.entries[handle] = Some(Box::new(entry));
        self.list_to_flush(handle);
    }

    /// A connection that is about to get input from the network.
    pub(super) fn for_input(&mut self, handle: usize) -> Option<&mut Connection> {
        let entry = self.entries.get_mut(handle)?.as_mut()?;
        if !std::mem::replace(&mut entry.must_poll, true) {
            self.to_poll.push_back(handle);
        }
        Some(&mut entry.connection)
    }

    /// A connection that is about to get something to send.
    pub(super) fn for_output(&mut self, link: LinkId) -> Option<&mut Connection> {
        self.list_to_flush(*self.handles.get(&link)?)
    }

    /// Changes a connection at once, and has it flushed.
    pub(super) fn change(&mut self, handle: usize, act: impl FnOnce(&mut Connection)) {
        if let Some(connection) = self.list_to_flush(handle) {
            act(connection);
            self.recount(handle);
        }
    }

    /// When the first timer runs out.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }

    /// Runs the timers that are due.
    pub(super) fn expire(&mut self, now: Instant) {
        while let Some(&(_, handle)) = self.timers.first().filter(|&&(at, _)| at <= now) {
            self.set_timer(handle, None);
            self.for_input(handle).expect("a timer goes with its connection").quic.handle_timeout(now);
        }
    }

    /// Gives `poll` each connection that has had input, and forgets those that have ended.
    pub(super) fn poll(&mut self, mut poll: impl FnMut(usize, &mut Connection)) {
        while let Some(handle) = self.to_poll.pop_front() {
            let Some(entry) = &mut self.entries[handle] else { continue };
            (entry.must_poll, self.visits) = (false, self.visits + 1);
            poll(handle, &mut entry.connection);
            if entry.connection.quic.is_drained() {
                self.remove(handle);
            } else {
                self.list_to_flush(handle);
                self.recount(handle);
            }
        }
    }

    /// Gives `flush` each connection that may have something to send, until that returns false. The one that
    /// could not finish then goes last, so that it cannot keep a full socket to itself.
    pub(super) fn flush(&mut self, mut flush: impl FnMut(&mut Connection) -> bool) {
        while let Some(handle) = self.to_flush.pop_front() {
            let Some(entry) = &mut self.entries[handle] else { continue };
            (entry.must_flush, self.visits) = (false, self.visits + 1);
            let is_done = flush(&mut entry.connection);
            let connection = &mut entry.connection;
            // Sending can end a connection too, which then has no timer left to bring it back.
            let timer =
                if connection.quic.is_drained() { Some(Instant::now()) } else { connection.deadline() };
            self.set_timer(handle, timer);
            self.recount(handle);
            if !is_done {
                self.list_to_flush(handle);
                return;
            }
        }
    }

    fn list_to_flush(&mut self, handle: usize) -> Option<&mut Connection> {
        let entry = self.entries.get_mut(handle)?.as_mut()?;
        if !std::mem::replace(&mut entry.must_flush, true) {
            self.to_flush.push_back(handle);
        }
        Some(&mut entry.connection)
    }

    fn set_timer(&mut self, handle: usize, timer: Option<Instant>) {
        let Some(entry) = self.entries[handle].as_mut().filter(|entry| entry.timer != timer) else { return };
        if let Some(at) = std::mem::replace(&mut entry.timer, timer) {
            self.timers.remove(&(at, handle));
        }
        self.timers.extend(timer.map(|at| (at, handle)));
    }

    fn recount(&mut self, handle: usize) {
        let Some(Entry { connection, load, .. }) = self.entries[handle].as_deref_mut() else { return };
        let new = match connection.is_client() {
            true => Load { links: 1, bytes: connection.buffered() },
            false => Load::default(),
        };
        self.clients.replace(std::mem::replace(load, new), new);
    }

    fn remove(&mut self, handle: usize) {
        self.set_timer(handle, None);
        if let Some(entry) = self.entries[handle].take() {
            self.handles.remove(&entry.connection.link);
            self.clients.replace(entry.load, Load::default());
        }
    }
}

impl Load {
    fn replace(&mut self, old: Self, new: Self) {
        (self.links, self.bytes) = (self.links - old.links + new.links, self.bytes - old.bytes + new.bytes);
    }
}
