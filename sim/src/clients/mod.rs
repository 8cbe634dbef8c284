//! The simulated clients: those whose calls are in the history, background clients, floods and tellers.

mod background;
pub(crate) mod backup;
mod bank;
mod flood;
mod host;
mod procedures;
mod recorder;
mod session;
mod subscriber;
mod tellers;
mod watcher;

use std::time::Duration;

pub(crate) use background::BackgroundClient;
use bytes::Bytes;
use flood::Flood;
pub use flood::{FloodReport, Pace};
pub(crate) use host::SimHost;
use loggos_client::{
    Error,
    internal::{ClientLimits, Kind},
};
use loggos_kv::internal::Command;
use loggos_net::{Cluster, Role, link::LinkAction};
use recorder::Recorder;
use session::{Output, Request, Session};
pub use tellers::CallerFault;
pub(crate) use tellers::{Ending, Tellers};

use crate::{
    Build, Plan,
    check::Violation,
    env::{Env, Event},
    history::{Action, Operation},
    observer::Observer,
    probe,
};

pub(crate) struct Clients {
    clients: Vec<SimClient>,
    recorder: Recorder,
    tellers: Tellers,
}

struct SimClient {
    session: Session,
    build: Build,
    role: Role,
    background: Option<BackgroundClient>,
    flood: Option<Flood>,
    /// The reply to the last call that is not in the history.
    reply: Option<Bytes>,
    /// A teller's calls are not counted.
    open_calls: usize,
    last_error: Option<Error>,
}

impl Clients {
    pub(crate) fn new(plan: &Plan) -> Self {
        Self { clients: Vec::new(), recorder: Recorder::new(plan), tellers: Tellers::default() }
    }

    pub(crate) fn add(
        &mut self,
        cluster: &Cluster,
        limits: ClientLimits,
        build: Build,
        env: &mut Env,
    ) -> usize {
        let index = self.clients.len();
        let session = Session::new(index, cluster, limits, env);
        self.clients.push(SimClient {
            session,
            build,
            role: Role::Client,
            background: None,
            flood: None,
            reply: None,
            open_calls: 0,
            last_error: None,
        });
        index
    }

    pub(crate) fn tellers(&self) -> &Tellers {
        &self.tellers
    }

    pub(crate) fn tellers_mut(&mut self) -> &mut Tellers {
        &mut self.tellers
    }

    pub(crate) fn history(&self) -> &[Operation] {
        self.recorder.history()
    }

    pub(crate) fn route(&self, key: u64) -> u64 {
        self.recorder.route(key)
    }

    pub(crate) fn build(&self, client: usize) -> Build {
        self.clients[client].build
    }

    pub(crate) fn role(&self, client: usize) -> Role {
        self.clients[client].role.clone()
    }

    /// Gives a client an administrator's certificate, for the links that it opens from now on.
    pub(crate) fn make_admin(&mut self, client: usize) {
        self.clients[client].role = Role::Admin;
    }

    pub(crate) fn last_error(&self, client: usize) -> Option<&Error> {
        self.clients[client].last_error.as_ref()
    }

    pub(crate) fn has_reply(&self, client: usize) -> bool {
        self.clients[client].reply.is_some()
    }

    pub(crate) fn take_reply(&mut self, client: usize) -> Option<Bytes> {
        self.clients[client].reply.take()
    }

    /// Whether all calls have ended, but for those of tellers.
    pub(crate) fn are_quiet(&self) -> bool {
        self.clients.iter().all(|client| client.open_calls == 0)
    }

    pub(crate) fn keep_busy(&mut self, client: usize, width: usize, think: Duration, env: &mut Env) {
        self.clients[client].session.keep_busy(width, think, env);
    }

    pub(crate) fn set_background(&mut self, client: usize, role: BackgroundClient) {
        self.clients[client].background = Some(role);
    }

    pub(crate) fn set_flood(
        &mut self,
        client: usize,
        pace: Pace,
        value_bytes: usize,
        keys: usize,
        env: &mut Env,
    ) {
        self.clients[client].flood = Some(Flood::new(pace, value_bytes, keys));
        self.keep_busy(client, if let Pace::InFlight(count) = pace { count } else { 1 }, Duration::ZERO, env);
    }

    pub(crate) fn take_flood_report(&mut self, client: usize) -> FloodReport {
        std::mem::take(&mut self.clients[client].flood.as_mut().expect("it is a flood").report)
    }

    pub(crate) fn retire(&mut self, client: usize) {
        self.clients[client].session.retire();
    }

    pub(crate) fn retire_all(&mut self) {
        self.clients.iter_mut().for_each(|client| client.session.retire());
    }

    /// Starts a call, and returns its place in the history.
    pub(crate) fn call(
        &mut self,
        client: usize,
        version: u32,
        (key, action): (u64, Action),
        plan: &Plan,
        env: &mut Env,
    ) -> usize {
        let mut request = self.recorder.begin(version, key, action, env);
        if plan.reads_nearby && request.kind == Kind::Read && self.clients[client].build != Build::Release1 {
            request.kind = Kind::NearRead;
        }
        let call = request.token;
        self.clients[client].submit(request, plan, env);
        call
    }

    /// Starts a call that is not in the history.
    pub(crate) fn ask(&mut self, client: usize, command: Command<'_>, plan: &Plan, env: &mut Env) {
        let token = usize::MAX - env.scheduled();
        let bytes = probe::tag(token, &command.encode().expect("it is within the limits"));
        let kind = if matches!(command, Command::Get { .. }) { Kind::Read } else { Kind::Write };
        let to = loggos_kv::route(command.key()).into();
        self.clients[client].submit(Request { kind, version: 1, to, bytes, token }, plan, env);
    }

    /// Has a client make its next call, if it is still busy.
    pub(crate) fn call_at_random(&mut self, index: usize, may_back_up: bool, plan: &Plan, env: &mut Env) {
        let client = &mut self.clients[index];
        if !client.session.is_busy() {
            return;
        }
        if self.tellers.contains(index) {
            self.tellers.start_at_random(index, may_back_up, plan, env);
        } else if let Some(flood) = &mut client.flood {
            if let Pace::Rate(rate) = flood.pace {
                env.schedule(env.now() + Duration::from_secs(1) / rate, Event::Call(index));
            }
            let request = flood.next_call(index, env);
            client.submit(request, plan, env);
        } else if let Some(background) = &mut client.background {
            let request = background.next_call(index, env);
            client.submit(request, plan, env);
        } else {
            let call = self.recorder.draw(env.rng());
            let is_new = client.build == Build::Next && env.rng().u8(..3) == 0;
            self.call(index, if is_new { 2 } else { 1 }, call, plan, env);
        }
    }

    /// Runs a client, and returns what it wants of the network.
    pub(crate) fn turn(
        &mut self,
        index: usize,
        plan: &Plan,
        observer: &mut Observer,
        env: &mut Env,
    ) -> Result<Vec<LinkAction>, Violation> {
        let client = &mut self.clients[index];
        let (Output { outcomes, actions, deadline }, thread) =
            (client.session.turn(env), client.session.thread());
        let routing = client.session.routing(plan.groups);
        if self.tellers.contains(index) {
            for (call, result) in outcomes {
                self.tellers.answer(index, call, result, observer.atomic_commit(), env);
            }
            self.tellers.turn(
                index,
                &mut client.session,
                routing,
                observer.atomic_commit().is_calm(),
                env,
            )?;
        } else {
            for (call, result) in outcomes {
                match (&mut client.background, &result) {
                    (Some(background), Ok(reply)) => {
                        background.check_reply(index, reply, routing, observer.order(), env)?
                    }
                    (Some(background), Err(_)) => background.handle_failure(routing, env),
                    (None, _) if let Some(flood) = &mut client.flood => {
                        flood.end(call, &result, observer, env)?
                    }
                    (None, _) if call < self.recorder.history().len() => {
                        self.recorder.end(thread, call, &result, observer, env)?
                    }
                    (None, _) => client.reply = result.clone().ok(),
                }
                client.open_calls -= 1;
                client.last_error = result.err().or(client.last_error.take());
                if !matches!(client.flood, Some(Flood { pace: Pace::Rate(_), .. })) {
                    client.session.think(env);
                }
            }
        }
        if let Some(deadline) = deadline {
            env.wake(thread, deadline);
        }
        Ok(actions)
    }
}

impl SimClient {
    fn submit(&mut self, request: Request, plan: &Plan, env: &mut Env) {
        self.open_calls += 1;
        self.session.submit(request, plan.timeout, env);
    }
}
