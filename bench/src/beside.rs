//! `--beside`: a shell command that measures something else.

use std::process::Command;

use anyhow::Context;

use crate::child::Child;

/// Runs it with `IN_FLIGHT` in its environment, and returns the N of the `ops/s N` that it prints.
pub(crate) async fn rate_of(command: &str, in_flight: u32) -> anyhow::Result<f64> {
    let mut shell = Command::new("sh");
    shell.args(["-c", command]).env("IN_FLIGHT", in_flight.to_string());
    let said = Child::start(command, &mut shell)?.output().await?;
    let rate = said.split_whitespace().skip_while(|&word| word != "ops/s").nth(1);
    let rate: f64 =
        rate.and_then(|rate| rate.parse().ok()).with_context(|| format!("{command} printed no `ops/s N`"))?;
    eprintln!("{rate:>9.0} a second: IN_FLIGHT={in_flight} {command}");
    Ok(rate)
}
