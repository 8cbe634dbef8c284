//! The same calls go to etcd and to three nodes, and all that comes back must agree.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    time::{Duration, Instant},
};

use loggos_etcd::{Client, proto::*};
use tokio::time::timeout;
use tonic::{Code, Status};

use crate::{
    draw::Draw,
    requests::*,
    rig::{Cluster, EVENTUALLY, Etcd, connect},
};

const CALLS: u32 = 100_000;
/// Between two compactions, and on one stream of watches.
const ROUND: u32 = 500;

/// A response, without what differs between any two clusters.
trait Comparable: Debug + PartialEq {
    fn header(&mut self) -> &mut Option<ResponseHeader>;

    fn normalize(&mut self) {}
}

macro_rules! comparable {
    ($($response:ty $(=> |$it:ident| $normalize:expr)?),*) => {$(
        impl Comparable for $response {
            fn header(&mut self) -> &mut Option<ResponseHeader> {
                &mut self.header
            }

            $(fn normalize(&mut self) {
                let $it = self;
                $normalize;
            })?
        }
    )*};
}

comparable!(
    RangeResponse, PutResponse, DeleteRangeResponse, TxnResponse, CompactionResponse, LeaseGrantResponse,
    LeaseRevokeResponse, LeaseKeepAliveResponse,
    LeaseLeasesResponse => |it| it.leases.sort_by_key(|lease| lease.id),
    LeaseTimeToLiveResponse => |it| (it.keys.sort(), it.ttl = it.ttl.signum())
);

struct Pair {
    ours: Vec<Client>,
    theirs: Client,
    draw: Draw,
    seen: BTreeMap<String, u32>,
}

/// What each watch of one stream has been given. How events are cut into responses is up to the server.
struct Watcher {
    stream: Watches,
    events: BTreeMap<i64, Vec<Event>>,
    /// Each response that creates or cancels a watch, by that watch.
    notices: BTreeMap<i64, Vec<WatchResponse>>,
}

impl Pair {
    fn any_node(&mut self) -> Client {
        self.ours[self.draw.rng.usize(..self.ours.len())].clone()
    }

    async fn call<M: Method<Response: Comparable> + Clone + Debug>(&mut self, request: M) -> bool {
        let ours = self.any_node();
        let results = tokio::join!(ours.call(request.clone()), self.theirs.call(request.clone()));
        self.compare(M::ROUTE, &request, results.into())
    }

    /// Says whether both succeeded.
    fn compare(
        &mut self,
        name: &str,
        request: &impl Debug,
        results: [Result<impl Comparable, Status>; 2],
    ) -> bool {
        let [ours, theirs] = results.map(|result| {
            let mut response = result.map_err(|error| (error.code(), error.message().to_owned()))?;
            let revision = revision(response.header());
            *response.header() = None;
            response.normalize();
            Ok::<_, (Code, String)>((revision, response))
        });
        assert_eq!(ours, theirs, "ours and etcd's, to {request:?}");
        self.draw.revision = theirs.as_ref().map_or(self.draw.revision, |(revision, _)| *revision);
        *self
            .seen
            .entry(theirs.as_ref().map_or_else(|(_, text)| text.clone(), |_| name.into()))
            .or_default() += 1;
        theirs.is_ok()
    }

    async fn random_call(&mut self) {
        let (draw, id) = (self.draw.rng.u32(..100), self.draw.lease());
        macro_rules! call {
            ($request:expr) => {{
                let request = $request;
                self.call(request).await
            }};
        }
        match draw {
            0..30 => call!(self.draw.put()),
            30..55 => call!(self.draw.range()),
            55..60 => call!(self.draw.delete()),
            60..90 => call!(self.draw.txn()),
            90..94 => call!(LeaseGrantRequest {
                id,
                ttl: if self.draw.one_in(20) { 9_000_000_001 } else { self.draw.rng.i64(9000..9999) }
            }),
            94..96 => call!(LeaseRevokeRequest { id }),
            96..98 => call!(LeaseTimeToLiveRequest { id, keys: self.draw.rng.bool() }),
            98 => call!(LeaseLeasesRequest {}),
            _ => {
                let ours = self.any_node();
                let results = tokio::join!(keep_alive(&ours, id), keep_alive(&self.theirs, id));
                self.compare("keep-alive", &id, results.into())
            }
        };
    }

    async fn round(&mut self) {
        let ours = self.any_node();
        let mut watchers = [Watcher::open(&ours).await, Watcher::open(&self.theirs).await];
        let mut created = Vec::new();
        for call in 0..ROUND {
            if call % 40 == 0 {
                let request =
                    WatchRequest { create_request: Some(self.draw.watch()), ..WatchRequest::default() };
                for watcher in &mut watchers {
                    watcher.stream.send(request.clone());
                    while !watcher.take().await.created {}
                }
                created.push(request);
            }
            self.random_call().await;
        }
        // Any watch that starts in the future has begun after these.
        for _ in 0..3 {
            self.call(put("a", "end")).await;
        }
        for watcher in &mut watchers {
            watcher.catch_up(self.draw.revision).await;
            watcher.cancel(0).await;
        }
        let [ours, theirs] = watchers;
        assert_eq!(ours.notices, theirs.notices, "ours and etcd's, of {created:?}");
        assert_eq!(Vec::from_iter(ours.events.keys()), Vec::from_iter(theirs.events.keys()), "{created:?}");
        for (id, events) in theirs.events {
            let first = ours.events[&id].iter().zip(&events).find(|(ours, theirs)| ours != theirs);
            assert!(ours.events[&id] == events, "watch {id} differs at {first:?}, of {created:?}");
            *self.seen.entry("events".into()).or_default() += events.len() as u32;
        }
        for notice in theirs.notices.into_values().flatten().filter(|notice| notice.canceled) {
            let kind = format!("canceled: {} {}", notice.cancel_reason, notice.compact_revision.signum());
            *self.seen.entry(kind).or_default() += 1;
        }
        let revision = self.draw.revision();
        if self.call(compact(revision)).await {
            self.draw.compacted = revision;
        }
    }
}

impl Watcher {
    async fn open(client: &Client) -> Self {
        let stream = Watches::open(client, watch_all(0)).await.unwrap();
        let mut watcher = Self { stream, events: BTreeMap::new(), notices: BTreeMap::new() };
        watcher.take().await;
        watcher
    }

    async fn take(&mut self) -> WatchResponse {
        let response = self.stream.next().await.unwrap();
        if response.created || response.canceled {
            let header =
                Some(ResponseHeader { revision: revision(&response.header), ..ResponseHeader::default() });
            self.notices
                .entry(response.watch_id)
                .or_default()
                .push(WatchResponse { header, ..response.clone() });
        } else if !response.events.is_empty() {
            self.events.entry(response.watch_id).or_default().extend(response.events.clone());
        }
        response
    }

    async fn cancel(&mut self, watch_id: i64) {
        let (cancel, before) = (WatchCancelRequest { watch_id }, self.notices[&watch_id].len());
        self.stream.send(WatchRequest { cancel_request: Some(cancel), ..WatchRequest::default() });
        while self.notices[&watch_id].len() == before {
            self.take().await;
        }
    }

    /// etcd ignores a request for progress while any watch is behind, or has been compacted and not cancelled.
    async fn catch_up(&mut self, last: i64) {
        // A cancellation names the node's own revision, so that must have caught up first.
        while self.events.get(&0).and_then(|events| Some(events.last()?.kv.as_ref()?.mod_revision))
            != Some(last)
        {
            self.take().await;
        }
        let (start, mut has_progressed) = (Instant::now(), false);
        loop {
            let is_compacted =
                |notices: &[WatchResponse]| notices.last().is_some_and(|it| it.compact_revision > 0);
            if let Some((&id, _)) = self.notices.iter().find(|(_, notices)| is_compacted(notices)) {
                self.cancel(id).await;
                continue;
            }
            if has_progressed {
                return;
            }
            assert!(start.elapsed() < EVENTUALLY, "no progress is reported: {:?}", self.notices);
            self.stream.ask_for_progress();
            while let Ok(response) = timeout(Duration::from_millis(20), self.take()).await {
                if response.watch_id == -1 && !response.created && revision(&response.header) == last {
                    has_progressed = true;
                    break;
                }
            }
        }
    }
}

#[tokio::test]
#[ignore = "it needs etcd"]
async fn replies_revisions_and_events_agree_with_etcds() {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let (cluster, etcd) = tokio::join!(Cluster::started(3, &["--mode=winter"]), Etcd::start());
    let (ours, draw) = ((0..3).map(|node| cluster.client(node)).collect(), fastrand::Rng::with_seed(seed));
    let draw = Draw { rng: draw, revision: 1, compacted: 0 };
    let mut pair = Pair { ours, theirs: connect(etcd.port), draw, seen: BTreeMap::new() };
    for _ in 0..CALLS / ROUND {
        pair.round().await;
    }
    println!("seed {seed}: all agree: {:#?}", pair.seen);
    assert!(pair.seen.len() >= 26, "some kind of case never came up");
    cluster.assert_replicas_agree().await;
}

#[tokio::test]
#[ignore = "it needs etcd"]
async fn an_import_keeps_keys_leases_and_revisions() {
    let (cluster, etcd) = tokio::join!(Cluster::started(3, &[]), Etcd::start());
    let (ours, theirs) = (cluster.client(1), connect(etcd.port));
    let id = theirs.call(LeaseGrantRequest { ttl: 900, id: 0 }).await.unwrap().id;
    for first in (0..5000).step_by(100) {
        let success =
            (first..first + 100).map(|key| putting(put(format!("k{}", key % 4500), vec![7; 1000]))).collect();
        theirs.call(TxnRequest { success, ..TxnRequest::default() }).await.unwrap();
    }
    theirs.call(put("long", vec![1; 1_500_000])).await.unwrap();
    let last = revision(&theirs.call(PutRequest { lease: id, ..put("leased", "") }).await.unwrap().header);

    let import =
        || cluster.command(["import", &format!("--from=http://127.0.0.1:{}", etcd.port)]).output().unwrap();
    let imported = import();
    assert_eq!(
        String::from_utf8_lossy(&imported.stdout),
        format!("Imported 4502 keys, as of revision {last}.\n"),
        "{imported:?}"
    );
    assert!(
        String::from_utf8_lossy(&import().stderr)
            .contains("needs a cluster to which nothing has been written")
    );
    assert!(ours.call(get_all()).await.unwrap().kvs == theirs.call(get_all()).await.unwrap().kvs);
    assert_eq!(
        ours.call(RangeRequest { revision: last - 1, ..get("k1") }).await.unwrap_err().code(),
        Code::OutOfRange
    );

    let mut watches =
        Watches::open(&ours, WatchCreateRequest { prev_kv: true, ..watch_all(last + 1) }).await.unwrap();
    assert_eq!(keep_alive(&ours, id).await.unwrap().ttl, 900);
    ours.call(LeaseRevokeRequest { id }).await.unwrap();
    let removal = watches.events(1).await.remove(0);
    assert_eq!((removal.prev_kv.unwrap().lease, removal.kv.unwrap().mod_revision), (id, last + 1));
    // The changes of its last revision are not known, so a watch of them must not pass for complete.
    let mut stale = Watches::open(&ours, watch_all(last)).await.unwrap();
    assert!(stale.next().await.unwrap().created && stale.next().await.unwrap().compact_revision > 0);
}
