//! A bank in its own types, on three nodes that sync to disk and talk QUIC.
//!
//! `bank DIR [PORT]` makes a few transfers and prints the balances. Run it again, and they go on from
//! where they were. The nodes share a process only to keep this short.

use std::{collections::BTreeMap, env, path::PathBuf};

use anyhow::Context as _;
use loggos::{Archived, Context, Node, TypedMachine};
use rkyv::{Archive, Deserialize, Serialize};

#[derive(Default, Archive, Serialize, Deserialize)]
struct Bank {
    balances: BTreeMap<String, u64>,
}

#[derive(Archive, Serialize, Deserialize)]
enum Command {
    Deposit { to: String, amount: u64 },
    Transfer { from: String, to: String, amount: u64 },
}

#[derive(Debug, Archive, Serialize, Deserialize)]
enum Refusal {
    TooPoor { has: u64 },
    TooRich,
}

impl TypedMachine for Bank {
    type Command = Command;
    type Reply = Result<(), Refusal>;
    type Query = String;
    type Answer = u64;

    fn execute(&mut self, _: &Context, command: &Archived<Command>) -> Result<(), Refusal> {
        let (from, to, amount) = match command {
            ArchivedCommand::Deposit { to, amount } => (None, to, amount.to_native()),
            ArchivedCommand::Transfer { from, to, amount } => (Some(from), to, amount.to_native()),
        };
        self.answer(to).checked_add(amount).ok_or(Refusal::TooRich)?;
        if let Some(from) = from {
            let has = self.answer(from);
            self.balances.insert(from.to_string(), has.checked_sub(amount).ok_or(Refusal::TooPoor { has })?);
        }
        *self.balances.entry(to.to_string()).or_default() += amount;
        Ok(())
    }

    fn answer(&self, name: &Archived<String>) -> u64 {
        self.balances.get(name.as_str()).copied().unwrap_or(0)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let dir = PathBuf::from(env::args_os().nth(1).context("usage: bank DIR [PORT]")?);
    let port: u16 = env::args().nth(2).map_or(Ok(7100), |port| port.parse())?;
    let (names, certs) = (["n1", "n2", "n3"], dir.join("certs"));
    if !certs.exists() {
        loggos::generate_certs(&certs, &names)?;
    }
    let cluster =
        [0, 1, 2].map(|node| format!("{}=127.0.0.1:{}", names[node], usize::from(port) + node)).join(",");
    let mut nodes = Vec::new();
    for name in names {
        let node = Node::builder(name, cluster.parse()?, &certs).dir(dir.join(name)).groups(1);
        nodes.push(node.start(|_| Bank::default())?);
    }

    // Any node's handle will do: calls find the leader. With one group, the route is always 0.
    let bank = nodes[0].handle().typed::<Bank>();
    let transfer = |amount| Command::Transfer { from: "ann".into(), to: "bob".into(), amount };
    println!(
        "deposit 100: {:?}",
        bank.propose(0, &Command::Deposit { to: "ann".into(), amount: 100 }).await?
    );
    println!("transfer 30: {:?}", bank.propose(0, &transfer(30)).await?);

    // Two of three are enough.
    nodes.remove(0).shutdown()?;
    let bank = nodes[0].handle().typed::<Bank>();
    println!("transfer 1000: {:?}", bank.propose(0, &transfer(1000)).await?);
    for name in ["ann", "bob"] {
        println!("{name} has {}", bank.read(0, &name.into()).await?);
    }
    Ok(())
}
