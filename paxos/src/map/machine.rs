//! The state machine of the map's own group.

use std::{
    io::{self, Cursor, Read},
    sync::Arc,
};

use loggos_core::{Context, StateMachine};

use super::Map;

/// Keeps the latest map. A command is a map, made from one that was chosen before and so one epoch
/// later than that. Of two that were made from the same, the second is not later, and is dropped.
#[derive(Default)]
pub struct MapMachine(Option<Arc<Map>>);

impl MapMachine {
    /// The latest map that was chosen. The first of a generation never is.
    pub fn latest(&self) -> Option<&Arc<Map>> {
        self.0.as_ref()
    }
}

impl StateMachine for MapMachine {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        self.try_apply(context, command, reply).expect("a map is checked before it is proposed");
    }

    fn try_apply(&mut self, _: &Context, command: &[u8], _: &mut Vec<u8>) -> Result<(), String> {
        let map = Map::decode(command)?;
        if self.latest().is_none_or(|latest| map.epoch > latest.epoch) {
            self.0 = Some(map);
        }
        Ok(())
    }

    fn query(&self, _: &[u8], reply: &mut Vec<u8>) {
        reply.extend(self.latest().iter().flat_map(|map| map.encode()));
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.latest().map(|map| map.encode()).unwrap_or_default()))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let mut bytes = Vec::new();
        snapshot.read_to_end(&mut bytes)?;
        self.0 = (!bytes.is_empty()).then(|| Map::decode(&bytes)).transpose().map_err(io::Error::other)?;
        Ok(())
    }
}
