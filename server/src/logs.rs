//! Where a node's log goes, and in what form.

use std::io;

use clap::{Args, ValueEnum};
use tracing::Level;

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
    pub(crate) fn install(&self) {
        let level = match self.log_level {
            Severity::Error => Level::ERROR,
            Severity::Warn => Level::WARN,
            Severity::Info => Level::INFO,
            Severity::Debug => Level::DEBUG,
        };
        let log = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
        let log = log.with_target(false).with_max_level(level);
        match self.log_format {
            Format::Text => log.init(),
            Format::Json => log.json().flatten_event(true).init(),
        }
    }
}
