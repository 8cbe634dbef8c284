//! `loggos node` and `loggos recover`.

use std::io::{self, BufRead, Write};

use anyhow::ensure;
use clap::{Args, Subcommand};
use loggos_client::{
    NodeAddress,
    admin::{Goal, Recovery},
};

use crate::{
    logs::say,
    progress::{pursue, show_warnings},
    target::Target,
};

#[derive(Subcommand)]
pub(crate) enum NodeCommand {
    /// Put a node in the cluster map, and move replicas to it until the load is even.
    Add {
        /// The node. Start it with `loggos serve --join`, before or after.
        #[arg(value_name = "NAME=HOST:PORT")]
        node: NodeAddress,
        #[command(flatten)]
        target: Target,
    },
    /// Move a node's replicas to the others, and take it out of the cluster. It may be down.
    Remove {
        /// The node.
        name: String,
        /// Go ahead even if that leaves fewer nodes than each group should have replicas.
        #[arg(long)]
        shrink: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Have a node lead nothing until it restarts. It goes on voting.
    Drain {
        /// The node.
        name: String,
        /// Let it lead again without a restart.
        #[arg(long)]
        undo: bool,
        #[command(flatten)]
        target: Target,
    },
}

#[derive(Args)]
pub(crate) struct Recover {
    /// Do not ask for confirmation.
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    target: Target,
}

impl NodeCommand {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (outcome, goal, target) = match self {
            Self::Add { node, target } => (format!("{} holds its share", node.name), Goal::Add(node), target),
            Self::Remove { name, shrink, target } => (
                format!("{name} is removed"),
                if shrink { Goal::Shrink(name) } else { Goal::Remove(name) },
                target,
            ),
            Self::Drain { name, undo: false, target } => {
                (format!("{name} leads nothing, and can be stopped"), Goal::Drain(name), target)
            }
            Self::Drain { name, target, .. } => {
                (format!("{name} may lead again"), Goal::Undrain(name), target)
            }
        };
        let mut admin = target.admin()?;
        if pursue(&mut admin, &goal, target.timeout).await? {
            say!("{outcome}.");
        } else {
            say!(
                "The node is in the map, but does not answer yet. It gets its share once it runs \
                 with `loggos serve --join`. Repeat this command to watch that."
            );
        }
        show_warnings(&mut admin).await;
        Ok(())
    }
}

impl Recover {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut admin = self.target.admin()?;
        let recovery = admin.plan_recovery().await?;
        say!("{}", describe(&recovery));
        if !self.yes {
            let _ = write!(io::stderr(), "Type yes to go ahead: ");
            let answer = io::stdin().lock().lines().next().transpose()?.unwrap_or_default();
            ensure!(answer.trim().eq_ignore_ascii_case("yes"), "not confirmed, so nothing was done");
        }
        let id = recovery.cluster_id();
        pursue(&mut admin, &Goal::Recover(recovery), self.target.timeout).await?;
        say!("The cluster serves again, as {id}. Restart its clients.");
        Ok(())
    }
}

fn describe(Recovery { survivors, fenced, at_risk, emptied, .. }: &Recovery) -> String {
    let list = |items: Vec<String>| items.join(", ");
    let mut lines = vec![format!("The cluster will go on from {}, under a new id.", survivors.join(", "))];
    if !fenced.is_empty() {
        lines.push(format!(
            "{} will be fenced off. Make sure that they are stopped for good.",
            fenced.join(", ")
        ));
    }
    if !at_risk.is_empty() {
        let groups = at_risk.iter().map(|(group, slot)| format!("{group} (safe through slot {slot})"));
        lines.push(format!(
            "Acknowledged writes that reached no survivor WILL BE LOST. There may be some in these groups: {}.",
            list(groups.collect())
        ));
    }
    if !emptied.is_empty() {
        let groups = emptied.iter().map(ToString::to_string);
        lines.push(format!(
            "ALL DATA WILL BE LOST in these groups, which no survivor holds: {}.",
            list(groups.collect())
        ));
    }
    lines.join("\n")
}
