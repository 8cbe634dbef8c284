//! A ledger that lives in [redb](https://docs.rs/redb), and so may be larger than memory.
//! `src/bin/ledger.rs` runs one node of it. [`notes`] is an example of its own.

#[cfg(doctest)]
mod manual;
pub mod notes;

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use loggos::{Context, Data, Durable, StateMachine};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use rkyv::{Archive, Deserialize, Serialize};

const BALANCES: TableDefinition<u64, i64> = TableDefinition::new("balances");
const CHECKPOINT: TableDefinition<(), &[u8]> = TableDefinition::new("checkpoint");

/// The one command. Accounts start at 0, and may be overdrawn. The reply is empty.
#[derive(Archive, Serialize, Deserialize)]
pub struct Transfer {
    /// The account that pays.
    pub from: u64,
    /// The account that is paid.
    pub to: u64,
    /// How much.
    pub amount: i64,
}

/// The state machine. A query is an account's number, and the answer its balance, both little-endian.
pub struct Ledger {
    database: Database,
    /// What has changed since the last commit. redb's own non-durable transactions will not do for
    /// this: it flushes them when it is closed, with no checkpoint.
    changed: BTreeMap<u64, i64>,
    /// A restore that is under way, which the next commit completes.
    restored: Option<redb::WriteTransaction>,
}

impl Ledger {
    /// Opens the ledger in the folder that the node has for it.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let open = || {
            let database = Database::create(folder.join("ledger.redb"))?;
            let setup = database.begin_write()?;
            setup.open_table(BALANCES)?;
            setup.open_table(CHECKPOINT)?;
            setup.commit()?;
            Ok(Self { database, changed: BTreeMap::new(), restored: None })
        };
        open().map_err(to_io)
    }

    fn balance(&self, account: u64) -> i64 {
        let stored = || {
            Ok(self
                .database
                .begin_read()?
                .open_table(BALANCES)?
                .get(account)?
                .map_or(0, |found| found.value()))
        };
        // An error reply would differ from the other replicas'. A panic stops only this node.
        self.changed
            .get(&account)
            .copied()
            .unwrap_or_else(|| stored().map_err(to_io).expect("the ledger can be read"))
    }
}

impl StateMachine for Ledger {
    fn apply(&mut self, _: &Context, command: &[u8], reply: &mut Vec<u8>) {
        let Ok(Transfer { from, to, amount }) = Transfer::decode(command) else {
            return reply.extend(b"malformed");
        };
        self.changed.insert(from, self.balance(from).wrapping_sub(amount));
        self.changed.insert(to, self.balance(to).wrapping_add(amount));
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        reply.extend(
            query
                .try_into()
                .map(u64::from_le_bytes)
                .into_iter()
                .flat_map(|account| self.balance(account).to_le_bytes()),
        );
    }

    /// A read transaction is a frozen view already. The changes are merged into its rows, so that
    /// replicas have equal snapshots whenever they last committed, as `loggos verify` expects.
    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        let stored = || Ok(self.database.begin_read()?.open_table(BALANCES)?.range_owned(..)?);
        let stored = stored().map_err(to_io).expect("the ledger can be read");
        let stored = stored.map(|row| {
            row.map(|(account, balance)| (account.value(), balance.value())).map_err(io::Error::other)
        });
        let (mut stored, mut changed) = (stored.peekable(), self.changed.clone().into_iter().peekable());
        let rows = std::iter::from_fn(move || {
            let Some(&(next, _)) = changed.peek() else { return stored.next() };
            stored.next_if(|row| !matches!(row, Ok((account, _)) if *account >= next)).or_else(|| {
                stored.next_if(|row| matches!(row, Ok((account, _)) if *account == next));
                changed.next().map(Ok)
            })
        });
        Box::new(Rows { rows, row: io::Cursor::default() })
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let (mut rows, mut row) = (BufReader::new(snapshot), [[0; 8]; 2]);
        let mut fill = || {
            let transaction = self.database.begin_write()?;
            transaction.delete_table(BALANCES)?;
            let mut balances = transaction.open_table(BALANCES)?;
            while !rows.fill_buf()?.is_empty() {
                rows.read_exact(row.as_flattened_mut())?;
                balances.insert(u64::from_le_bytes(row[0]), i64::from_le_bytes(row[1]))?;
            }
            drop(balances);
            Ok(transaction)
        };
        (self.restored, self.changed) = (Some(fill().map_err(to_io)?), BTreeMap::new());
        Ok(())
    }
}

impl Durable for Ledger {
    fn commit(&mut self, checkpoint: &[u8]) -> io::Result<()> {
        let mut commit = || {
            let transaction = self.restored.take().map_or_else(|| self.database.begin_write(), Ok)?;
            let mut balances = transaction.open_table(BALANCES)?;
            for (account, balance) in std::mem::take(&mut self.changed) {
                balances.insert(account, balance)?;
            }
            drop(balances);
            transaction.open_table(CHECKPOINT)?.insert((), checkpoint)?;
            Ok(transaction.commit()?)
        };
        commit().map_err(to_io)
    }

    fn checkpoint(&self) -> io::Result<Option<Vec<u8>>> {
        let read = || {
            Ok(self
                .database
                .begin_read()?
                .open_table(CHECKPOINT)?
                .get(())?
                .map(|found| found.value().to_vec()))
        };
        read().map_err(to_io)
    }
}

/// Rows as a stream of bytes.
struct Rows<I> {
    rows: I,
    row: io::Cursor<Vec<u8>>,
}

impl<I: Iterator<Item = io::Result<(u64, i64)>>> Read for Rows<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.row.fill_buf()?.is_empty()
            && let Some((account, balance)) = self.rows.next().transpose()?
        {
            self.row = io::Cursor::new([account.to_le_bytes(), balance.to_le_bytes()].concat());
        }
        self.row.read(buffer)
    }
}

/// `InvalidData` tells the node that the files are damaged.
fn to_io(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        redb::Error::Corrupted(_) => io::Error::new(io::ErrorKind::InvalidData, error.to_string()),
        error => io::Error::other(error.to_string()),
    }
}
