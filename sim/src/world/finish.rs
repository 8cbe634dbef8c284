//! The checks at the end of a run.

use std::time::Duration;

use super::{World, actors::EVENTUALLY};
use crate::{
    Fired,
    check::{Promise, Verdict},
    env::SCHEDULING,
    history::{self, Action, Outcome},
    rare,
};

impl World {
    /// Ends a run in which a majority is well: reads every key, lets the replicas get to where the
    /// map wants them and catch up, and makes the checks that need the whole history.
    pub fn finish(&mut self) -> Verdict {
        self.set_goal(None);
        self.clients.retire_all();
        let limit = self.plan.timeout + Duration::from_secs(1);
        self.run_until("the last calls", limit, |world| world.clients.are_quiet())?;
        self.plan.timeout = self.plan.timeout.max(Duration::from_secs(30));
        self.finish_transactions()?;
        self.read_all_keys()?;
        self.finish_shared_disks()?;
        self.settle()?;
        if !self.clients.tellers().is_empty() {
            self.transact_in_calm()?;
            self.settle()?;
        }
        self.routing()
            .owners()
            .try_for_each(|group| self.observer.check_equal_replicas(group.0, &self.nodes))?;
        self.finish_files()?;
        rare::count_hard_keys(self.clients.history(), self.env.tally_mut());
        self.check_history()
    }

    /// Checks that nodes have sent each other little more than was chosen. It holds only if no frame and no
    /// replica has been lost.
    pub fn check_traffic(&self) -> Verdict {
        self.observer.traffic().check((self.plan.replicas as usize).min(self.plan.founders) - 1)
    }

    /// Checks that the keys which are due by now do expire, whatever the clocks say.
    pub fn check_expiry(&mut self) -> Verdict {
        let (due, limit) = (self.now(), Duration::from_secs(30));
        match self.run_until("expiry", limit, |world| world.observer.overdue_key(due).is_none()) {
            Err(violation) if violation.promise == Promise::Liveness => {
                let key = self.observer.overdue_key(due).unwrap_or_default().escape_ascii();
                Err(Promise::Expiry.broken(format!("{key} is still there, {limit:?} after its time")))
            }
            verdict => verdict,
        }
    }

    /// Checks what the clients have seen so far.
    pub fn check_history(&self) -> Verdict {
        self.observer.order().check_outcomes(self.clients.history())?;
        history::check(&mut self.clients.history().to_vec())
            .map_err(|anomaly| Promise::Linearizability.broken(anomaly))
    }

    fn read_all_keys(&mut self) -> Verdict {
        let reader = self.add_patient_client();
        for call in Vec::from_iter((0..self.plan.keys).map(|key| self.call(reader, key, Action::Get))) {
            let outcome = self.wait_for(call)?;
            Promise::Liveness.require(matches!(outcome, Outcome::Saw(_)), || {
                format!("a last read failed: {:?}", self.last_error(reader))
            })?;
        }
        Ok(())
    }

    fn settle(&mut self) -> Verdict {
        self.run_until("settling", Duration::from_secs(60), |world| {
            world.routing().all().all(|group| world.observer.is_settled(group.0, &world.nodes))
        })
    }

    /// Lets the retired tellers finish, and demands that sweeps leave nothing open.
    fn finish_transactions(&mut self) -> Verdict {
        if self.clients.tellers().is_empty() {
            return Ok(());
        }
        self.run_until("the tellers' work", EVENTUALLY, |world| world.clients.tellers().are_idle())?;
        // A request that its caller gave up on could otherwise lock keys after the last sweep has passed
        // them.
        let votes = self.observer.atomic_commit().votes();
        self.run_for(self.plan.latency + SCHEDULING)?;
        for group in 0..self.routing().groups() {
            self.run_until("the last requests", EVENTUALLY, |world| {
                let leader = world.leader(group).and_then(|node| world.replica(node, group));
                leader.is_some_and(|replica| replica.is_at_rest())
            })?;
        }
        self.env.count_if(self.observer.atomic_commit().votes() > votes, Fired::LockAfterLastCaller);
        let (votes, end) = (self.observer.atomic_commit().votes(), self.now() + EVENTUALLY);
        // As a server does, it sweeps again and again, with one client. A new one's first write to a group
        // can end as "outcome unknown" every time, if that group has forgotten clients and is slower than a
        // resend.
        let sweeper = self.add_teller();
        loop {
            let open = self.sweep_by(sweeper)?;
            self.env.count_if(self.observer.atomic_commit().votes() > votes, Fired::LockDuringSweep);
            let verdict = Promise::Ac5.require(open == Some(0), || "sweeps leave transactions open".into());
            match self.observer.atomic_commit().check_ended().and(verdict) {
                Err(_) if self.now() < end => {}
                verdict => return verdict,
            }
        }
    }

    /// In a world where nothing fails any more, lets tellers contend. None may be aborted once all its groups
    /// have voted yes, or run out of time. Then the books are audited.
    fn transact_in_calm(&mut self) -> Verdict {
        self.observer.atomic_commit().set_calm(self.plan.quota == u64::MAX);
        let tellers = [(); 3].map(|()| self.add_busy_teller(Duration::ZERO, false));
        self.run_for(Duration::from_millis(200))?;
        for teller in tellers {
            self.retire(teller);
        }
        self.finish_transactions()?;
        self.clients.tellers_mut().start_census(tellers[0], &self.plan, &mut self.env);
        self.await_teller(tellers[0])?;
        Ok(())
    }

    /// Mends or replaces each disk, and checks that all come to vote, and to hold no more than is needed.
    fn finish_shared_disks(&mut self) -> Verdict {
        let disks = 0..self.plan.disks;
        disks.clone().for_each(|disk| self.mend_shared_disk(disk));
        if let Some(disk) = self.shared.rotted() {
            self.replace_disk(disk);
        }
        for _ in 0..600 {
            if disks.is_empty() || (self.are_disks_whole() && self.shared.are_tidy(&self.plan)) {
                return Ok(());
            }
            self.run_for(Duration::from_millis(200))?;
        }
        let files = Vec::from_iter(disks.map(|disk| self.shared_files(disk)));
        Err(Promise::Recovery
            .broken(format!("the disks do not get whole and tidy: {:?}, {files:?}", self.status())))
    }

    /// Checks that no member is left with an unfinished file.
    fn finish_files(&mut self) -> Verdict {
        let unfinished = |world: &Self| {
            let describe =
                |node: usize| Some(format!("n{}'s {}", node + 1, world.nodes[node].unfinished_file()?));
            world.observer.members(&world.nodes).find_map(describe)
        };
        let tidied = self.run_until("tidying", Duration::from_secs(10), |world| unfinished(world).is_none());
        tidied.map_err(|violation| {
            match unfinished(self).filter(|_| violation.promise == Promise::Liveness) {
                Some(file) => Promise::Recovery.broken(format!("{file} is left unfinished")),
                None => violation,
            }
        })
    }
}
