//! `LCS`: the longest common subsequence of two values.

use bytes::Bytes;

use super::args::{integer, keyword, syntax_error};
use crate::{
    computation::{Computation, bytes_of},
    limits::LCS_CELLS,
    value::{Value, error},
};

#[derive(Default)]
struct Options {
    wants_length: bool,
    wants_places: bool,
    /// Whether each match is given with its length.
    wants_lengths: bool,
    /// The shortest match that is given.
    least: i64,
}

pub(super) fn lcs(_: &str, args: &[Bytes]) -> Result<Computation, Value> {
    let (mut options, mut words) = (Options::default(), &args[2..]);
    while let Some(word) = words.split_off_first() {
        match &*keyword(word) {
            "len" => options.wants_length = true,
            "idx" => options.wants_places = true,
            "withmatchlen" => options.wants_lengths = true,
            "minmatchlen" => options.least = integer(words.split_off_first().ok_or_else(syntax_error)?)?,
            _ => return Err(syntax_error()),
        }
    }
    if options.wants_length && options.wants_places {
        return Err(error("If you want both the length and indexes, please just use IDX."));
    }
    Ok(Computation::new(&args[..2], move |held, _| {
        (Vec::new(), options.reply(bytes_of(&held[0]), bytes_of(&held[1])))
    }))
}

impl Options {
    fn reply(&self, a: &[u8], b: &[u8]) -> Value {
        if a.len() * b.len() > LCS_CELLS {
            return error(format!("the lengths of the two values multiply to more than {LCS_CELLS}"));
        }
        let (pairs, number) = (common(a, b), |number: usize| Value::Integer(number as i64));
        if self.wants_length {
            return number(pairs.len());
        }
        if !self.wants_places {
            return Value::Bulk(pairs.iter().rev().map(|pair| a[pair[0]]).collect());
        }
        let matches = pairs.chunk_by(|later, earlier| *later == earlier.map(|place| place + 1));
        let describe = |run: &[[usize; 2]]| {
            let ranges = run[0].map(|last| Value::Array(vec![number(last + 1 - run.len()), number(last)]));
            Value::Array(ranges.into_iter().chain(self.wants_lengths.then(|| number(run.len()))).collect())
        };
        let matches = matches.filter(|run| run.len() as i64 >= self.least).map(describe).collect();
        Value::Map(vec![("matches", Value::Array(matches)), ("len", number(pairs.len()))])
    }
}

/// The places of its bytes in both, from the last to the first. Of several that are as long, it is the one that Redis picks.
fn common(a: &[u8], b: &[u8]) -> Vec<[usize; 2]> {
    // That of the first `i` bytes of one and the first `j` of the other is at `i * width + j`. The limit keeps it small.
    let width = b.len() + 1;
    let mut lengths = vec![0u16; (a.len() + 1) * width];
    for (i, byte) in a.iter().enumerate() {
        let (above, row) = lengths[i * width..].split_at_mut(width);
        for (j, other) in b.iter().enumerate() {
            row[j + 1] = if byte == other { above[j] + 1 } else { above[j + 1].max(row[j]) };
        }
    }
    let (mut i, mut j, mut pairs) = (a.len(), b.len(), Vec::new());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            (i, j) = (i - 1, j - 1);
            pairs.push([i, j]);
        } else if lengths[(i - 1) * width + j] > lengths[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    pairs
}
