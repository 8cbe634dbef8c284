//! `loggos inspect`.

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::{anyhow, bail, ensure};
use bytesize::ByteSize;
use comfy_table::{Table, presets::NOTHING};
use loggos_storage::{Directory, Error, Finding, Inspection};

/// The damaged parts of one file that are named.
const NAMED: usize = 4;

pub(crate) fn run(dir: &Path) -> anyhow::Result<()> {
    let mut directory = Directory::open_existing(dir)?;
    ensure!(
        dir.read_dir()?.next().is_some(),
        "{} is empty: no node has stored anything there",
        dir.display()
    );
    let nodes = Vec::from_iter(
        dir.read_dir()?.flatten().map(|entry| entry.path()).filter(|it| it.join("identity").exists()),
    );
    if let Some(node) = nodes.iter().min().filter(|it| !dir.join("identity").exists() && !is_set_aside(it)) {
        bail!("{} is not a node's data directory, but holds some, such as {}", dir.display(), node.display());
    }
    let Inspection { files, replicas } =
        loggos_storage::inspect(&mut directory).map_err(|error| match error {
            Error::Io { .. } => anyhow!(error),
            _ => anyhow!(error).context("the node cannot start from these files"),
        })?;
    let (mut table, mut out) = (Table::new(), io::stdout());
    table.load_style(NOTHING).set_header(["file", "size", "contents"]);
    for finding @ Finding { name, size, .. } in &files {
        let size = size.map_or("-".into(), |size| ByteSize(size).to_string());
        table.add_row([name.escape_debug().to_string(), size, contents(finding)]);
    }
    // A reader that has seen enough counts as success, which must not hide the verdict.
    let mut printed = writeln!(out, "{}", table.trim_fmt());
    let names = |is_bad: fn(&&Finding) -> bool| {
        Vec::from_iter(files.iter().filter(|it| !it.is_history).filter(is_bad).map(|it| &*it.name)).join(", ")
    };
    let (unusable, flawed) = (names(|it| it.verdict.is_err()), names(|it| !it.flaws.is_empty()));
    ensure!(unusable.is_empty(), "the node cannot start from these files, because of {unusable}");
    for (group, loss) in replicas.iter().filter_map(|(group, durable)| Some((group, durable.loss()?))) {
        printed = printed
            .and(writeln!(out, "group {group} has lost {loss}, and needs a good copy from another node"));
    }
    ensure!(
        flawed.is_empty(),
        "there is damage in {flawed}. The node can start, and repairs what has a good copy"
    );
    Ok(printed?)
}

fn is_set_aside(folder: &Path) -> bool {
    folder.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"damaged-"))
}

fn contents(Finding { verdict, flaws, is_history, .. }: &Finding) -> String {
    let named = Vec::from_iter(flaws.iter().take(NAMED).map(ToString::to_string)).join("; ");
    let contents = match verdict {
        Ok(contents) if flaws.is_empty() => contents.clone(),
        Ok(_) if flaws.len() <= NAMED => format!("DAMAGED: {named}"),
        Ok(_) => format!("DAMAGED: {named}; and {} more", flaws.len() - NAMED),
        Err(Error::Damaged { reason, .. }) => format!("DAMAGED: {reason}"),
        Err(error) => format!("UNUSABLE: {error}"),
    };
    if *is_history { format!("history, {contents}") } else { contents }
}
