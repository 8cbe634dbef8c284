//! `ledger NAME CLUSTER CERTS DIR` runs one node of the ledger in `src/lib.rs`, until its standard input
//! closes.

use std::{env, io, thread};

use loggos::{Node, block_on};
use loggos_examples::Ledger;

fn main() -> anyhow::Result<()> {
    let Ok([name, cluster, certs, dir]) = <[String; 4]>::try_from(Vec::from_iter(env::args().skip(1))) else {
        anyhow::bail!("usage: ledger NAME CLUSTER CERTS DIR");
    };
    let node = Node::builder(name, cluster.parse()?, certs).dir(dir).groups(1);
    let node = node.start_durable(|_, folder| Ledger::open(folder))?;
    let handle = node.handle();
    thread::spawn(move || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        block_on(handle.shutdown());
    });
    Ok(node.wait()?)
}
