//! The store as bytes: a [`Head`], its leases and its versions. Each is a length (`u32`, little-endian) and protobuf.

use std::io::{self, BufReader, Cursor, Read};

use prost::Message;

use super::{
    Retention, Store,
    keyspace::Version,
    leases::{Lease, LeaseClock},
    wire::Cut,
};
use crate::proto::{KeyValue, Member};

/// What a snapshot starts with, so that a backup of another program is refused. The last byte is the format.
const MAGIC: &[u8; 8] = b"LGSETCD\x01";
/// No item is longer.
const ITEM_BYTES: u32 = 8 << 20;

#[derive(Message)]
struct Head {
    #[prost(int64, tag = 1)]
    revision: i64,
    #[prost(message, required, tag = 2)]
    retention: Retention,
    #[prost(message, required, tag = 3)]
    clock: LeaseClock,
    #[prost(message, repeated, tag = 4)]
    members: Vec<Member>,
    #[prost(int64, optional, tag = 5)]
    importing: Option<i64>,
    #[prost(uint64, tag = 6)]
    leases: u64,
    #[prost(uint64, tag = 7)]
    versions: u64,
}

#[derive(Message)]
struct StoredVersion {
    #[prost(message, required, tag = 1)]
    kv: KeyValue,
    #[prost(uint64, tag = 2)]
    change: u64,
}

/// Encodes items only as they are read.
struct Items<I>(I, Cursor<Vec<u8>>);

impl Store {
    pub(super) fn save(&self) -> impl Read + Send + use<> {
        let leases = Vec::from_iter(self.leases.from(i64::MIN));
        let versions = self.keys.versions(self.retention.first_kept);
        let head = Head {
            revision: self.revision(),
            retention: self.retention,
            clock: self.leases.clock,
            members: self.members.values().cloned().collect(),
            importing: self.importing,
            leases: leases.len() as u64,
            versions: versions.len() as u64,
        };
        let versions =
            versions.into_iter().map(|it| item(&StoredVersion { kv: it.kv.clone(), change: it.change }));
        let items = leases.into_iter().map(|lease| item(&lease)).chain(versions);
        Items(items, Cursor::new([&MAGIC[..], &item(&head)].concat()))
    }

    pub(super) fn load(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let (mut source, mut magic) = (BufReader::with_capacity(1 << 16, snapshot), [0; 8]);
        source.read_exact(&mut magic)?;
        if magic != *MAGIC {
            return Err(invalid("it is not a snapshot of this version of loggos-etcd"));
        }
        let head: Head = read_item(&mut source)?;
        *self = Self::new(self.changes.clone());
        (self.now, self.retention, self.importing) =
            (Cut::after(head.revision), head.retention, head.importing);
        self.members = head.members.into_iter().map(|member| (member.name.clone(), member)).collect();
        self.leases.clock = head.clock;
        for _ in 0..head.leases {
            self.leases.insert(read_item::<Lease>(&mut source)?);
        }
        for _ in 0..head.versions {
            let StoredVersion { kv, change } = read_item(&mut source)?;
            self.leases.reattach(
                &kv.key,
                self.keys.get(&kv.key, self.now).map_or(0, |old| old.lease),
                kv.lease,
            );
            match kv.mod_revision < self.retention.first_kept {
                true => _ = self.keys.insert(Version { kv, change }),
                false => self.keys.push(Version { kv, change }),
            }
        }
        self.changes.announce();
        Ok(())
    }
}

fn item(message: &impl Message) -> Vec<u8> {
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(4 + length);
    bytes.extend((length as u32).to_le_bytes());
    message.encode(&mut bytes).expect("a vector grows");
    bytes
}

fn read_item<M: Message + Default>(source: &mut impl Read) -> io::Result<M> {
    let mut length = [0; 4];
    source.read_exact(&mut length)?;
    let length = Some(u32::from_le_bytes(length)).filter(|&length| length <= ITEM_BYTES);
    let mut bytes = vec![0; length.ok_or_else(|| invalid("an item is too long"))? as usize];
    source.read_exact(&mut bytes)?;
    M::decode(&bytes[..]).map_err(|_| invalid("an item is malformed"))
}

fn invalid(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

impl<I: Iterator<Item = Vec<u8>>> Read for Items<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = self.1.read(buffer)?;
        while filled < buffer.len()
            && let Some(next) = self.0.next()
        {
            self.1 = Cursor::new(next);
            filled += self.1.read(&mut buffer[filled..])?;
        }
        Ok(filled)
    }
}
