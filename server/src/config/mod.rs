//! `serve`'s settings from the environment and from a file. Both are other ways to give its flags, so there
//! is one list of settings, with one parser for each.

mod text;

use std::{
    collections::BTreeMap,
    error::Error,
    ffi::OsString,
    net::{SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
};

use clap::{Arg, Args, Command, FromArgMatches, ValueHint, parser::ValueSource};
use toml::{Spanned, Value};

use crate::{NodeFlags, StoreKind, exit::Usage};

const CONFIG: &str = "config";
/// How alike a known word must be, to be offered for an unknown one.
const LIKELY: f64 = 0.7;

/// Lets `LOGGOS_SOME_FLAG` stand for `--some-flag`.
pub(crate) fn with_variable(flag: Arg) -> Arg {
    let name = format!("LOGGOS_{}", flag.get_id().as_str().to_uppercase());
    if flag.is_hide_set() { flag } else { flag.env(name) }
}

/// The address that a flag's `HOST:PORT` stands for.
pub(crate) fn resolve(flag: &str, text: &str) -> anyhow::Result<SocketAddr> {
    let found = text.to_socket_addrs().map_err(|error| match error.kind() {
        std::io::ErrorKind::InvalidInput => Usage(format!("{flag} {text}: {error}")).into(),
        // It is no mistake in the flag, since at boot a name may not resolve yet.
        _ => anyhow::anyhow!("{flag} {text}: the name does not resolve: {error}"),
    })?;
    loggos::NodeAddress::pick(found).ok_or_else(|| anyhow::anyhow!("{flag} {text}: the name has no address"))
}

/// Adds to a command line what its configuration file says, and neither it nor the environment does.
pub(crate) fn complete(cli: Command, mut args: Vec<OsString>) -> Result<Vec<OsString>, Usage> {
    // Whatever is wrong with the line itself is left for its real parsing.
    let given = cli.clone().ignore_errors(true).try_get_matches_from(&args).ok();
    let Some((given, serve)) =
        given.as_ref().and_then(|given| given.subcommand_matches("serve")).zip(cli.find_subcommand("serve"))
    else {
        return Ok(args);
    };
    let Some(path) = given.get_one::<PathBuf>(CONFIG) else { return Ok(args) };
    let text = text::read(path).map_err(|why| Usage(format!("{}: {why}", path.display())))?;
    let settings = parse(&text, serve, path.parent().unwrap_or(Path::new(""))).map_err(|(offset, why)| {
        let line = text::line_at(text.as_bytes(), offset);
        Usage(format!("{}, line {line}: {why}", path.display()))
    })?;
    let is_unset = |flag: &Arg| {
        given.value_source(flag.get_id().as_str()).is_none_or(|it| it == ValueSource::DefaultValue)
    };
    args.extend(
        settings
            .into_iter()
            .filter(|(flag, _)| is_unset(flag))
            .filter_map(|(_, word)| word)
            .map(OsString::from),
    );
    Ok(args)
}

/// A flag, and what to put on the command line for it.
type Setting<'a> = (&'a Arg, Option<String>);

/// An error comes with the offset of its place.
fn parse<'a>(text: &str, serve: &'a Command, folder: &Path) -> Result<Vec<Setting<'a>>, (usize, String)> {
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start.min(text.len()));
        (offset, text::explain(error.message(), text, offset))
    })?;
    let mut entries = Vec::from_iter(table);
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut settings = Vec::<Setting>::new();
    for (key, value) in entries {
        let at_key = |why| (key.span().start, why);
        let flag = find(serve, key.get_ref(), &value).map_err(at_key)?;
        if settings.iter().any(|(other, _)| *other == flag) {
            return Err(at_key(format!("{} is set twice", name(flag))));
        }
        settings.push((
            flag,
            word(flag, &value, folder).map_err(|why| at_key(format!("{}: {why}", name(flag))))?,
        ));
    }
    Ok(settings)
}

fn name(flag: &Arg) -> &str {
    flag.get_long().unwrap_or_default()
}

fn find<'a>(serve: &'a Command, key: &str, value: &Value) -> Result<&'a Arg, String> {
    let flags = || serve.get_arguments().filter(|flag| !flag.is_hide_set() && flag.get_id() != CONFIG);
    let spelled = key.replace('_', "-");
    flags().find(|flag| name(flag) == spelled).ok_or_else(|| {
        let advice = match likeliest(&spelled, flags().map(name)) {
            Some(known) if known == "cluster" || !value.is_table() => format!("Did you mean {known}?"),
            _ if value.is_table() => "All keys stand at the top, and only [cluster] is a section".into(),
            _ => "The keys are the flags of `loggos serve --help`".into(),
        };
        format!("unknown key {key:?}. {advice}")
    })
}

/// Checks a value as the flag would, and returns the argument that says the same.
fn word(flag: &Arg, value: &Value, folder: &Path) -> Result<Option<String>, String> {
    if !flag.get_action().takes_values() {
        let is_set = value.as_bool().ok_or("expected true or false, without quotes")?;
        return Ok(is_set.then(|| format!("--{}", name(flag))));
    }
    let is_list = flag.get_value_delimiter().is_some() || name(flag) == "cluster";
    let mut items = match value {
        Value::Array(items) if is_list => items.iter().map(scalar).collect::<Result<_, _>>()?,
        Value::Table(nodes) if name(flag) == "cluster" => nodes.iter().map(node).collect::<Result<_, _>>()?,
        _ if is_list => scalar(value)?.split(',').map(|item| item.trim().into()).collect(),
        _ => vec![scalar(value)?],
    };
    if flag.get_value_hint() == ValueHint::AnyPath {
        items = items.iter().map(|item| folder.join(item).display().to_string()).collect();
    }
    match &items[..] {
        [] if name(flag) != "cluster" => return Ok(None),
        _ if is_list && items.iter().any(|item| item.contains(',')) => {
            return Err("an item has a comma".into());
        }
        _ => {}
    }
    check(flag, &items.join(",")).map(Some)
}

fn scalar(value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) if text.is_empty() => Err("the value is empty".into()),
        Value::String(text) if text.contains(char::is_control) => {
            Err(format!("{text:?} has a control character. For a backslash, use single quotes"))
        }
        Value::String(text) => Ok(text.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(number.to_string()),
        Value::Boolean(is_on) => Ok(if *is_on { "on" } else { "off" }.into()),
        other => Err(format!("expected one value, found this {}", other.type_str())),
    }
}

fn node((name, address): (&String, &Value)) -> Result<String, String> {
    let address = address.as_str().filter(|address| address.contains(':')).ok_or_else(|| {
        format!(
            "{name:?} is not given HOST:PORT. All that follows [cluster] is a node, so put that section last"
        )
    })?;
    Ok(format!("{name}={address}"))
}

fn check(flag: &Arg, value: &str) -> Result<String, String> {
    let word = format!("--{}={value}", name(flag));
    let alone = Arg::new("it").long(name(flag).to_owned()).value_parser(flag.get_value_parser().clone());
    if let Err(error) = Command::new("").arg(alone).try_get_matches_from(["", &word]) {
        let listed = Vec::from_iter(flag.get_possible_values().iter().map(|it| it.get_name().to_owned()));
        let why =
            error.source().map_or_else(|| format!("expected {}", listed.join(" or ")), |why| why.to_string());
        let unit = flag.get_value_names().and_then(<[_]>::first).map(|name| name.as_str());
        let advice = match (unit, why.strip_prefix("expected ")) {
            (Some("SIZE"), _) => Some(". Write a size like \"4 GiB\"".into()),
            (Some("DURATION"), _) => Some(". Write a duration like \"500ms\" or \"2s\"".into()),
            (_, Some(choices)) => {
                let choices = choices.split([',', ' ']).filter(|word| !["", "or"].contains(word));
                likeliest(value, choices).map(|choice| format!(". Did you mean {choice:?}?"))
            }
            _ => None,
        };
        return Err(format!("{value:?} will not do: {why}{}", advice.unwrap_or_default()));
    }
    let tuning = NodeFlags::augment_args(Command::new("")).try_get_matches_from(["", &word]);
    // The key is checked alone here, so `cache` cannot know which store another has picked.
    let check = |flags| NodeFlags { store: StoreKind::Disk, ..flags }.check();
    match tuning.and_then(|matches| NodeFlags::from_arg_matches(&matches)).map(check) {
        Ok(Err(error)) => Err(error.to_string()),
        _ => Ok(word),
    }
}

fn likeliest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    // Such as data-dir for dir.
    let is_part = |known: &str| word.split('-').any(|part| part == known);
    let likeness = |known| strsim::jaro(&word, known).max(if is_part(known) { 0.8 } else { 0.0 });
    let scored = known.map(|known| (likeness(known), known)).filter(|&(score, _)| score >= LIKELY);
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, known)| known)
}

#[cfg(test)]
mod tests;
