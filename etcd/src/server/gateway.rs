//! The JSON gateway under `/v3/`, and the pages beside it.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Method as Verb, Request, Response, StatusCode, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use hyper::body::{Frame, Incoming};
use serde_json::{Value, json};
use tonic::{Code, Status, body::Body};

use super::{
    Server,
    grpc::MESSAGE_BYTES,
    service::{Streaming, Unary, each_method, unimplemented},
};
use crate::proto::{Method, json::Json};

const JSON: &str = "application/json";
/// Base64 takes a third more.
const BODY_BYTES: usize = MESSAGE_BYTES * 3 / 2;

pub(super) async fn respond(request: Request<Incoming>, server: &Arc<Server>) -> Response<Body> {
    let path = request.uri().path().to_owned();
    let Some(route) = path.strip_prefix("/v3beta").or(path.strip_prefix("/v3")) else {
        return page(request, server).await;
    };
    // Some of the calls on leases have two routes.
    let route = route.strip_prefix("/kv").filter(|rest| rest.starts_with("/lease/")).unwrap_or(route);
    if request.method() != Verb::POST {
        return whole(StatusCode::METHOD_NOT_ALLOWED, "text/plain", "Method Not Allowed\n".into());
    }
    // A web page can have a browser post to loopback.
    if request.headers().contains_key("origin") {
        return failure(&Status::permission_denied("loggos-etcd does not serve requests from web pages"));
    }
    macro_rules! route_unary {
        ($method:ty) => {
            if route == <$method>::ROUTE {
                return Box::pin(unary::<$method>(request, server))
                    .await
                    .unwrap_or_else(|error| failure(&error));
            }
        };
    }
    macro_rules! route_streaming {
        ($method:ty) => {
            if route == <$method>::ROUTE {
                return Box::pin(streaming::<$method>(request, server))
                    .await
                    .unwrap_or_else(|error| failure(&error));
            }
        };
    }
    each_method!(route_unary, route_streaming);
    failure(&unimplemented(&path))
}

pub(super) async fn page(request: Request<Incoming>, server: &Server) -> Response<Body> {
    let (head, _) = request.into_parts();
    let found = server.page(head.uri.path(), head.uri.query().unwrap_or_default()).await;
    let (status, kind, text) =
        found.unwrap_or((StatusCode::NOT_FOUND, "text/plain", "404 page not found\n".into()));
    whole(status, kind, text)
}

async fn unary<M: Unary>(request: Request<Incoming>, server: &Server) -> Result<Response<Body>, Status> {
    let request = messages::<M>(request).await?.into_iter().next().unwrap_or_default();
    Ok(whole(StatusCode::OK, JSON, request.serve(server).await?.to_json(&[]).to_string()))
}

/// All requests are read first. Each response is a line.
async fn streaming<M: Streaming>(
    request: Request<Incoming>,
    server: &Arc<Server>,
) -> Result<Response<Body>, Status> {
    let needs_leader = request.headers().get("grpc-metadata-hasleader").is_some_and(|value| value == "true");
    let requests = stream::iter(messages::<M>(request).await?).map(Ok).boxed();
    let lines = M::serve(requests, server.clone(), needs_leader).map(|response| {
        let line = match response {
            Ok(response) => json!({"result": response.to_json(&[])}),
            Err(error) => {
                let status = http_status(error.code());
                json!({"error": {
                    "grpc_code": error.code() as i32,
                    "http_code": status.as_u16(),
                    "message": error.message(),
                    "http_status": status.canonical_reason(),
                }})
            }
        };
        Ok::<_, Infallible>(Frame::data(Bytes::from(format!("{line}\n"))))
    });
    Ok(response(StatusCode::OK, JSON, Body::new(StreamBody::new(lines))))
}

async fn messages<M: Method>(request: Request<Incoming>) -> Result<Vec<M>, Status> {
    let body = Limited::new(request.into_body(), BODY_BYTES).collect().await;
    let body = body.map_err(|error| {
        Status::invalid_argument(format!("cannot read a body of up to {BODY_BYTES} bytes: {error}"))
    })?;
    let parse =
        |value: serde_json::Result<Value>| M::from_json(&value.map_err(|error| error.to_string())?, &[]);
    let messages: Result<_, String> =
        serde_json::Deserializer::from_slice(&body.to_bytes()).into_iter().map(parse).collect();
    messages.map_err(Status::invalid_argument)
}

fn failure(error: &Status) -> Response<Body> {
    let text = json!({"error": error.message(), "code": error.code() as i32, "message": error.message()});
    whole(http_status(error.code()), JSON, text.to_string())
}

fn http_status(code: Code) -> StatusCode {
    match code {
        Code::InvalidArgument | Code::OutOfRange => StatusCode::BAD_REQUEST,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::FailedPrecondition => StatusCode::PRECONDITION_FAILED,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

fn whole(status: StatusCode, kind: &'static str, text: String) -> Response<Body> {
    response(status, kind, Body::new(Full::new(Bytes::from(text))))
}

fn response(status: StatusCode, kind: &'static str, body: Body) -> Response<Body> {
    Response::builder().status(status).header(CONTENT_TYPE, kind).body(body).expect("the header is valid")
}
