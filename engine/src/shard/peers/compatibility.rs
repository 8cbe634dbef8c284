//! Whether the node that says hello may have a link with this one.
//!
//! The checks of versions are not needed for safety. A replica stops before any slot that it cannot run,
//! whoever let it in.

use loggos_core::{
    Routing, Support, Version,
    limits::{NAME_BYTES, NODES},
};
use loggos_net::{Role, wire::Hello};
use loggos_paxos::map::check_zone;
use loggos_storage::Identity;

use crate::shard::identity::{LocalNode, Objection};

/// Checks a hello that came under a certificate with this `role`, when the groups have `reached` a version.
/// `peer_links` says whether the back end has a use for such links.
pub(crate) fn check_hello(
    hello: &Hello,
    role: &Role,
    node: &LocalNode,
    reached: Version,
    peer_links: Result<(), &str>,
) -> Result<(), Objection> {
    check_settings(hello, role, node.identity())?;
    peer_links.map_err(String::from)?;
    check_sound(hello, node.name())?;
    check_versions(hello, node, reached)
}

fn check_settings(
    Hello { name, settings, stage, standing, .. }: &Hello,
    role: &Role,
    identity: &Identity,
) -> Result<(), String> {
    if settings.names.len() > NODES || settings.names.iter().chain([name]).any(|name| name.len() > NAME_BYTES)
    {
        return Err("the names in its hello are too many or too long".into());
    }
    let shown = name.escape_debug();
    if *role != Role::Node(name.clone()) {
        return Err(format!("expected the certificate of node {shown}, found that of {role}"));
    }
    // If the other end has a later map, the groups may have been split since. That map will tell.
    let may_be_behind = standing.map(|it| it.map) > identity.map.as_ref().map(|map| map.epoch);
    let fewer = Routing::new(settings.groups.min(identity.settings.groups).max(1));
    let has_had = |groups| match may_be_behind {
        true => fewer.doublings().any(|doubling| doubling == groups),
        false => identity.routing().has_had(groups),
    };
    match identity.settings.difference(settings, identity.stage.is_founding() && stage.is_founding(), has_had)
    {
        Some(difference) => Err(format!("{} and {shown} differ: {difference}", identity.name)),
        None => Ok(()),
    }
}

fn check_sound(hello: &Hello, own_name: &str) -> Result<(), String> {
    let (Hello { shard, shards, settings, stage, standing, support, .. }, shown) =
        (hello, hello.name.escape_debug());
    if hello.name == own_name {
        return Err(format!("expected a peer of {own_name}, found {shown}"));
    }
    let is_sound = shard < shards
        && hello.sharding().is_sound()
        && stage.fits(settings.names.len())
        && support.is_sound();
    hello.profile.zone.as_deref().map_or(Ok(()), check_zone)?;
    if !is_sound || standing.is_some() != stage.founded().is_some() {
        return Err(format!("the hello of {shown} contradicts itself"));
    }
    Ok(())
}

/// Refuses a peer that cannot work at the same version as this node. If this node is the one that its cluster
/// has left behind, it must stop.
fn check_versions(hello: &Hello, node: &LocalNode, reached: Version) -> Result<(), Objection> {
    let (stage, ours, theirs) = (&node.identity().stage, node.support(), &hello.support);
    if stage.founded().zip(hello.stage.founded()).is_some_and(|(own, its)| own != its) {
        // Its versions are another cluster's. The link serves at most to tell one of the two of a recovery.
        return Ok(());
    }
    ours.check_reached(hello.reached).map_err(|mismatch| node.incompatible(&mismatch))?;
    let is_founding = stage.is_founding() && hello.stage.is_founding();
    // A leader of release 1 would give it a vote. A cluster that has one is at version 1.
    if node.profile().is_read_only && theirs.cluster == Version::FIRST.cluster {
        return Err(format!(
            "{} is read-only, which needs an upgraded cluster, and {} runs release 1",
            node.name(),
            hello.name
        )
        .into());
    }
    let version = if is_founding { ours.newest_with([theirs]) } else { reached.join(hello.reached) };
    // Cluster version 1 records no layout, so the two programs are compared with each other.
    let version = version.join(Version { layout: ours.layout(version.machine), ..version });
    let check = if is_founding { Support::check } else { Support::check_reached };
    for (name, support) in [(&*hello.name, theirs), (node.name(), ours)] {
        check(support, version).map_err(|mismatch| format!("{name} {mismatch}"))?;
    }
    Ok(())
}
