//! An axum service with the key-value store inside it. Run one on each of three machines, and any of
//! them serves any key.
//!
//! `web NAME CLUSTER CERTS DIR ADDRESS` serves `GET`, `PUT` and `DELETE` on `/keys/KEY`, until its
//! standard input closes. A key's version is its `ETag`, and `PUT` honours `If-Match`.

use std::{env, io};

use axum::{
    Router,
    body::Bytes,
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use loggos::Node;
use loggos_kv::{Cause, Condition, Error, Kv, Store, Version};

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Ok([name, cluster, certs, dir, address]) =
        <[String; 5]>::try_from(Vec::from_iter(env::args().skip(1)))
    else {
        anyhow::bail!("usage: web NAME CLUSTER CERTS DIR ADDRESS");
    };
    let node = Node::builder(name, cluster.parse()?, certs).dir(dir).start(|_| Store::default())?;
    let app = Router::new()
        .route("/keys/{*key}", get(read).put(write).delete(remove))
        .with_state(Kv::new(node.handle()));
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("{}", listener.local_addr()?);
    let input_ends = tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink()));
    axum::serve(listener, app).with_graceful_shutdown(async { drop(input_ends.await) }).await?;
    Ok(node.shutdown()?)
}

async fn read(State(kv): State<Kv>, Path(key): Path<String>) -> Result<Response, Failure> {
    let found = kv.entry(key).await?.map(|entry| (etag(entry.version), entry.value));
    Ok(found.ok_or(StatusCode::NOT_FOUND).into_response())
}

async fn write(
    State(kv): State<Kv>,
    Path(key): Path<String>,
    headers: HeaderMap,
    value: Bytes,
) -> Result<Response, Failure> {
    let version = |tag: &header::HeaderValue| tag.to_str().ok()?.trim_matches('"').parse().ok().map(Version);
    let condition = match headers.get(header::IF_MATCH).map(version) {
        None => Condition::Always,
        Some(Some(version)) => Condition::Version(version),
        Some(None) => return Ok(StatusCode::PRECONDITION_FAILED.into_response()),
    };
    let written = kv.put_if(key, value, condition, None).await?;
    Ok(written.map(etag).map_err(|_| StatusCode::PRECONDITION_FAILED).into_response())
}

async fn remove(State(kv): State<Kv>, Path(key): Path<String>) -> Result<StatusCode, Failure> {
    Ok(if kv.delete(key).await? { StatusCode::NO_CONTENT } else { StatusCode::NOT_FOUND })
}

fn etag(version: Version) -> [(header::HeaderName, String); 1] {
    [(header::ETAG, format!("\"{}\"", version.0))]
}

struct Failure(Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    /// Only after 503 may a caller take it that nothing happened.
    fn into_response(self) -> Response {
        let status = match self.0 {
            Error::DidNotHappen(Cause::Invalid(_)) => StatusCode::BAD_REQUEST,
            Error::DidNotHappen(_) => StatusCode::SERVICE_UNAVAILABLE,
            Error::OutcomeUnknown(_) => StatusCode::GATEWAY_TIMEOUT,
        };
        (status, self.0.to_string()).into_response()
    }
}
