//! `loggos upgrade`.

use std::io::{self, Write};

use clap::Args;
use loggos_core::Version;

use crate::{logs::say, target::Target};

#[derive(Args)]
pub(crate) struct Upgrade {
    #[command(flatten)]
    target: Target,
}

impl Upgrade {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut admin = self.target.admin()?;
        let before = admin.status().await?.versions;
        let after = admin.upgrade(self.target.timeout).await?;
        let outcome =
            if before == Some(after) { "Nothing to upgrade: the cluster is at" } else { "Upgraded to" };
        if after.cluster < Version::NEWEST_CLUSTER {
            say!(
                "No node runs cluster version {} yet, as this program does. Restart each with it first.",
                Version::NEWEST_CLUSTER
            );
        }
        Ok(writeln!(io::stdout(), "{outcome} {after}.")?)
    }
}
