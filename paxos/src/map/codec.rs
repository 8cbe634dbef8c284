//! The bytes of a map, in formats 1 and 2.

use std::sync::Arc;

use loggos_core::{ClusterId, Data, NodeId, Version};
use rkyv::{Archive, Deserialize, Serialize};

use super::{Map, NodeEntry, Profile};
use crate::{Epoch, Member, Membership};

/// Follows the archive of a map in format 2. An archive's length is a multiple of 16, so format 1 cannot be
/// taken for that.
const FORMAT_2: [u8; 4] = 2u32.to_le_bytes();

impl Map {
    /// Its bytes in its [format](Self::format), for the log and the disk.
    pub fn encode(&self) -> Vec<u8> {
        let bytes = match self.format() {
            1 => MapV1::from(self.clone()).encode().map(|archive| archive.into_vec()),
            _ => Data::encode(self).map(|archive| [&archive[..], &FORMAT_2].concat()),
        };
        bytes.expect("a map can be archived in memory")
    }

    /// Undoes [`encode`](Self::encode), and [checks](Self::check) the map.
    pub fn decode(bytes: &[u8]) -> Result<Arc<Self>, &'static str> {
        let map = match bytes.strip_suffix(&FORMAT_2).filter(|archive| archive.len().is_multiple_of(16)) {
            Some(archive) => <Self as Data>::decode(archive),
            None => MapV1::decode(bytes).map(Self::from),
        };
        let map = map.map_err(|_| "the map is malformed")?;
        map.check().map(|()| Arc::new(map))
    }
}

/// What release 1 knows of a [`Map`], as it archives that. Its layout never changes.
#[derive(Archive, Serialize, Deserialize)]
pub struct MapV1 {
    cluster: ClusterId,
    lineage: ClusterId,
    epoch: Epoch,
    replicas: u32,
    nodes: Vec<NodeEntryV1>,
    next_id: NodeId,
    removed: Vec<String>,
    window: u32,
    placement: Vec<Vec<NodeId>>,
    origins: Vec<Membership>,
    founders: Vec<Member>,
}

#[derive(Archive, Serialize, Deserialize)]
struct NodeEntryV1 {
    id: NodeId,
    name: String,
    host: String,
    port: u16,
    is_leaving: bool,
}

impl From<Map> for MapV1 {
    fn from(map: Map) -> Self {
        let Map { cluster, lineage, epoch, replicas, next_id, removed, window, placement, founders, .. } =
            map;
        let entry = |NodeEntry { id, name, host, port, is_leaving, .. }| NodeEntryV1 {
            id,
            name,
            host,
            port,
            is_leaving,
        };
        let (nodes, origins) = (map.nodes.into_iter().map(entry).collect(), map.origins);
        Self {
            cluster,
            lineage,
            epoch,
            replicas,
            nodes,
            next_id,
            removed,
            window,
            placement,
            origins,
            founders,
        }
    }
}

impl From<MapV1> for Map {
    fn from(map: MapV1) -> Self {
        let MapV1 {
            cluster,
            lineage,
            epoch,
            replicas,
            next_id,
            removed,
            window,
            placement,
            origins,
            founders,
            ..
        } = map;
        let entry = |NodeEntryV1 { id, name, host, port, is_leaving }| NodeEntry {
            id,
            name,
            host,
            port,
            is_leaving,
            profile: Profile::default(),
        };
        let groups = placement.len().saturating_sub(1) as u32;
        Self {
            cluster,
            lineage,
            first_version: Version::FIRST,
            epoch,
            replicas,
            nodes: map.nodes.into_iter().map(entry).collect(),
            leader_zone: None,
            next_id,
            removed,
            window,
            first_groups: groups,
            awaited: Vec::new(),
            is_splitting: false,
            placement,
            origins,
            founders,
        }
    }
}
