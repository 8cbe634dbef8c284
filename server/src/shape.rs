//! `loggos replicas`, `loggos groups` and `loggos leaders`.

use clap::Subcommand;
use loggos_client::admin::Goal;

use crate::{
    logs::say,
    progress::{pursue, show_warnings},
    target::Target,
};

#[derive(Subcommand)]
pub(crate) enum ShapeCommand {
    /// Change how many nodes vote in each group, while the cluster serves. It can be interrupted, and repeated.
    Replicas {
        /// 3 survive the loss of one node, and 5 that of two.
        #[arg(value_name = "N")]
        replicas: u32,
        #[command(flatten)]
        target: Target,
    },
    /// Split the groups until there are N, while the cluster serves. It can be interrupted, and repeated, but not
    /// undone.
    Groups {
        /// Twice as many as now, or four times, or eight, and so on.
        #[arg(value_name = "N")]
        groups: u32,
        #[command(flatten)]
        target: Target,
    },
    /// Keep the leaders in one zone, whenever a node there can lead.
    #[command(group = clap::ArgGroup::new("place").required(true))]
    Leaders {
        /// The zone, as its nodes were given it with `serve --zone`.
        #[arg(long, value_name = "NAME", group = "place")]
        zone: Option<String>,
        /// Prefer no zone any more.
        #[arg(long, group = "place")]
        anywhere: bool,
        #[command(flatten)]
        target: Target,
    },
}

impl ShapeCommand {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (outcome, goal, target) = match self {
            Self::Replicas { replicas, target } => {
                let noun = if replicas == 1 { "replica" } else { "replicas" };
                (format!("Each group has {replicas} {noun}."), Goal::Replicas(replicas), target)
            }
            Self::Groups { groups, target } => {
                let hint = "A node spreads new groups over its shards when it next starts";
                (format!("There are {groups} groups. {hint}."), Goal::Groups(groups), target)
            }
            Self::Leaders { zone, target, .. } => {
                let place = zone
                    .as_ref()
                    .map_or("may be in any zone".into(), |zone| format!("are kept in zone {zone}"));
                (format!("The leaders {place}."), Goal::LeaderZone(zone), target)
            }
        };
        let mut admin = target.admin()?;
        pursue(&mut admin, &goal, target.timeout).await?;
        say!("{outcome}");
        show_warnings(&mut admin).await;
        Ok(())
    }
}
