//! `--http`: `/metrics` and `/ready`.

use std::{convert::Infallible, sync::Arc, time::Duration};

use anyhow::Context;
use hyper::{
    Method, Response, StatusCode,
    body::Incoming,
    header::{ALLOW, CONTENT_TYPE},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use loggos::Handle;
use tokio::{
    net::TcpListener,
    sync::Semaphore,
    time::{sleep, timeout},
};

use crate::{config, logs};

/// What a node logs before the address that it listens on.
pub(crate) const LISTENING: &str = "metrics are served on ";
/// More wait in the kernel's queue.
const CONNECTIONS: usize = 64;
/// For one request and its response, after which the connection ends.
const EXCHANGE: Duration = Duration::from_secs(5);
/// For the shards to give their figures.
const PATIENCE: Duration = Duration::from_secs(2);
const HEAD_BYTES: usize = 16 << 10;
const PROMETHEUS: &str = "text/plain; version=0.0.4";
const TEXT: &str = "text/plain; charset=utf-8";

/// Takes the port, if one is asked for.
pub(crate) async fn bind(address: Option<&str>) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = address.map(|text| config::resolve("--http", text)).transpose()? else {
        return Ok(None);
    };
    let listener =
        TcpListener::bind(address).await.with_context(|| format!("cannot listen for HTTP on {address}"))?;
    tracing::info!("{LISTENING}{}", listener.local_addr()?);
    Ok(Some(listener))
}

/// Runs for ever.
pub(crate) async fn serve(listener: TcpListener, node: Handle) {
    let places = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(200)).await;
            continue;
        };
        let node = node.clone();
        tokio::spawn(async move {
            let (mut http, service) = (http1::Builder::new(), service_fn(|request| respond(request, &node)));
            http.keep_alive(false).half_close(true).max_buf_size(HEAD_BYTES);
            let _ = timeout(EXCHANGE, http.serve_connection(TokioIo::new(stream), service)).await;
            drop(place);
        });
    }
}

async fn respond(request: hyper::Request<Incoming>, node: &Handle) -> Result<Response<String>, Infallible> {
    let line = |status, text: &str| (status, TEXT, format!("{text}\n"));
    let (status, kind, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, path @ ("/metrics" | "/ready")) => {
            match timeout(PATIENCE, node.metrics()).await.ok().flatten() {
                None => line(StatusCode::SERVICE_UNAVAILABLE, "a shard does not answer"),
                Some(mut figures) if path == "/metrics" => {
                    figures.dropped_log_lines += logs::dropped_lines();
                    (StatusCode::OK, PROMETHEUS, figures.to_prometheus())
                }
                Some(figures) => match figures.unready {
                    Some(reason) => line(StatusCode::SERVICE_UNAVAILABLE, &reason),
                    None => line(StatusCode::OK, "ready"),
                },
            }
        }
        (_, "/metrics" | "/ready") => line(StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD are served"),
        _ => line(StatusCode::NOT_FOUND, "there are only /metrics and /ready"),
    };
    let response = Response::builder().status(status).header(CONTENT_TYPE, kind).header(ALLOW, "GET, HEAD");
    Ok(response.body(body).expect("the headers are valid"))
}
