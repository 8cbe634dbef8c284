//! The file that says whose directory this is.

use bytes::BufMut;
use loggos_paxos::{
    Incarnation, Mode,
    founding::{Charter, Stage, Terms},
};

use crate::{
    Disk, Error, NewFile, Request,
    codec::{self, Malformed, Reader, put_bytes, put_list},
    disk::{self, damaged},
    names::{self, IDENTITY as NAME, Kind},
};

const MAGIC: &[u8; 8] = b"LOGGOSID";

/// Who a node is, and which cluster it belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Its name.
    pub name: String,
    /// Drawn when the directory was new. Every other file carries it, and so belongs with this one.
    pub incarnation: Incarnation,
    /// The number of shards, each with a log of its own.
    pub shards: u16,
    /// What the cluster was started with.
    pub terms: Terms,
    /// How far founding has come.
    pub stage: Stage,
}

impl Identity {
    /// The identity on `disk`, which must have the name and terms of `fresh`.
    /// On a blank disk, `fresh` is stored and returned.
    pub fn open(disk: &mut dyn Disk, fresh: Self) -> Result<Self, Error> {
        let Some(found) = Self::read(disk)? else {
            if disk::list(disk)?
                .iter()
                .any(|(name, _)| names::kind(name).is_some_and(|kind| kind != Kind::Draft))
            {
                return Err(damaged(disk, NAME, "it is missing, though other files are there"));
            }
            Request::store(fresh.file()).perform(disk)?;
            return Ok(fresh);
        };
        let difference = if found.name == fresh.name {
            fresh.terms.difference(&found.terms)
        } else {
            Some(format!("expected node {}, found node {}", fresh.name, found.name.escape_debug()))
        };
        difference.map_or(Ok(()), |difference| Err(Error::Foreign { path: disk.path(NAME), difference }))?;
        // Before anything is written, since the litter may be what fills the disk.
        found.sweep(disk).map(|()| found)
    }

    pub(crate) fn read(disk: &mut dyn Disk) -> Result<Option<Self>, Error> {
        let contents = disk::read(disk, NAME, usize::MAX)?;
        contents.map(|contents| codec::unwrap(disk, NAME, MAGIC, &contents, Self::decode)).transpose()
    }

    /// Removes what a crash can leave behind: drafts, and the emptied logs of shards that are no more.
    pub fn sweep(&self, disk: &mut dyn Disk) -> Result<(), Error> {
        let is_litter = |name: &String| match names::kind(name) {
            Some(Kind::Manifest(shard) | Kind::Segment(shard, _)) => shard >= self.shards,
            kind => kind == Some(Kind::Draft),
        };
        let litter = disk::list(disk)?.into_iter().map(|(name, _)| name).filter(is_litter).collect();
        Request::Files(Vec::new(), litter).perform(disk)
    }

    /// Fails if `disk` was ever used in forced-log mode. For a winter node, which would ignore its data.
    pub fn expect_none(disk: &mut dyn Disk) -> Result<(), Error> {
        let difference = format!("expected mode {}, found mode {}", Mode::Winter, Mode::ForcedLog);
        disk::read(disk, NAME, 0)?
            .map_or(Ok(()), |_| Err(Error::Foreign { path: disk.path(NAME), difference }))
    }

    /// The file that stores it.
    pub fn file(&self) -> NewFile {
        let mut body = Vec::new();
        put_bytes(&mut body, self.name.as_bytes());
        body.put_u64_le(self.incarnation.0);
        body.put_u16_le(self.shards);
        body.put_u8(match self.terms.mode {
            Mode::ForcedLog => 0,
            Mode::Winter => 1,
        });
        body.put_u32_le(self.terms.groups);
        put_list(&mut body, &self.terms.names, |body, name| put_bytes(body, name.as_bytes()));
        let (stage, round, charter) = match &self.stage {
            Stage::Blank => (0, 0, &[][..]),
            Stage::Agreed(round, charter) => (1, *round, &charter.0[..]),
            Stage::Founded(charter) => (2, 0, &charter.0[..]),
        };
        body.put_u8(stage);
        body.put_u64_le(round);
        put_list(&mut body, charter, |body, incarnation| body.put_u64_le(incarnation.0));
        codec::wrap(NAME.into(), MAGIC, &body)
    }

    fn decode(body: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (name, incarnation, shards) = (body.text()?, Incarnation(body.u64()?), body.u16()?);
        let mode = match body.u8()? {
            0 => Mode::ForcedLog,
            1 => Mode::Winter,
            _ => return Err(Malformed("its mode is unknown")),
        };
        let terms = Terms { mode, groups: body.u32()?, names: body.list(Reader::text)? };
        let stage = match (body.u8()?, body.u64()?, Charter(body.list(|body| body.u64().map(Incarnation))?)) {
            (0, ..) => Stage::Blank,
            (1, round, charter) => Stage::Agreed(round, charter),
            (2, _, charter) => Stage::Founded(charter),
            _ => return Err(Malformed("its founding stage is unknown")),
        };
        if shards == 0 || !stage.fits(terms.names.len()) {
            return Err(Malformed("its fields contradict each other"));
        }
        Ok(Self { name, incarnation, shards, terms, stage })
    }
}
