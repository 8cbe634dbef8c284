//! `loggos status`.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    time::Duration,
};

use bytesize::ByteSize;
use clap::Args;
use comfy_table::{Table, presets::NOTHING};
use loggos_client::{GroupStatus, NodeStatus, PeerStatus, Status, Versions};
use serde_json::{Value, json};

use crate::{
    problems::{problems, roughly},
    target::Target,
};

#[derive(Args)]
pub(crate) struct ShowStatus {
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl ShowStatus {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let status = self.target.connect()?.status().await?;
        let text = if self.json { to_json(&status).to_string() } else { to_tables(&status) };
        Ok(writeln!(io::stdout(), "{text}")?)
    }
}

fn applied(group: &GroupStatus) -> u64 {
    group.foremost().unwrap_or_default().0
}

/// How many slots a node has yet to apply, in all groups together.
fn behind(status: &Status, node: &NodeStatus) -> Option<u64> {
    let lag = |group: &GroupStatus| Some(applied(group) - group.applied.get(&node.address.name)?.0);
    node.shards.is_ok().then(|| status.groups.iter().filter_map(lag).sum())
}

fn address(node: &NodeStatus) -> String {
    node.address.to_string().split_off(node.address.name.len() + 1)
}

fn millis(span: Duration) -> f64 {
    span.as_micros() as f64 / 1000.0
}

fn to_json(status: &Status) -> Value {
    let node = |node: &NodeStatus| {
        let (shards, problem) = (node.shards.as_ref().ok(), node.shards.as_ref().err());
        json!({
            "name": node.address.name,
            "up": shards.is_some(),
            "zone": node.zone,
            "read_only": node.is_read_only,
            "ready": node.is_ready,
            "draining": node.is_draining,
            "leaving": node.is_leaving,
            "slow": node.is_slow,
            "clock_offset_ms": node.clock_offset.map(|seconds| (seconds * 1e6).round() / 1e3),
            "clock_off": node.is_clock_off,
            "election_timeout_ms": node.election_timeout.map(millis),
            "peers": Vec::from_iter(node.peers.iter().map(|peer| {
                let PeerStatus { name, round_trip, loss, backlog_bytes, .. } = peer;
                json!({ "name": name, "round_trip_ms": round_trip.map(millis), "loss": loss, "backlog_bytes": backlog_bytes })
            })),
            "address": address(node),
            "shards": shards,
            "behind": behind(status, node),
            "problem": problem,
            "version": node.versions.map(|versions| versions.cluster),
            "machine_version": node.versions.map(|versions| versions.machine),
            "disks": Vec::from_iter(node.disks.iter().map(|disk| {
                json!({ "path": disk.path, "votes": disk.is_voter, "behind": disk.is_behind, "problem": disk.problem })
            })),
        })
    };
    let group = |group: &GroupStatus| {
        let GroupStatus { id, leader, round, voters, wanted, damaged, applied: by_node, .. } = group;
        json!({
            "id": id.0,
            "leader": leader,
            "round": round,
            "voters": voters,
            "wanted": wanted,
            "damaged": damaged,
            "applied": applied(group),
            "time_ahead_ms": millis(group.time_ahead),
            "applied_by_node": BTreeMap::from_iter(by_node.iter().map(|(name, slot)| (name, slot.0))),
        })
    };
    json!({
        "cluster_id": status.cluster_id.map(|id| id.to_string()),
        "mode": status.mode.to_string(),
        "version": status.versions.map(|versions| versions.cluster),
        "machine_version": status.versions.map(|versions| versions.machine),
        "upgrade_pending": status.pending_upgrade().is_some(),
        "replicas": status.replicas,
        "leader_zone": status.leader_zone,
        "problems": problems(status),
        "warnings": status.warnings(),
        "nodes": Vec::from_iter(status.nodes.iter().map(node)),
        "groups": Vec::from_iter(status.groups.iter().map(group)),
    })
}

fn to_tables(status: &Status) -> String {
    let (mut nodes, mut groups) = (Table::new(), Table::new());
    let has_zones = status.nodes.iter().any(|node| node.zone.is_some());
    let header = ["node", "address", "votes in", "leads", "behind", "state", "version", "clock"];
    nodes.load_style(NOTHING).set_header(header.into_iter().chain(has_zones.then_some("zone")));
    for node in &status.nodes {
        let name = &node.address.name;
        let leads = status.groups.iter().filter(|group| group.leader.as_ref() == Some(name)).count();
        let state = match &node.shards {
            Err(problem) => format!("DOWN: {problem}"),
            Ok(_) if node.is_leaving => "up, leaving".into(),
            Ok(_) if node.is_draining => "up, drained".into(),
            Ok(_) if node.is_slow => "up, slow".into(),
            Ok(_) if node.is_clock_off => "up, clock off".into(),
            Ok(_) if node.is_ready && node.is_read_only => "up, read-only".into(),
            Ok(_) if node.is_ready => "up".into(),
            Ok(_) => "up, not ready".into(),
        };
        let row = [
            name.clone(),
            address(node),
            status.groups.iter().filter(|group| group.voters.contains(name)).count().to_string(),
            leads.to_string(),
            behind(status, node).map_or("-".into(), |slots| slots.to_string()),
            state,
            node.versions.map_or("-".into(), brief),
            node.clock_offset
                .map_or("-".into(), |seconds| format!("{seconds:+.3} s").replace("-0.000", "+0.000")),
        ];
        nodes.add_row(row.into_iter().chain(has_zones.then(|| node.zone.clone().unwrap_or("-".into()))));
    }
    groups.load_style(NOTHING).set_header(["group", "leader", "voters", "applied"]);
    for group in &status.groups {
        let leader = group.leader.clone().unwrap_or("NONE".into());
        groups.add_row([group.id.to_string(), leader, group.voters.join(" "), applied(group).to_string()]);
    }
    let cluster = status.cluster_id.map_or("not founded yet".into(), |id| id.to_string());
    let tables = Vec::from_iter(
        [nodes]
            .into_iter()
            .chain(links(status))
            .chain(disks(status))
            .chain([groups])
            .map(|table| table.trim_fmt()),
    );
    let versions = status
        .versions
        .map(|versions| format!("\n{versions}{}", pending_upgrade(status)))
        .unwrap_or_default();
    format!(
        "cluster {cluster}, mode {}: {}{versions}{}{}\n\n{}",
        status.mode,
        verdict(status),
        status
            .leader_zone
            .as_ref()
            .map(|zone| format!("\nthe leaders are kept in zone {zone}"))
            .unwrap_or_default(),
        logs_ahead(status),
        tables.join("\n\n")
    )
}

/// One word, and below it a line for each problem and each warning.
fn verdict(status: &Status) -> String {
    let (problems, warnings) = (problems(status), status.warnings());
    let word = match (problems.is_empty(), warnings.is_empty()) {
        (false, _) => "UNHEALTHY",
        (true, false) => "serving, with WARNINGS",
        (true, true) => "healthy",
    };
    let warnings = warnings.iter().map(|warning| format!("warning: {warning}"));
    Vec::from_iter([word.into()].into_iter().chain(problems).chain(warnings)).join("\n  ")
}

/// A line that says so, if any log's time is ahead of the clocks. Nothing need be done about it.
fn logs_ahead(status: &Status) -> String {
    let leads =
        Vec::from_iter(status.groups.iter().map(|group| group.time_ahead).filter(|lead| !lead.is_zero()));
    let Some(most) = leads.iter().max() else { return String::new() };
    let (most, count, all) = (roughly(most.as_secs_f64()), leads.len(), status.groups.len());
    format!("\nthe log's time is up to {most} ahead of the clocks in {count} of {all} groups")
}

fn brief(Versions { cluster, machine, .. }: Versions) -> String {
    format!("{cluster}, machine {machine}")
}

/// A line that says what is left to do for an upgrade, if one is pending.
fn pending_upgrade(status: &Status) -> String {
    let Some(newest) = status.pending_upgrade() else { return String::new() };
    let unready = status.nodes.iter().filter(|node| node.versions != Some(newest));
    match &Vec::from_iter(unready.map(|node| &*node.address.name))[..] {
        [] => format!("\nan upgrade to {newest} is pending: run `loggos upgrade`"),
        names => format!("\nan upgrade to {newest} is pending, and waits for {}", names.join(", ")),
    }
}

/// The links between the nodes, as each finds its own.
fn links(status: &Status) -> Option<Table> {
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(["from", "to", "round trip", "loss", "backlog"]);
    for (node, peer) in status.nodes.iter().flat_map(|node| node.peers.iter().map(move |peer| (node, peer))) {
        table.add_row([
            node.address.name.clone(),
            peer.name.escape_debug().to_string(),
            peer.round_trip.map_or("-".into(), |span| format!("{:.1} ms", millis(span))),
            format!("{:.1}%", peer.loss * 100.0),
            ByteSize(peer.backlog_bytes).to_string(),
        ]);
    }
    (!table.is_empty()).then_some(table)
}

/// In summer: the shared disks, as each node finds them.
fn disks(status: &Status) -> Option<Table> {
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(["node", "disk", "state"]);
    for (node, disk) in status.nodes.iter().flat_map(|node| node.disks.iter().map(move |disk| (node, disk))) {
        let state = match &disk.problem {
            Some(problem) => format!("BAD: {problem}"),
            None if disk.is_behind => "is being filled".into(),
            None if disk.is_voter => "votes".into(),
            None => "has no vote yet".into(),
        };
        table.add_row([node.address.name.clone(), disk.path.clone(), state]);
    }
    (!table.is_empty()).then_some(table)
}
