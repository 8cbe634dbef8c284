//! A thread with a runtime of its own.

use std::{panic, thread, time::Duration};

use anyhow::Context;
use tokio::{runtime, sync::oneshot};

/// Time for clients that were just dropped to close their links. Or the nodes keep them until a time-out.
const LINGER: Duration = Duration::from_millis(20);

/// Dropping it ends its tasks, and waits for the thread.
pub(crate) struct RuntimeThread {
    runtime: runtime::Handle,
    running: Option<(oneshot::Sender<()>, thread::JoinHandle<()>)>,
}

impl RuntimeThread {
    pub(crate) fn start(name: String) -> anyhow::Result<Self> {
        let (stop, stopped) = oneshot::channel();
        let (made, making) = std::sync::mpsc::channel();
        // The runtime is made over there, since it could not be dropped here if the thread did not start.
        let run = move || match runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime.block_on(async {
                let _ = made.send(Ok(runtime::Handle::current()));
                let _ = stopped.await;
                tokio::time::sleep(LINGER).await;
            }),
            Err(error) => {
                let _ = made.send(Err(error));
            }
        };
        let thread = thread::Builder::new().name(name).spawn(run).context("cannot start a thread")?;
        let runtime = making.recv()?.context("cannot make a runtime")?;
        Ok(Self { runtime, running: Some((stop, thread)) })
    }

    /// Runs `task` on the thread. What it spawns or connects stays there.
    pub(crate) async fn run<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) -> T {
        self.runtime.spawn(task).await.unwrap_or_else(|error| panic::resume_unwind(error.into_panic()))
    }
}

impl Drop for RuntimeThread {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
