//! Copying the keys and leases of a running etcd into a new cluster.

use std::collections::BTreeSet;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use prost::Message;
use tonic::Status;

use crate::{
    Client,
    checks::REQUEST_BYTES,
    proto::{LeaseGrantRequest, LeaseLeasesRequest, LeaseTimeToLiveRequest, RangeRequest},
    server::Group,
    store::{
        PAGE_BYTES,
        wire::{Command, Import},
    },
};

/// etcd counts all keys to the end of the range for each page, so pages must not be small.
const PAGE_KEYS: i64 = 2000;
const LEASES_A_PART: usize = 10_000;
const EVERYTHING: Bytes = Bytes::from_static(b"\0");

/// Copies all that `source` has at its present revision, through an admin's client. Returns that revision and the number of
/// keys. Until it has succeeded, the cluster refuses all calls, and it can be run again.
pub async fn import(source: &Client, target: loggos::Client) -> anyhow::Result<(i64, i64)> {
    let target = Group(target);
    let send = async |part: Import| {
        target
            .propose::<()>(Command::Import(part))
            .await
            .map_err(|error| anyhow!("{}", error.message().trim_start_matches("loggos-etcd: ")))
    };
    let mut range =
        RangeRequest { key: EVERYTHING, range_end: EVERYTHING, limit: PAGE_KEYS, ..RangeRequest::default() };
    let mut page = source.call(range.clone()).await.map_err(unreadable)?;
    let (revision, keys) =
        (page.header.as_ref().context("etcd's response has no header")?.revision, page.count);
    let part = || Import { revision, ..Import::default() };
    send(Import { is_first: true, ..part() }).await?;

    // Those without keys too, since their clients go on keeping them alive.
    let listed = source.call(LeaseLeasesRequest {}).await.map_err(unreadable)?.leases;
    let (mut wanted, mut known) = (Vec::from_iter(listed.iter().map(|lease| lease.id)), BTreeSet::from([0]));
    loop {
        wanted.extend(page.kvs.iter().map(|kv| kv.lease));
        wanted.retain(|&id| known.insert(id));
        for ids in std::mem::take(&mut wanted).chunks(LEASES_A_PART) {
            let mut leases = Vec::new();
            for &id in ids {
                // One that has ended meanwhile has no time, and so ends here too as soon as it can.
                let ttl = source
                    .call(LeaseTimeToLiveRequest { id, keys: false })
                    .await
                    .map_err(unreadable)?
                    .granted_ttl;
                leases.push(LeaseGrantRequest { id, ttl });
            }
            send(Import { leases, ..part() }).await?;
        }
        let next = page.kvs.last().filter(|_| page.more).map(|last| [&last.key[..], &[0]].concat());
        let (mut pairs, mut bytes) = (Vec::new(), 0);
        for kv in page.kvs {
            ensure!(
                kv.encoded_len() <= REQUEST_BYTES + 64,
                "\"{}\" has over {REQUEST_BYTES} bytes",
                kv.key.escape_ascii()
            );
            bytes += pairs.push_mut(kv).encoded_len();
            if bytes >= PAGE_BYTES {
                bytes = 0;
                send(Import { pairs: std::mem::take(&mut pairs), ..part() }).await?;
            }
        }
        send(Import { pairs, is_last: next.is_none(), ..part() }).await?;
        let Some(key) = next else { return Ok((revision, keys)) };
        (range.key, range.revision) = (key.into(), revision);
        page = source.call(range.clone()).await.map_err(unreadable)?;
    }
}

fn unreadable(error: Status) -> anyhow::Error {
    let causes = std::iter::successors(std::error::Error::source(&error), |cause| cause.source());
    let cause = causes.last().map_or_else(|| error.message().into(), ToString::to_string);
    anyhow!("cannot read from etcd: {cause}. Check --from and its certificates, and run the import again")
}
