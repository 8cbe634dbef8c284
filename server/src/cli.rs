//! The commands.

use std::{
    ffi::OsString,
    io::{self, Write},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand};

use crate::{
    backup::BackupCommand,
    config,
    dev::Dev,
    exit::fail,
    keys::KeyCommand,
    listing::ListCommand,
    logs::say,
    nodes::{NodeCommand, Recover},
    serve::Serve,
    shape::ShapeCommand,
    status::ShowStatus,
    upgrade::Upgrade,
    verify::Verify,
};

/// A replicated key-value store on sharded Multi-Paxos.
#[derive(Parser)]
#[command(name = "loggos", version)]
#[command(
    after_help = "Exit status: 0 done, 1 no such key, 2 bad usage or a removed node, 3 did not happen, 4 outcome unknown."
)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a CA, a certificate for each node, one for clients and one for admins.
    ///
    /// If DIR has a ca.pem and a ca.key, yours or from an earlier call, they sign the new certificates.
    Certs {
        /// The folder to write them to.
        dir: PathBuf,
        /// The nodes' names.
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// Run one node.
    Serve(Box<Serve>),
    /// Run a local cluster of real processes, until Ctrl-C.
    Dev(Dev),
    #[command(flatten)]
    Key(KeyCommand),
    #[command(flatten)]
    List(ListCommand),
    /// Show what is unhealthy, the nodes, and each group's leader. It needs no majority.
    Status(ShowStatus),
    /// Have all replicas hash their states at the same slot, and compare.
    Verify(Verify),
    #[command(flatten)]
    Backup(BackupCommand),
    /// Add, remove or drain a node. Each can be interrupted, and repeated.
    #[command(subcommand)]
    Node(NodeCommand),
    #[command(flatten)]
    Shape(ShapeCommand),
    /// Raise the cluster's version, once every node runs the new program. It cannot be undone.
    Upgrade(Upgrade),
    /// Go on from the nodes that are left, after a majority is lost for good. It may lose writes.
    Recover(Recover),
    /// List and verify a stopped node's files, without changing them.
    Inspect {
        /// Its data directory.
        #[arg(value_name = "DATA")]
        dir: PathBuf,
    },
    #[command(name = crate::resp::INTERPRET, hide = true)]
    Interpret,
    /// Print a script that has a shell complete these commands.
    Completions {
        /// The shell.
        shell: clap_complete::Shell,
    },
}

impl Cli {
    /// Runs a command line, which starts with the program's name. A failure is one line on standard error.
    pub fn main(args: Vec<OsString>) -> ExitCode {
        match config::complete(Self::command(), args) {
            Ok(args) => {
                let cli = Self::parse_from(args);
                let log =
                    if let Command::Serve(serve) = &cli.command { Some(serve.open_log()) } else { None };
                let outcome = cli.run();
                let must_restart = matches!(
                    outcome.as_ref().map_err(|error| error.downcast_ref()),
                    Err(Some(loggos::Error::WentBack { .. }))
                );
                let code = outcome.unwrap_or_else(|error| fail(&error));
                if let Some(log) = log {
                    log.close();
                }
                if must_restart {
                    let error = restart();
                    // Not through the log, which is closed.
                    let _ = writeln!(io::stderr(), "loggos: {error:#}");
                }
                code
            }
            Err(error) => fail(&error.into()),
        }
    }

    fn run(self) -> anyhow::Result<ExitCode> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let outcome = runtime.map_err(Into::into).and_then(|runtime| {
            let outcome = runtime.block_on(self.command.run());
            // A name lookup may still hang, and is of no more interest.
            runtime.shutdown_background();
            outcome
        });
        match outcome {
            // Whoever reads the output has seen enough.
            Err(error)
                if error
                    .downcast_ref()
                    .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe) =>
            {
                Ok(ExitCode::SUCCESS)
            }
            outcome => outcome,
        }
    }
}

/// Replaces this process with a new start of itself, and returns only if it cannot.
fn restart() -> anyhow::Error {
    let exec = |program| std::process::Command::new(program).args(std::env::args_os().skip(1)).exec();
    anyhow::Error::new(std::env::current_exe().map_or_else(|error| error, exec))
        .context("cannot start the node again")
}

impl Command {
    async fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Certs { dir, names } => {
                let written = loggos_net::certs::generate(&dir, &names)?.join(", ");
                say!("Wrote {written} to {}.", dir.display());
                say!("No node or client needs ca.key, so keep it away from them.");
            }
            Self::Serve(serve) => serve.run().await?,
            Self::Dev(dev) => dev.run().await?,
            Self::Key(command) => return command.run().await,
            Self::List(command) => command.run().await?,
            Self::Status(status) => status.run().await?,
            Self::Verify(verify) => verify.run().await?,
            Self::Backup(command) => command.run().await?,
            Self::Node(command) => command.run().await?,
            Self::Shape(command) => command.run().await?,
            Self::Upgrade(upgrade) => upgrade.run().await?,
            Self::Recover(recover) => recover.run().await?,
            Self::Inspect { dir } => crate::inspect::run(&dir)?,
            #[cfg(feature = "scripts")]
            Self::Interpret => loggos_lua::serve()?,
            #[cfg(not(feature = "scripts"))]
            Self::Interpret => anyhow::bail!("this program was built without the feature `scripts`"),
            Self::Completions { shell } => {
                // Into memory, since the generator panics if it cannot write.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "loggos", &mut script);
                io::stdout().write_all(&script)?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
