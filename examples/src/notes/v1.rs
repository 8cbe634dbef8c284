//! The first version. It stays in the program, and never changes.

use std::collections::BTreeMap;

use loggos::{Archived, Context, TypedMachine};
use rkyv::{Archive, Deserialize, Serialize};

/// Texts, by their titles.
#[derive(Default, Archive, Serialize, Deserialize)]
pub struct Notes(pub BTreeMap<String, String>);

/// The reply says whether there was a note of that title.
#[derive(Archive, Serialize, Deserialize)]
pub enum Command {
    Write { title: String, text: String },
    Delete { title: String },
}

impl TypedMachine for Notes {
    type Command = Command;
    type Reply = bool;
    type Query = String;
    type Answer = Option<String>;

    fn execute(&mut self, _: &Context, command: &Archived<Command>) -> bool {
        match command {
            ArchivedCommand::Write { title, text } => {
                self.0.insert(title.to_string(), text.to_string()).is_some()
            }
            ArchivedCommand::Delete { title } => self.0.remove(title.as_str()).is_some(),
        }
    }

    fn answer(&self, title: &Archived<String>) -> Option<String> {
        self.0.get(title.as_str()).cloned()
    }
}
