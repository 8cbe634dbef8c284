//! Where a node's log goes, and in what form.

use std::{
    io::{self, Write},
    sync::OnceLock,
    thread,
    time::Duration,
};

use clap::{Args, ValueEnum};
use tracing::Level;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

/// The lines that wait for standard error. Further ones are dropped, so that a reader who has stopped stops
/// nothing else.
const LINES: usize = 4096;
/// How long a process that ends waits for them.
const FLUSH_WITHIN: Duration = Duration::from_secs(1);

static LOG: OnceLock<NonBlocking> = OnceLock::new();

#[derive(Args)]
pub(crate) struct LogFlags {
    /// The form of the log, on standard error. JSON is one object a line.
    #[arg(long, default_value = "text")]
    log_format: Format,
    /// The least that is logged.
    #[arg(long, default_value = "info")]
    log_level: Severity,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
enum Severity {
    Error,
    Warn,
    Info,
    Debug,
}

impl LogFlags {
    /// Has all threads log to standard error, until [`Log::close`].
    pub(crate) fn install(&self) -> Log {
        let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(LINES).finish(io::stderr());
        LOG.get_or_init(|| writer.clone());
        let level = match self.log_level {
            Severity::Error => Level::ERROR,
            Severity::Warn => Level::WARN,
            Severity::Info => Level::INFO,
            Severity::Debug => Level::DEBUG,
        };
        let log = tracing_subscriber::fmt().with_writer(writer).log_internal_errors(false);
        let log = log.with_target(false).with_max_level(level);
        match self.log_format {
            Format::Text => log.init(),
            Format::Json => log.json().flatten_event(true).init(),
        }
        Log(guard)
    }
}

/// The thread that writes the log.
pub(crate) struct Log(WorkerGuard);

impl Log {
    /// Writes the lines that wait, unless standard error is stuck.
    pub(crate) fn close(self) {
        let (done, closed) = std::sync::mpsc::channel::<()>();
        // The guard may itself print, and standard output may be the same pipe.
        thread::spawn(move || drop((self.0, done)));
        let _ = closed.recv_timeout(FLUSH_WITHIN);
    }
}

/// As `eprintln!`, but the command goes on if nobody reads. The line comes after those in the log, if there is one.
macro_rules! say {
    ($($words:tt)*) => { $crate::logs::write_line(&format!($($words)*)) };
}

pub(crate) use say;

pub(crate) fn write_line(line: &str) {
    let line = format!("{line}\n");
    let _ = match LOG.get().cloned() {
        Some(mut log) => log.write_all(line.as_bytes()),
        None => io::stderr().write_all(line.as_bytes()),
    };
}

/// The lines that standard error has not taken in time.
pub(crate) fn dropped_lines() -> u64 {
    LOG.get().map_or(0, |log| log.error_counter().dropped_lines() as u64)
}
