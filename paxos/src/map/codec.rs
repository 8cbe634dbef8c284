//! The bytes of a map, in formats 1 and 2.

use std::sync::Arc;

use loggos_core::{ClusterId, Data, NodeId, Version};
use rkyv::{Archive, Deserialize, Serialize};

use super::{Map, NodeEntry};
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

/// A [`Map`] without its `first_version`, as release 1 archives it. Its layout never changes.
#[derive(Archive, Serialize, Deserialize)]
pub struct MapV1 {
    cluster: ClusterId,
    lineage: ClusterId,
    epoch: Epoch,
    replicas: u32,
    nodes: Vec<NodeEntry>,
    next_id: NodeId,
    removed: Vec<String>,
    window: u32,
    placement: Vec<Vec<NodeId>>,
    origins: Vec<Membership>,
    founders: Vec<Member>,
}

macro_rules! conversions {
    ($($field:ident)*) => {
        impl From<Map> for MapV1 {
            fn from(Map { $($field,)* first_version: _ }: Map) -> Self {
                Self { $($field),* }
            }
        }

        impl From<MapV1> for Map {
            fn from(MapV1 { $($field),* }: MapV1) -> Self {
                Self { $($field,)* first_version: Version::FIRST }
            }
        }
    };
}

conversions!(cluster lineage epoch replicas nodes next_id removed window placement origins founders);
