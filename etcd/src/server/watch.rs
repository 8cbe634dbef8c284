//! The `Watch` service: one task for each stream, which serves all of that stream's watches.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use prost::Message;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc, watch},
    time::{Instant, interval_at},
};
use tonic::{Code, Status};

use super::{
    Server,
    group::Consistency::Linearizable,
    service::{Stream, Streaming},
    state::WATCHES,
    tail::{Batch, Recent, revision_of},
};
use crate::{
    checks::REQUEST_BYTES,
    error,
    proto::{Event, WatchCreateRequest, WatchRequest, WatchResponse},
    store::Span,
};

/// In a response, it stands for no watch, or for all.
const NO_WATCH: i64 = -1;
/// The bytes of a watch's key and range end that count as one more watch.
const WATCH_BYTES: usize = 1024;

struct Session {
    server: Arc<Server>,
    /// It holds one response. While the client does not read, the task waits.
    responses: mpsc::Sender<Result<WatchResponse, Status>>,
    recent: watch::Receiver<Recent>,
    watches: BTreeMap<i64, Watch>,
    /// Those that compaction has ended. As in etcd, each keeps its id until its client cancels it.
    ended: BTreeMap<i64, Watch>,
    next_id: i64,
    /// The revision that all watches must pass before a request for progress is answered.
    progress_due: Option<i64>,
}

struct Watch {
    request: WatchCreateRequest,
    /// The first revision that it has not been given.
    next: i64,
    /// The revision up to which the store was compacted at its start. Up to there, events have no previous values.
    compacted: i64,
    /// Whether it has had no event since the last notice of progress was due.
    is_quiet: bool,
    _place: OwnedSemaphorePermit,
}

impl Streaming for WatchRequest {
    fn serve(requests: Stream<Self>, server: Arc<Server>, needs_leader: bool) -> Stream<WatchResponse> {
        let ((responses, mut receiver), recent) = (mpsc::channel(1), server.tail.subscribe());
        let (client, watches) = (responses.clone(), BTreeMap::new());
        let mut session = Session {
            server,
            responses,
            recent,
            watches,
            ended: BTreeMap::new(),
            next_id: 0,
            progress_due: None,
        };
        tokio::spawn(async move {
            tokio::select! {
                () = client.closed() => {}
                Err(error) = session.run(requests, needs_leader) => { let _ = client.send(Err(error)).await; }
            }
        });
        stream::poll_fn(move |cx| receiver.poll_recv(cx)).boxed()
    }
}

impl Session {
    /// It goes on after the last request, until the client leaves.
    async fn run(&mut self, requests: Stream<WatchRequest>, needs_leader: bool) -> Result<(), Status> {
        let (mut requests, period) =
            (requests.chain(stream::pending()), self.server.settings.progress_interval);
        let mut notices = interval_at(Instant::now() + period, period);
        notices.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        self.server.tail.prod();
        loop {
            let (last, lacks_leader) = {
                let recent = self.recent.borrow_and_update();
                (recent.last, recent.lacks_leader)
            };
            if needs_leader && lacks_leader {
                return Err(error::no_leader());
            }
            let is_behind = self.deliver(last).await?;
            if !is_behind {
                self.report_progress(last, notices.tick().now_or_never().is_some()).await?;
            }
            tokio::select! {
                biased;
                Some(request) = requests.next() => self.take(request?).await?,
                () = tokio::task::yield_now(), if is_behind => {}
                _ = self.recent.changed() => {}
                due = notices.tick() => notices.reset_at(due),
            }
        }
    }

    async fn take(&mut self, request: WatchRequest) -> Result<(), Status> {
        if let Some(create) = request.create_request {
            return self.create(create).await;
        }
        if let Some(watch_id) = request.cancel_request.map(|cancel| cancel.watch_id)
            && self.watches.remove(&watch_id).or_else(|| self.ended.remove(&watch_id)).is_some()
        {
            let header = self.server.header(self.recent.borrow().last);
            return self
                .send(WatchResponse { header, watch_id, canceled: true, ..WatchResponse::default() })
                .await;
        }
        if request.progress_request.is_some() && !self.watches.is_empty() {
            self.progress_due = Some(self.server.group.summary(Linearizable).await?.revision);
            self.server.tail.prod();
        }
        Ok(())
    }

    async fn create(&mut self, mut request: WatchCreateRequest) -> Result<(), Status> {
        let summary = self.server.group.summary(Linearizable).await?;
        let created = WatchResponse {
            header: self.server.header(summary.revision),
            created: true,
            ..WatchResponse::default()
        };
        // Copies, which do not keep the connection's buffer.
        request.key = Bytes::copy_from_slice(if request.key.is_empty() { b"\0" } else { &request.key });
        request.range_end = Bytes::copy_from_slice(&request.range_end);
        request.filters.sort_unstable();
        request.filters.retain(|filter| (0..2).contains(filter));
        request.filters.dedup();
        request.filters.shrink_to_fit();
        let places = 1 + (request.key.len() + request.range_end.len()) / WATCH_BYTES;
        let place = match self.server.watches.clone().try_acquire_many_owned(places as u32) {
            _ if !Span(&request.key, &request.range_end).contains(&request.key) => {
                Err("mvcc: watcher range is empty".into())
            }
            _ if request.watch_id != 0 && self.has(request.watch_id) => {
                Err("mvcc: duplicate watch ID provided on the WatchStream".into())
            }
            place => place.map_err(|_| format!("loggos-etcd: this node has {WATCHES} watches")),
        };
        let _place = match place {
            Ok(place) => place,
            Err(cancel_reason) => {
                return self
                    .send(WatchResponse { watch_id: NO_WATCH, canceled: true, cancel_reason, ..created })
                    .await;
            }
        };
        let mut watch_id = request.watch_id;
        if watch_id == 0 {
            watch_id = (self.next_id..).find(|&id| !self.has(id)).expect("some id is free");
            self.next_id = watch_id + 1;
        }
        self.send(WatchResponse { watch_id, ..created }).await?;
        let next = if request.start_revision == 0 { summary.revision + 1 } else { request.start_revision };
        let compacted = summary.first_readable;
        self.watches
            .insert(watch_id, Watch { request, next: next.max(1), compacted, is_quiet: true, _place });
        if next < summary.compacted {
            self.cancel_as_compacted(watch_id, summary.compacted).await
        } else {
            Ok(())
        }
    }

    fn has(&self, id: i64) -> bool {
        self.watches.contains_key(&id) || self.ended.contains_key(&id)
    }

    /// Gives each watch that has yet to pass the revision `last` one batch. Says whether any is still behind.
    async fn deliver(&mut self, last: i64) -> Result<bool, Status> {
        let behind = self.watches.iter().filter(|(_, watch)| watch.next <= last).map(|(&id, _)| id);
        for watch_id in Vec::from_iter(behind) {
            let Watch { request: WatchCreateRequest { key, range_end, .. }, next, .. } =
                &self.watches[&watch_id];
            let recent = self.recent.borrow().read(Span(key, range_end), *next, last);
            let batch = match recent {
                Some(batch) => Ok(batch),
                None => self.server.group.events(key.clone(), range_end.clone(), *next, Linearizable).await,
            };
            match batch {
                Ok(batch) => self.hand_over(watch_id, batch).await?,
                Err(error) if error.code() == Code::OutOfRange => {
                    let compacted = self.server.group.summary(Linearizable).await?.compacted;
                    self.cancel_as_compacted(watch_id, compacted).await?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(self.watches.values().any(|watch| watch.next <= last))
    }

    async fn hand_over(
        &mut self,
        watch_id: i64,
        Batch { mut events, next, revision }: Batch,
    ) -> Result<(), Status> {
        let watch = self.watches.get_mut(&watch_id).expect("it is being served");
        // A filter has the number of the type that it leaves out.
        events.retain(|event| !watch.request.filters.contains(&event.kind));
        for event in
            events.iter_mut().filter(|event| !watch.request.prev_kv || revision_of(event) <= watch.compacted)
        {
            event.prev_kv = None;
        }
        (watch.next, watch.is_quiet) = (next, watch.is_quiet && events.is_empty());
        let most = if watch.request.fragment { REQUEST_BYTES } else { usize::MAX };
        while !events.is_empty() {
            let sums = events.iter().scan(0, |sum, event: &Event| {
                *sum += event.encoded_len();
                Some(*sum)
            });
            let rest = events.split_off(sums.take_while(|&sum| sum <= most).count().max(1));
            let (header, fragment) = (self.server.header(revision), !rest.is_empty());
            let events = std::mem::replace(&mut events, rest);
            self.send(WatchResponse { header, watch_id, fragment, events, ..WatchResponse::default() })
                .await?;
        }
        Ok(())
    }

    /// Says that no event up to the revision `last` is still to come, wherever that is wanted. All watches have passed it.
    async fn report_progress(&mut self, last: i64, is_notice_due: bool) -> Result<(), Status> {
        // A client goes on from what it is told, so it must not be told less than it has had.
        let is_level = |watch: &Watch| watch.next == last + 1;
        let mut told = Vec::new();
        if self.watches.values().all(is_level) && self.progress_due.take_if(|due| *due <= last).is_some() {
            told.push(NO_WATCH);
        }
        for (&id, watch) in self.watches.iter_mut().filter(|_| is_notice_due) {
            let was_quiet = std::mem::replace(&mut watch.is_quiet, true);
            told.extend((was_quiet && watch.request.progress_notify && is_level(watch)).then_some(id));
        }
        for watch_id in told {
            self.send(WatchResponse {
                header: self.server.header(last),
                watch_id,
                ..WatchResponse::default()
            })
            .await?;
        }
        Ok(())
    }

    async fn cancel_as_compacted(&mut self, watch_id: i64, compact_revision: i64) -> Result<(), Status> {
        self.ended.extend(self.watches.remove_entry(&watch_id));
        let header = self.server.header(0);
        self.send(WatchResponse {
            header,
            watch_id,
            canceled: true,
            compact_revision,
            ..WatchResponse::default()
        })
        .await
    }

    async fn send(&self, response: WatchResponse) -> Result<(), Status> {
        self.responses.send(Ok(response)).await.map_err(|_| Status::cancelled("the client has gone"))
    }
}
