//! Upgrades a cluster of three nodes from version 1 of `src/notes` to version 2, while it serves.

use std::time::Duration;

use loggos::{Versioned, testing::TestCluster};
use loggos_examples::notes::{v1, v2};

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let mut cluster = TestCluster::start(3, |_| v1::Notes::default())?;
    let (old, new) = (cluster.client().typed::<v1::Notes>(), cluster.client().typed::<v2::Notes>());
    let title = String::from("plan");
    old.propose(0, &v1::Command::Write { title: title.clone(), text: "ship it".into() }).await?;

    for node in 0..3 {
        cluster.restart_with(node, |node| node.start(|_| Versioned::<v1::Notes, v2::Notes>::default()))?;
        cluster.wait_until_ready()?;
    }
    let comment = v2::Command::Comment { title: title.clone(), author: "ann".into(), text: "today".into() };
    println!("before: {}", new.propose(0, &comment).await.unwrap_err());

    println!("upgraded to {}", cluster.admin()?.upgrade(Duration::from_secs(30)).await?);
    new.propose(0, &comment).await?;
    println!("in the new types: {:?}", new.read(0, &title).await?);
    println!("in the old types: {:?}", old.read(0, &title).await?);
    Ok(())
}
