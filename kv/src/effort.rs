//! Guesses at how long a message takes to run in memory. They pick only when and where it runs.

use std::time::Duration;

use crate::{
    TRANSACTION_BYTES, VALUE_BYTES,
    command::Command,
    memory::MemoryTable,
    message::Message,
    table::Table,
    transaction::{Action, BackupOp, Program, Step, TxnRequest, Writes},
    value::StoredValue,
};

// Each is in nanoseconds, and about what it takes with nothing in the cache.
const STEP: u64 = 500;
const FRACTION: u64 = 20_000;
const SCANNED_PAIR: u64 = 200;
const LISTED_KEY: u64 = 40;
/// For each pair of a table that grows.
const MOVED_PAIR: u64 = 40;
const BYTES_A_NANO: u64 = 2;
/// The values that are worth looking up to see how long they are.
const LONG_VALUE: usize = 16 << 10;

/// This is asked of every command on every replica, so the usual one is not decoded.
#[inline]
pub(crate) fn time_to_run(table: &MemoryTable, item: &[u8]) -> Duration {
    if Command::is_for_one_key(item) && !has_slow_keys(table, true) && !table.is_about_to_shrink() {
        return Duration::ZERO;
    }
    of_message(table, item)
}

fn of_message(table: &MemoryTable, item: &[u8]) -> Duration {
    Duration::from_nanos(match Message::decode(item) {
        Ok(Message::Plain(command)) => of_plain(table, command),
        Ok(Message::Txn(request)) => of_request(table, &request),
        Err(_) => 0,
    })
}

fn of_plain(table: &MemoryTable, command: Command<'_>) -> u64 {
    match command {
        Command::Scan { count, bytes, .. } => of_page(table, count, bytes),
        Command::Get { key } => of_key(table, key, false),
        Command::Delete { key } => of_key(table, key, false) + of_shrinking(table),
        _ => of_key(table, command.key(), true),
    }
}

fn of_request(table: &MemoryTable, request: &TxnRequest) -> u64 {
    let of_writes = |writes: &Writes| -> u64 {
        writes.pairs.iter().map(|write| STEP + of_key(table, &write.key, write.value.is_some())).sum()
    };
    match request {
        TxnRequest::Run(program)
        | TxnRequest::Begin { probe: program, .. }
        | TxnRequest::Prepare { probe: program, .. } => of_program(table, program),
        TxnRequest::Read { query, .. } => Command::decode(query).map_or(0, |query| of_plain(table, query)),
        TxnRequest::Commit(_, all) => all.iter().map(|writes| writes.pairs.len() as u64 * STEP).sum(),
        TxnRequest::Finish(_, Some(writes)) => of_writes(writes),
        TxnRequest::Backup(BackupOp::Page { count, .. }) => of_page(table, *count, u32::MAX),
        TxnRequest::Backup(BackupOp::Freeze(_)) => table.count(),
        _ => 0,
    }
}

fn of_program(table: &MemoryTable, program: &Program) -> u64 {
    let room = TRANSACTION_BYTES.min(program.room as usize) as u64;
    let of_step = |Step(key, action): &Step| match action {
        Action::List => table.count().min(room / 8) * LISTED_KEY,
        Action::IncrementFraction(_) => FRACTION + of_key(table, key, true),
        Action::Splice { offset, .. } => {
            offset.unwrap_or(0).min(room) / BYTES_A_NANO + of_key(table, key, true)
        }
        Action::Rename(to) => of_key(table, key, false) + of_key(table, to, true),
        Action::Put(..) | Action::Increment(_) => of_key(table, key, true),
        Action::Delete => of_key(table, key, false) + of_shrinking(table),
        _ => of_key(table, key, false),
    };
    program.length() as u64 * STEP + program.steps.iter().map(of_step).sum::<u64>()
}

fn of_shrinking(table: &MemoryTable) -> u64 {
    u64::from(table.is_about_to_shrink()) * table.count() * MOVED_PAIR
}

fn of_page(table: &MemoryTable, count: u32, bytes: u32) -> u64 {
    let bytes = VALUE_BYTES.min(bytes as usize);
    table.count().min(count.into()).min((bytes / StoredValue::HEAD) as u64) * SCANNED_PAIR
}

/// Most stores have neither long values nor a table about to grow, and then no key is looked up.
fn has_slow_keys(table: &MemoryTable, may_add: bool) -> bool {
    (may_add && table.is_about_to_grow()) || table.longest_value() >= LONG_VALUE
}

fn of_key(table: &MemoryTable, key: &[u8], may_add: bool) -> u64 {
    if !has_slow_keys(table, may_add) {
        return 0;
    }
    match table.get(key) {
        Some(held) => held.len() as u64 / BYTES_A_NANO,
        None => u64::from(may_add && table.is_about_to_grow()) * table.count() * MOVED_PAIR,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAVY: Duration = Duration::from_millis(4);

    #[test]
    fn o6_only_the_key_that_could_make_a_large_table_grow_is_heavy() {
        let (mut table, put) =
            (MemoryTable::default(), |key: &[u8]| Command::Put { key, value: b"" }.encode().unwrap());
        let mut keys = (0u32..).map(u32::to_be_bytes);
        while !table.is_about_to_grow() {
            assert_eq!(time_to_run(&table, &put(b"new")), Duration::ZERO);
            table.set(&keys.next().unwrap(), Some([&[], &[]]));
        }
        assert!(time_to_run(&table, &put(b"new")) > HEAVY && time_to_run(&table, &put(&[0; 4])).is_zero());
    }

    #[test]
    fn o6_many_reads_are_heavy_only_if_their_value_is_long() {
        let mut table = MemoryTable::default();
        table.set(b"long", Some([&[], &vec![0; VALUE_BYTES]]));
        table.set(b"short", Some([&[], &[]]));
        let read = |key| time_to_run(&table, &Command::Get { key }.encode().unwrap()) * 100;
        assert!(read(b"long") > HEAVY && read(b"short").is_zero());
    }
}
