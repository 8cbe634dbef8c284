//! The commands on values.

use bytes::Bytes;
use loggos_kv::internal::{Action, Expiry, Only, Output, Step};

use super::{
    args::{integer, keyword, syntax_error, wrong_count},
    expiry::Unit,
};
use crate::{
    job::{Job, Planned, number, value},
    value::{OK, Value, error},
};

/// The options of `SET` and `GETEX`. Each may be repeated, but not beside its rivals.
#[derive(Default)]
struct Options<'a> {
    /// `NX` is false, and `XX` true.
    if_present: Option<bool>,
    gets: bool,
    /// The keyword, and its argument if it has one.
    expiry: Option<(String, &'a [u8])>,
}

impl<'a> Options<'a> {
    fn parse(mut words: &'a [Bytes], is_set: bool) -> Option<Self> {
        let mut options = Self::default();
        while let Some(word) = words.split_off_first().map(|word| keyword(word)) {
            let time = match (&*word, is_set) {
                ("nx" | "xx", true) if *options.if_present.get_or_insert(word == "xx") == (word == "xx") => {
                    continue;
                }
                ("get", true) => {
                    options.gets = true;
                    continue;
                }
                ("keepttl", true) | ("persist", false) => &[][..],
                ("ex" | "px" | "exat" | "pxat", _) => words.split_off_first()?,
                _ => return None,
            };
            if options.expiry.as_ref().is_some_and(|(earlier, _)| *earlier != word) {
                return None;
            }
            options.expiry = Some((word, time));
        }
        Some(options)
    }

    fn expiry(&self, name: &str) -> Result<Option<Expiry>, Value> {
        let resolve = |(word, time): &(String, &[u8])| match &**word {
            "keepttl" => Ok(Expiry::Kept),
            "persist" => Ok(Expiry::Never),
            unit => Unit::of(unit).positive(time, name),
        };
        self.expiry.as_ref().map(resolve).transpose()
    }
}

pub(super) fn set(name: &str, args: &[Bytes]) -> Planned {
    let options = Options::parse(&args[2..], true).ok_or_else(syntax_error)?;
    let put = Action::Put(args[1].clone(), options.expiry(name)?.unwrap_or(Expiry::Never));
    let guard = options.if_present.map(|is_present| Action::SkipIf { is_present: !is_present, steps: 1 });
    let actions = options.gets.then_some(Action::Get).into_iter().chain(guard).chain([put]);
    let steps = actions.map(|action| Step(args[0].clone(), action));
    Ok(match options.gets {
        true => Job::new(steps, |_, outputs| value(&outputs[0])),
        false => {
            Job::new(steps, |_, outputs| if outputs.last() == Some(&Output::Done) { OK } else { Value::Null })
        }
    })
}

pub(super) fn setex(name: &str, args: &[Bytes]) -> Planned {
    Ok(Job::on(&args[0], Action::Put(args[2].clone(), Unit::of(name).positive(&args[1], name)?), |_| OK))
}

pub(super) fn get(_: &str, args: &[Bytes]) -> Planned {
    Ok(Job::on(&args[0], Action::Get, value))
}

pub(super) fn getset(_: &str, args: &[Bytes]) -> Planned {
    Ok(get_and(&args[0], Some(Action::Put(args[1].clone(), Expiry::Never))))
}

pub(super) fn getdel(_: &str, args: &[Bytes]) -> Planned {
    Ok(get_and(&args[0], Some(Action::Delete)))
}

pub(super) fn getex(name: &str, args: &[Bytes]) -> Planned {
    let change = |expiry| {
        Action::Expire(expiry, Only { if_expires: (expiry == Expiry::Never).then_some(true), if_later: None })
    };
    Ok(match Options::parse(&args[1..], false).ok_or_else(syntax_error)?.expiry(name) {
        Ok(expiry) => get_and(&args[0], expiry.map(change)),
        // Redis looks at the time only once it has found the key.
        Err(refusal) => {
            Job::on(
                &args[0],
                Action::Look,
                |found| if *found == Output::Nothing { Value::Null } else { refusal },
            )
        }
    })
}

fn get_and(key: &Bytes, action: Option<Action>) -> Job {
    let steps = [Action::Get].into_iter().chain(action).map(|action| Step(key.clone(), action));
    Job::new(steps, |_, outputs| value(&outputs[0]))
}

pub(super) fn mget(_: &str, keys: &[Bytes]) -> Planned {
    let steps = keys.iter().map(|key| Step(key.clone(), Action::Get));
    Ok(Job::new(steps, |_, outputs| Value::Array(outputs.iter().map(value).collect())))
}

pub(super) fn mset(name: &str, args: &[Bytes]) -> Planned {
    Ok(Job::new(puts(name, args)?, |_, _| OK))
}

pub(super) fn msetnx(name: &str, args: &[Bytes]) -> Planned {
    let puts = puts(name, args)?;
    let guard =
        |(Step(key, _), steps): (&Step, u32)| Step(key.clone(), Action::SkipIf { is_present: true, steps });
    let guards = Vec::from_iter(puts.iter().zip((0..2 * puts.len() as u32).rev()).map(guard));
    Ok(Job::new(guards.into_iter().chain(puts), |_, outputs| (outputs.last() == Some(&Output::Done)).into()))
}

fn puts(name: &str, args: &[Bytes]) -> Result<Vec<Step>, Value> {
    let (pairs, []) = args.as_chunks() else { return Err(wrong_count(name)) };
    Ok(pairs
        .iter()
        .map(|[key, value]| Step(key.clone(), Action::Put(value.clone(), Expiry::Never)))
        .collect())
}

pub(super) fn increment(name: &str, args: &[Bytes]) -> Planned {
    let by = args.get(1).map_or(Ok(1), |by| integer(by))?;
    let by = if name.starts_with("decr") { by.checked_neg() } else { Some(by) };
    Ok(Job::on(&args[0], Action::Increment(by.ok_or_else(|| error("decrement would overflow"))?), number))
}

pub(super) fn incrbyfloat(_: &str, args: &[Bytes]) -> Planned {
    Ok(Job::on(&args[0], Action::IncrementFraction(args[1].clone()), value))
}

pub(super) fn append(_: &str, args: &[Bytes]) -> Planned {
    Ok(Job::on(&args[0], Action::Splice { offset: None, bytes: args[1].clone() }, number))
}

pub(super) fn setrange(_: &str, args: &[Bytes]) -> Planned {
    let offset = u64::try_from(integer(&args[1])?).map_err(|_| error("offset is out of range"))?;
    Ok(Job::on(&args[0], Action::Splice { offset: Some(offset), bytes: args[2].clone() }, number))
}

pub(super) fn strlen(_: &str, args: &[Bytes]) -> Planned {
    Ok(Job::on(&args[0], Action::Length, number))
}

pub(super) fn getrange(_: &str, args: &[Bytes]) -> Planned {
    let (first, last) = (integer(&args[1])?, integer(&args[2])?);
    Ok(Job::on(&args[0], Action::Get, move |found| {
        let Output::Found { value, .. } = found else { return "".into() };
        let place = |index: i64| if index < 0 { value.len() as i64 + index } else { index }.max(0) as usize;
        let range = place(first)..value.len().min(place(last) + 1);
        if range.is_empty() || (last < first && first < 0) {
            "".into()
        } else {
            Value::Bulk(value.slice(range))
        }
    }))
}
