//! The threads that serve connections, each with a runtime of its own.

use std::{io, num::NonZero, sync::Arc, thread};

use loggos_client::batch_wakes;
use tokio::{
    runtime::{Builder, Handle},
    sync::oneshot,
};

use crate::server::Server;

/// Once this is dropped, its threads end as soon as the server has nothing left to do.
pub(crate) struct Workers(Vec<Worker>);

struct Worker {
    runtime: Handle,
    /// Each of its tasks has a clone.
    tasks: Arc<()>,
    /// Dropping it lets the thread end. The listener's own thread has none.
    _stop: Option<oneshot::Sender<()>>,
}

impl Workers {
    /// The first is the caller's own runtime.
    pub(crate) async fn start(count: NonZero<usize>, server: &Arc<Server>) -> io::Result<Self> {
        let mut workers = vec![Worker { runtime: Handle::current(), tasks: Arc::default(), _stop: None }];
        for index in 1..count.get() {
            workers.push(Worker::start(index, server.clone()).await?);
        }
        for worker in &workers {
            worker.runtime.spawn(batch_wakes());
        }
        Ok(Self(workers))
    }

    /// Runs a connection's task on the thread that has the fewest.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let worker = self.0.iter().min_by_key(|worker| Arc::strong_count(&worker.tasks));
        let worker = worker.expect("there is at least one");
        let (counted, task) = (worker.tasks.clone(), Box::pin(task));
        worker.runtime.spawn(async move {
            task.await;
            drop(counted);
        });
    }
}

impl Worker {
    async fn start(index: usize, server: Arc<Server>) -> io::Result<Self> {
        let ((report, started), (stop, stopped)) = (oneshot::channel(), oneshot::channel());
        thread::Builder::new().name(format!("resp-{index}")).spawn(
            move || match Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime.block_on(async {
                    let _ = report.send(Ok(Handle::current()));
                    let _ = stopped.await;
                    server.connections_closed().await;
                    server.transactions_finished().await;
                }),
                Err(error) => _ = report.send(Err(error)),
            },
        )?;
        let runtime = started.await.map_err(io::Error::other)??;
        Ok(Self { runtime, tasks: Arc::default(), _stop: Some(stop) })
    }
}
