//! A configuration file as text, however an editor has saved it.

use std::{fs::File, io::Read, path::Path};

const FILE_BYTES: u64 = 1 << 20;

pub(super) fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot be read: {error}"))? as u64 > FILE_BYTES {
        return Err("is over the limit of 1 MiB".into());
    }
    decode(&bytes)
}

/// UTF-8 or UTF-16, with or without a byte-order mark, and with any kind of line end.
pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("is not UTF-8 or UTF-16: save it as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| {
            let line = line_at(bytes, error.valid_up_to());
            format!("line {line} is not UTF-8: save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The number of the line that has the byte at `offset`.
pub(super) fn line_at(bytes: &[u8], offset: usize) -> usize {
    bytes[..offset].iter().filter(|&&byte| byte == b'\n').count() + 1
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    let text = String::from_utf16(&Vec::from_iter(units.iter().copied().map(unit))).ok();
    text.filter(|_| rest.is_empty()).ok_or("starts as UTF-16, but is not: save it as UTF-8".into())
}

/// The parser's complaint, and what the line at `offset` suggests was meant.
pub(super) fn explain(complaint: &str, text: &str, offset: usize) -> String {
    let start = text.as_bytes()[..offset].iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
    let line = text[start..].lines().next().unwrap_or_default();
    let value = line.split_once('=').map(|(_, value)| value.split('#').next().unwrap_or_default().trim());
    let advice = match value {
        _ if complaint.contains("duplicate") => String::new(),
        _ if line.contains(['“', '”', '‘', '’']) => ". Use straight quotes".into(),
        _ if line.contains('\u{a0}') => ". The line has a no-break space".into(),
        Some(value) if value.starts_with('"') && value.contains('\\') => {
            ". For a backslash, use single quotes".into()
        }
        Some(value) if value.starts_with(|first| !"\"'[{".contains(first)) => {
            format!(". Did you mean {value:?}, in quotes?")
        }
        None if line.contains(':') => ". Write key = value".into(),
        _ => String::new(),
    };
    format!("{}{advice}", complaint.trim().replace('\n', ": "))
}
