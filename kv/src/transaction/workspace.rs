//! Runs a program's steps, and keeps what they would change. A group does that on its own pairs, and a
//! driver on what the groups have told it, so a step means the same in both.

use std::collections::BTreeMap;

use bytes::Bytes;
use loggos_core::Stamp;

use super::{Action, Expiry, Fault, Only, Output, Program, Step, Write};
use crate::{
    VALUE_BYTES, Version,
    number::{add_fraction, add_integer},
    value::{Held, StoredValue},
};

/// More than an output or a write takes on the wire, besides its key and value.
const ITEM_BYTES: usize = 24;
/// What a listed key counts as, besides its bytes.
pub(super) const LISTED_BYTES: usize = 8;
/// What the work of adding two fractions counts as.
const FRACTION_BYTES: usize = 1024;

/// The state before the first step.
pub(super) trait Base {
    fn get(&self, key: &[u8]) -> Option<Held<'_>>;
    /// The log's time and the last version, in the group of `key`.
    fn present(&self, key: &[u8]) -> (Stamp, Version);
    /// The time from which the lifetime of `key` counts. It is the same for all keys whose logs agree on the
    /// time, so that they go together.
    fn now(&self, key: &[u8]) -> Stamp;
    fn count(&self) -> u64;
    /// Shows `visit` the keys that start with `prefix`, in order, for as long as it returns true.
    fn visit_keys(&self, prefix: &[u8], visit: impl FnMut(&[u8]) -> bool);
}

/// What a program gave, and what it is to change.
pub(super) struct Effects {
    pub(super) outputs: Vec<Output>,
    pub(super) clears: bool,
    /// Each with the step that carries its value, if one does.
    pub(super) writes: Vec<(Write, Option<u32>)>,
}

pub(super) struct Workspace<B> {
    pub(super) base: B,
    is_cleared: bool,
    drafts: BTreeMap<Bytes, Option<Draft>>,
    /// Of all keys. Keeping it costs each write a lookup, so it is kept only once a step has asked for it.
    count: Option<u64>,
    room: usize,
}

struct Draft {
    value: Bytes,
    expiry: Option<Stamp>,
    step: Option<u32>,
}

/// Takes the steps. The conditions are the caller's to check.
pub(super) fn run(program: &Program, base: impl Base) -> Result<Effects, Fault> {
    let mut space = Workspace::new(base, program.allowance().ok_or(Fault::TooLarge)?);
    let outputs = space.take_all(&program.steps, program.is_lenient)?;
    Ok(space.finish(outputs).0)
}

impl<B: Base> Workspace<B> {
    /// One whose steps may read and compute `room` bytes.
    pub(super) fn new(base: B, room: usize) -> Self {
        Self { base, is_cleared: false, drafts: BTreeMap::new(), count: None, room }
    }

    pub(super) fn take_all(&mut self, steps: &[Step], is_lenient: bool) -> Result<Vec<Output>, Fault> {
        let (mut outputs, mut skipped) = (Vec::with_capacity(steps.len()), 0);
        for (index, step) in (0..).zip(steps) {
            let output = match step.1 {
                _ if skipped > 0 => {
                    skipped -= 1;
                    Output::Nothing
                }
                Action::SkipIf { is_present, steps } if self.get(&step.0).is_some() == is_present => {
                    skipped = steps;
                    Output::Done
                }
                _ => match self.take(index, step) {
                    Err(fault) if is_lenient && fault != Fault::TooLarge => Output::Failed(fault),
                    output => output?,
                },
            };
            self.spend(if matches!(output, Output::Nothing | Output::Done) { 1 } else { ITEM_BYTES })?;
            outputs.push(output);
        }
        Ok(outputs)
    }

    pub(super) fn finish(self, outputs: Vec<Output>) -> (Effects, B) {
        let writes = self.drafts.into_iter().map(|(key, draft)| match draft {
            Some(Draft { value, expiry, step }) => {
                (Write { key, value: Some(value), expiry: expiry.map(|at| at.0) }, step)
            }
            None => (Write { key, value: None, expiry: None }, None),
        });
        (Effects { outputs, clears: self.is_cleared, writes: writes.collect() }, self.base)
    }

    /// A step that fails changes nothing, unless it runs out of room, which ends the program.
    fn take(&mut self, index: u32, step @ Step(key, action): &Step) -> Result<Output, Fault> {
        let held = if step.is_blind() { None } else { self.get(key) };
        let stored = held.as_ref().map(Held::as_stored);
        let (value, old_expiry) = (stored.map(|held| held.value), stored.and_then(|held| held.expiry));
        Ok(match (action, stored) {
            (Action::Get, Some(held)) => {
                let (length, output) = (held.value.len(), found(held));
                self.spend(length).map(|()| output)?
            }
            (Action::Look, Some(held)) => found(StoredValue { value: &[], ..held }),
            (Action::Length, Some(held)) => Output::Number(held.value.len() as i64),
            (Action::Mark, _) => Output::Mark(self.base.present(key).1),
            (Action::Put(value, expiry), _) => {
                let expiry = self.resolve(key, *expiry, old_expiry);
                self.set(key, Some(Draft { value: value.clone(), expiry, step: Some(index) }))?
            }
            (Action::Delete, Some(_)) => self.set(key, None)?,
            (Action::Expire(expiry, only), Some(_)) => {
                let expiry = self.resolve(key, *expiry, old_expiry);
                if !only.allows(old_expiry, expiry) {
                    return Ok(Output::Nothing);
                }
                let draft = self.lift(key)?;
                self.set(key, Some(Draft { expiry, ..draft }))?
            }
            (Action::Increment(by), _) => {
                let sum = add_integer(value, *by)?;
                self.compute(key, sum.to_string(), old_expiry)?;
                Output::Number(sum)
            }
            (Action::IncrementFraction(by), _) => {
                let sum = add_fraction(value, by);
                self.spend(FRACTION_BYTES)?;
                self.compute(key, sum?, old_expiry)?;
                self.take(index, &Step(key.clone(), Action::Get))?
            }
            (Action::Splice { offset, bytes }, _) => self.splice(key, *offset, bytes)?,
            (Action::Rename(to), Some(_)) if to == key => Output::Done,
            (Action::Rename(to), Some(_)) => {
                let draft = self.lift(key)?;
                self.set(key, None)?;
                // It keeps what is left of its lifetime, though one of the two logs be ahead.
                let [here, there] = [key, to].map(|key| self.base.now(key));
                let expiry = draft.expiry.map(|at| at + there.since(here) - here.since(there));
                self.set(to, Some(Draft { expiry, ..draft }))?
            }
            (Action::Count, _) => Output::Number(self.count() as i64),
            (Action::List, _) => Output::Keys(self.list(key)?),
            (Action::Clear, _) => {
                (self.is_cleared, self.count) = (true, self.count.map(|_| 0));
                self.spend(self.drafts.len())?;
                self.drafts.values_mut().for_each(|draft| *draft = None);
                Output::Done
            }
            _ => Output::Nothing,
        })
    }

    fn count(&mut self) -> u64 {
        *self.count.get_or_insert_with(|| {
            let added = self.drafts.values().flatten().count() as u64;
            if self.is_cleared {
                return added;
            }
            let replaced = self.drafts.keys().filter(|key| self.base.get(key).is_some()).count() as u64;
            (self.base.count() + added).saturating_sub(replaced)
        })
    }

    /// What `key` holds after the steps so far.
    pub(super) fn get(&self, key: &[u8]) -> Option<Held<'_>> {
        match self.drafts.get(key) {
            Some(draft) => draft.as_ref().map(|it| Held {
                version: Version(0),
                expiry: it.expiry,
                value: it.value[..].into(),
            }),
            None => self.base.get(key).filter(|_| !self.is_cleared),
        }
    }

    /// A new expiry that has passed for the transaction has passed in every group, whatever its own time.
    fn resolve(&self, key: &[u8], expiry: Expiry, old: Option<Stamp>) -> Option<Stamp> {
        let now = self.base.now(key).0;
        match expiry {
            Expiry::Kept => old,
            new => new.end(now).map(|at| Stamp(if at <= now { 0 } else { at })),
        }
    }

    fn set(&mut self, key: &Bytes, draft: Option<Draft>) -> Result<Output, Fault> {
        let is_over = |at: Stamp| at <= self.base.present(key).0;
        let draft = draft.filter(|draft| !draft.expiry.is_some_and(is_over));
        if let Some(count) = self.count {
            self.count =
                Some((count + u64::from(draft.is_some())).saturating_sub(self.get(key).is_some().into()));
        }
        if self.drafts.insert(key.clone(), draft).is_none() {
            self.spend(key.len() + ITEM_BYTES)?;
        }
        Ok(Output::Done)
    }

    fn compute(&mut self, key: &Bytes, text: String, expiry: Option<Stamp>) -> Result<Output, Fault> {
        self.spend(text.len())?;
        self.set(key, Some(Draft { value: text.into(), expiry, step: None }))
    }

    /// What `key` holds, to be changed and set again. A draft is moved out, and only the base's is copied.
    fn lift(&mut self, key: &[u8]) -> Result<Draft, Fault> {
        if let Some(Some(draft)) = self.drafts.get_mut(key) {
            return Ok(Draft { value: std::mem::take(&mut draft.value), ..*draft });
        }
        let (value, expiry) =
            self.get(key).map(|held| (held.value.into_owned(), held.expiry)).unwrap_or_default();
        self.spend(value.len())?;
        Ok(Draft { value: value.into(), expiry, step: None })
    }

    fn splice(&mut self, key: &Bytes, offset: Option<u64>, bytes: &[u8]) -> Result<Output, Fault> {
        let length = self.get(key).map_or(0, |held| held.value.len());
        if bytes.is_empty() && offset.is_some() {
            return Ok(Output::Number(length as i64));
        }
        let end = offset.unwrap_or(length as u64).saturating_add(bytes.len() as u64);
        let end = Some(end).filter(|&end| end <= VALUE_BYTES as u64).ok_or(Fault::ValueTooLong)? as usize;
        let (old, new_length) = (self.lift(key)?, length.max(end));
        self.spend(new_length - if old.step.is_some() { 0 } else { length })?;
        let mut value = Vec::from(old.value);
        value.resize(new_length, 0);
        value[end - bytes.len()..end].copy_from_slice(bytes);
        self.set(key, Some(Draft { value: value.into(), expiry: old.expiry, step: None }))?;
        Ok(Output::Number(new_length as i64))
    }

    fn list(&mut self, prefix: &Bytes) -> Result<Vec<Bytes>, Fault> {
        // There can be a hundred thousand, so they share one buffer.
        let (mut buffer, mut places, mut room) = (Vec::new(), Vec::new(), Some(self.room));
        let mut take = |key: &[u8]| {
            room = room.and_then(|room| room.checked_sub(key.len() + LISTED_BYTES));
            if room.is_some() && self.drafts.get(key).is_none_or(Option::is_some) {
                places.push(buffer.len()..buffer.len() + key.len());
                buffer.extend_from_slice(key);
            }
            room.is_some()
        };
        let drafted = self.drafts.range(prefix.clone()..).map(|(key, _)| key);
        if drafted.take_while(|key| key.starts_with(prefix)).all(|key| take(key)) && !self.is_cleared {
            self.base.visit_keys(prefix, take);
        }
        self.room = room.ok_or(Fault::TooLarge)?;
        let buffer = Bytes::from(buffer);
        let mut keys = Vec::from_iter(places.into_iter().map(|place| buffer.slice(place)));
        keys.sort();
        keys.dedup();
        Ok(keys)
    }

    pub(super) fn spend(&mut self, bytes: usize) -> Result<(), Fault> {
        self.room = self.room.checked_sub(bytes).ok_or(Fault::TooLarge)?;
        Ok(())
    }
}

impl Only {
    fn allows(self, old: Option<Stamp>, new: Option<Stamp>) -> bool {
        let [old_end, new_end] = [old, new].map(|expiry| (expiry.is_none(), expiry));
        self.if_expires.is_none_or(|expires| expires == old.is_some())
            && self.if_later.is_none_or(|later| if later { new_end > old_end } else { new_end < old_end })
    }
}

fn found(StoredValue { version, expiry, value }: StoredValue<'_>) -> Output {
    Output::Found { value: Bytes::copy_from_slice(value), version, expiry: expiry.map(|at| at.0) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One key, in a group whose time is behind another's.
    struct Lagging;

    impl Base for Lagging {
        fn get(&self, _: &[u8]) -> Option<Held<'_>> {
            Some(StoredValue { version: Version(1), expiry: Some(Stamp(15)), value: b"1" }.into())
        }

        fn present(&self, _: &[u8]) -> (Stamp, Version) {
            (Stamp(10), Version(1))
        }

        fn now(&self, _: &[u8]) -> Stamp {
            Stamp(20)
        }

        fn count(&self) -> u64 {
            1
        }

        fn visit_keys(&self, _: &[u8], _: impl FnMut(&[u8]) -> bool) {}
    }

    #[test]
    fn a_new_expiry_that_has_passed_removes_the_key_in_a_group_that_lags() {
        for (action, left) in [
            (Action::Expire(Expiry::In(0), Only::default()), 0),
            (Action::Put("2".into(), Expiry::At(20)), 0),
            (Action::Expire(Expiry::In(1), Only::default()), 1),
            (Action::Increment(1), 1),
        ] {
            let program = Program::from_iter([Step("k".into(), action), Step("".into(), Action::Count)]);
            assert_eq!(run(&program, Lagging).unwrap().outputs[1], Output::Number(left), "{program:?}");
        }
    }
}
