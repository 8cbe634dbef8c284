//! The map in format 1.

use rkyv::{Archive, Deserialize, Serialize};

use super::{Map, Site};
use crate::{ClusterId, Epoch, Member, Membership, NodeId, Version};

/// A [`Map`] without its `first_version`, as release 1 archives it. Its layout never changes.
#[derive(Archive, Serialize, Deserialize)]
pub struct MapV1 {
    cluster: ClusterId,
    lineage: ClusterId,
    epoch: Epoch,
    replicas: u32,
    sites: Vec<Site>,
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

conversions!(cluster lineage epoch replicas sites next_id removed window placement origins founders);
