//! How soon after the last fault a group must decide.
//!
//! Theorem 18 of *Revisiting the Paxos Algorithm* (De Prisco, Lampson and Lynch) gives
//! 24l + 10nl + 13d, for n processes that take a step within l and whose messages arrive within d.
//! Its model has no leases, no adaptive time-outs, no connections and one slot, hence the other terms.

use std::time::Duration;

use loggos_core::limits::REPLICAS;
use loggos_paxos::{
    Backoff,
    limits::{DRIFT_PERCENT, RESTARTS},
};
use loggos_storage::SECTOR;

use crate::{World, check::Violation, env::SCHEDULING, history::Action};

/// Asks each group of a healed world for a decision. Returns the share of the bound that the
/// slowest took, and fails if that is more than all of it.
pub(crate) fn demand_progress(world: &mut World) -> Result<f64, Violation> {
    let groups = 0..world.routing().groups();
    // A group that is being split off can begin only once its parent has decided.
    let steps = if world.map().is_some_and(|map| map.pending_split().is_some()) { 2 } else { 1 };
    let (start, bound) =
        (world.now(), groups.clone().map(|group| bound(world, group)).max().unwrap_or_default() * steps);
    let before = Vec::from_iter(groups.clone().map(|group| world.chosen(group)));
    world.plan.timeout = world.plan.timeout.max(bound);
    // The theorem takes a standing proposal: this client never gives up early, and no quota refuses a delete.
    let client = world.add_patient_client();
    let undecided = |world: &World| {
        Vec::from_iter(groups.clone().filter(|&group| world.chosen(group) <= before[group as usize]))
    };
    // A call for a child can end at its parent, if that has forgotten clients. It is then made again.
    while !undecided(world).is_empty() {
        let (waiting, left) = (undecided(world), (start + bound).saturating_sub(world.now()));
        let call = |group| world.call(client, world.spare_key(group), Action::Delete);
        let calls = Vec::from_iter(waiting.into_iter().map(call));
        let is_over =
            |world: &World| calls.iter().all(|&call| world.has_ended(call)) || undecided(world).is_empty();
        world.run_until("a decision after the last fault", left, is_over)?;
    }
    Ok((world.now() - start).div_duration_f64(bound))
}

fn bound(world: &World, group: u32) -> Duration {
    let (plan, limits) = (&world.plan, &world.plan.limits);
    let on_the_slowest_clock = |span: Duration| span * 200 / (200 - DRIFT_PERCENT);
    let n = plan.nodes() as u32;
    let l = on_the_slowest_clock(limits.protocol.tick).max(plan.disk_latency) + SCHEDULING;
    let d = plan.latency;
    if plan.disks > 0 {
        return on_the_slowest_clock(bound_on_disks(world)) + d * 13;
    }
    // Nodes may differ in their election time-outs, and a restart waits out the longest lease of the past.
    let (suspicion, lease, silence) =
        (world.longest_suspicion(), world.longest_lease(), world.longest_silence());
    let reconnection = silence + limits.link.redial;
    // Two neighbouring pages hold more than one page's limit between them.
    let (slots, bytes) = world.backlog(group).fold((0, 0), |(slots, bytes), cost| (slots + 1, bytes + cost));
    let catch_up = (d + plan.disk_latency + SCHEDULING)
        * 2
        * slots.min(2 * bytes / limits.protocol.page_bytes + 1) as u32;
    // Or a snapshot of each group, one after another: each chunk is asked for, read, sent and written.
    let chunks = (world.snapshot_bytes() / limits.chunk_bytes + 3) as u32;
    let catch_up = catch_up
        + (l + (d + plan.disk_latency + SCHEDULING) * 2 * chunks)
            * if slots > 0 { world.routing().groups() } else { 0 };
    // What a node learns of any group goes to its log ahead of its next promise, and a write takes only so much.
    let learned: usize = (0..world.routing().groups()).flat_map(|group| world.backlog(group)).sum();
    let catch_up = catch_up + (plan.disk_latency + SCHEDULING) * (learned / limits.wal.write_bytes) as u32;
    // A repair is asked for again at worst, and then brings a page in each tick, or a snapshot.
    let pages = (world.snapshot_bytes() / limits.protocol.page_bytes + 1) as u32 + chunks;
    let repair =
        (limits.protocol.resend.max(lease) * Backoff::MOST + (l + d) * 2 * pages + limits.idle_housekeeping)
            * world.lost_runs() as u32;
    // Founders that are too few wait for other nodes to dial, before there is any group to decide.
    let is_founded = (0..plan.nodes()).any(|node| world.replica(node, group).is_some());
    let is_waiting = !is_founded && plan.founders < plan.replicas as usize;
    let founding = (reconnection + limits.protocol.tick) * if is_waiting { 2 } else { 0 };
    let waits = on_the_slowest_clock(founding + lease + suspicion + reconnection);
    l * 24 + l * 10 * n + d * 13 + waits + catch_up + repair
}

/// In summer: the disks are tried again, a leader is given up after the longest patience, and its
/// successor reads all that a disk holds. A first try may come to nothing, for a spoiled snapshot.
fn bound_on_disks(world: &World) -> Duration {
    let (plan, limits) = (&world.plan, &world.plan.limits);
    let visit = (plan.disk_latency / 2 + SCHEDULING) * 8;
    let looks = (3 + RESTARTS) * limits.protocol.patience_ticks + 2 * (REPLICAS + plan.nodes()) as u32;
    let sectors = |disk| world.shared_files(disk).iter().map(|(_, size)| size / SECTOR + 1).sum::<usize>();
    let reading = visit * (0..plan.disks).map(sectors).max().unwrap_or(0) as u32;
    limits.disk_retry
        + limits.link.silence
        + (limits.protocol.tick.max(visit) * looks + limits.protocol.resend) * 2
        + reading
}
