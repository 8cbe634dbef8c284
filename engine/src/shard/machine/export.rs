//! A snapshot that a backup reads, a piece at a time. Nothing of it is logged, and only one replica has it.

use std::time::Duration;

use loggos_core::{Bundle, Data, Instant, StateMachine};
use loggos_net::export::{ExportPoint, ExportReply, ExportRequest};
use loggos_paxos::delivery::Delivery;

use super::{chunks::ChunkReader, next_chunk};

/// At most one for each group.
#[derive(Default)]
pub(super) struct Exporter(Option<Box<Export>>);

struct Export {
    id: u128,
    point: ExportPoint,
    /// It is dropped with the last piece.
    image: Option<ChunkReader>,
    /// How many pieces have been read, and the last of them.
    pieces: u64,
    piece: Vec<u8>,
    asked: Instant,
}

impl Exporter {
    /// Answers the first of these checked queries.
    pub(super) fn answer(
        &mut self,
        queries: &Bundle,
        delivery: &mut Delivery<impl StateMachine>,
        piece_bytes: usize,
        now: Instant,
    ) -> Bundle {
        let request = queries.iter().next().and_then(|query| ExportRequest::decode(query).ok());
        let ExportRequest { id, index } = request.expect("a call is checked before it is admitted");
        if index == 0 && self.0.as_ref().is_none_or(|export| export.id != id) {
            self.0 = Some(Box::new(Export::new(id, delivery, piece_bytes, now)));
        }
        let reply = match self.0.as_mut().filter(|export| export.id == id) {
            Some(export) => export.read(index, now),
            None => ExportReply::Lost,
        };
        self.0.take_if(|_| matches!(reply, ExportReply::Failed(_)));
        Bundle::from_iter([reply.encode().expect("a reply can be archived")])
    }

    /// Drops a snapshot that has not been asked for within `patience`.
    pub(super) fn expire(&mut self, patience: Duration, now: Instant) {
        self.0.take_if(|export| now.since(export.asked) >= patience);
    }
}

impl Export {
    fn new(id: u128, delivery: &mut Delivery<impl StateMachine>, piece_bytes: usize, now: Instant) -> Self {
        let (slot, time, version) = (delivery.applied(), delivery.time(), delivery.version());
        let point =
            ExportPoint { slot, time, version: version.machine, layout: version.layout, token: now.0 };
        let image = Some(ChunkReader::new(delivery.machine_mut().snapshot(), delivery.group(), piece_bytes));
        Self { id, point, image, pieces: 0, piece: Vec::new(), asked: now }
    }

    fn read(&mut self, index: u64, now: Instant) -> ExportReply {
        self.asked = now;
        if index == self.pieces && self.image.is_some() {
            match next_chunk(&mut self.image) {
                Ok(piece) => (self.piece, self.pieces) = (piece, self.pieces + 1),
                Err(error) => return ExportReply::Failed(error.to_string()),
            }
        }
        if self.pieces.checked_sub(1) != Some(index) {
            return ExportReply::Lost;
        }
        ExportReply::Piece { point: self.point, bytes: self.piece.clone(), is_last: self.image.is_none() }
    }
}
