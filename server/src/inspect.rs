//! `loggos inspect`.

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::ensure;
use bytesize::ByteSize;
use comfy_table::{Table, presets::NOTHING};
use loggos_storage::{Directory, Error, Finding};

pub(crate) fn run(dir: &Path) -> anyhow::Result<()> {
    let report = loggos_storage::inspect(&mut Directory::open_existing(dir)?)?;
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(["file", "size", "contents"]);
    for Finding { name, size, verdict, .. } in &report {
        let contents = match verdict {
            Ok(contents) => contents.clone(),
            Err(Error::Damaged { reason, .. }) => format!("DAMAGED: {reason}"),
            Err(error) => format!("UNUSABLE: {error}"),
        };
        table.add_row([
            name.escape_debug().to_string(),
            size.map_or("-".into(), |size| ByteSize(size).to_string()),
            contents,
        ]);
    }
    writeln!(io::stdout(), "{}", table.trim_fmt())?;
    let bad = Vec::from_iter(
        report.iter().filter(|finding| finding.verdict.is_err()).map(|finding| &*finding.name),
    );
    ensure!(bad.is_empty(), "the node cannot start, because of {}", bad.join(", "));
    Ok(())
}
