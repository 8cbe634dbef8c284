//! The second version: a larger command, a new field in the state, and a new answer.

use std::collections::BTreeMap;

use loggos::{Archived, Context, Migrate, TypedMachine};
use rkyv::{Archive, Deserialize, Serialize};

use super::v1;

#[derive(Default, Archive, Serialize, Deserialize)]
pub struct Notes {
    texts: BTreeMap<String, String>,
    comments: BTreeMap<String, Vec<String>>,
}

#[derive(Archive, Serialize, Deserialize)]
pub enum Command {
    Write { title: String, text: String },
    Delete { title: String },
    Comment { title: String, author: String, text: String },
}

#[derive(Debug, PartialEq, Archive, Serialize, Deserialize)]
pub struct Note {
    pub text: String,
    pub comments: Vec<String>,
}

impl TypedMachine for Notes {
    const VERSION: u32 = 2;
    type Command = Command;
    type Reply = bool;
    type Query = String;
    type Answer = Option<Note>;

    fn execute(&mut self, _: &Context, command: &Archived<Command>) -> bool {
        match command {
            ArchivedCommand::Write { title, text } => {
                self.texts.insert(title.to_string(), text.to_string()).is_some()
            }
            ArchivedCommand::Delete { title } => {
                self.comments.remove(title.as_str());
                self.texts.remove(title.as_str()).is_some()
            }
            ArchivedCommand::Comment { title, author, text } => {
                let exists = self.texts.contains_key(title.as_str());
                if exists {
                    self.comments.entry(title.to_string()).or_default().push(format!("{author}: {text}"));
                }
                exists
            }
        }
    }

    fn answer(&self, title: &Archived<String>) -> Option<Note> {
        let text = self.texts.get(title.as_str())?.clone();
        Some(Note { text, comments: self.comments.get(title.as_str()).cloned().unwrap_or_default() })
    }
}

impl Migrate<v1::Notes> for Notes {
    fn migrate(old: v1::Notes) -> Self {
        Self { texts: old.0, comments: BTreeMap::new() }
    }

    fn upgrade_command(old: v1::Command) -> Command {
        match old {
            v1::Command::Write { title, text } => Command::Write { title, text },
            v1::Command::Delete { title } => Command::Delete { title },
        }
    }

    fn downgrade_reply(reply: bool) -> bool {
        reply
    }

    fn upgrade_query(title: String) -> String {
        title
    }

    fn downgrade_answer(answer: Option<Note>) -> Option<String> {
        answer.map(|note| note.text)
    }
}
