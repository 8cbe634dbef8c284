//! What a bad network does to a cluster under load, one fault at a time.

mod large_values;
mod lossy_link;
mod shrinking_mtu;
mod slow_node;
mod wiped_node;

use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};

use crate::{findings::Findings, rig::Rig};

#[derive(Args)]
#[group(id = "fault_options")]
pub(super) struct Options {
    /// In `faults`: the cases to measure [default: all].
    #[arg(long, value_enum, value_name = "CASE,...", value_delimiter = ',')]
    only: Vec<Case>,
    /// In the case n9: the megabytes of data that the wiped node must fetch.
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = value_parser!(u32).range(1..=3000))]
    data_mb: u32,
    /// In the case n9: how long to wait for that node.
    #[arg(long, value_name = "DURATION", default_value = "2m")]
    give_up: humantime::Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Case {
    /// Large values on a slow link, beside small ones.
    N6,
    /// A long link that loses packets.
    N7,
    /// One node whose packets are late and out of order.
    N8,
    /// A wiped node that must fetch its data over a long link.
    N9,
    /// An MTU that shrinks under load.
    Mtu,
}

/// A fault is kept up for `length`.
pub(super) async fn run(rig: &Rig, options: &Options, length: Duration) -> anyhow::Result<()> {
    let is_picked = |case: &&Case| options.only.is_empty() || options.only.contains(case);
    let mut findings = Findings::default();
    let measuring = async {
        for case in Case::value_variants().iter().filter(is_picked) {
            match case {
                Case::N6 => large_values::measure(rig, length, &mut findings).await?,
                Case::N7 => lossy_link::measure(rig, length, &mut findings).await?,
                Case::N8 => slow_node::measure(rig, length, &mut findings).await?,
                Case::N9 => {
                    wiped_node::measure(rig, options.data_mb, *options.give_up, &mut findings).await?
                }
                Case::Mtu => shrinking_mtu::measure(rig, length, &mut findings).await?,
            }
        }
        Ok(())
    };
    let ended = measuring.await;
    let title = format!(
        "Faults. Each lasts for {} after {} of warm-up, whose errors count too.",
        humantime::format_duration(length),
        rig.warm_up,
    );
    findings.print(&title).and(ended)
}
