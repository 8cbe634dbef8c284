//! gRPC, on tonic.

use std::{marker::PhantomData, sync::Arc};

use futures_util::{StreamExt, future::ready};
use hyper::body::Incoming;
use prost::Message;
use tonic::{
    Request, Response, Status,
    body::Body,
    codec::{BufferSettings, Codec},
    server::Grpc,
};
use tonic_prost::{ProstDecoder, ProstEncoder};
use tower::service_fn;

use super::{
    Server,
    service::{Streaming, Unary, each_method, unimplemented},
};
use crate::{checks::REQUEST_BYTES, proto::Method};

/// The longest message that is read. Up to there, one that is too long gets etcd's own error.
pub(super) const MESSAGE_BYTES: usize = REQUEST_BYTES + (512 << 10);

/// Protobuf with small buffers. tonic's own takes 16 KiB for each call.
struct Compact<M>(PhantomData<M>);

impl<M: Method<Response: Message>> Codec for Compact<M> {
    type Encode = M::Response;
    type Decode = M;
    type Encoder = ProstEncoder<M::Response>;
    type Decoder = ProstDecoder<M>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::new(128, 32 << 10))
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstDecoder::new(BufferSettings::new(256, 32 << 10))
    }
}

fn grpc<M: Method>() -> Grpc<Compact<M>> {
    Grpc::new(Compact(PhantomData)).max_decoding_message_size(MESSAGE_BYTES)
}

pub(super) async fn respond(request: http::Request<Incoming>, server: &Arc<Server>) -> http::Response<Body> {
    macro_rules! route_unary {
        ($method:ty) => {
            if request.uri().path() == <$method>::PATH {
                return Box::pin(unary::<$method>(request, server)).await;
            }
        };
    }
    macro_rules! route_streaming {
        ($method:ty) => {
            if request.uri().path() == <$method>::PATH {
                return Box::pin(streaming::<$method>(request, server)).await;
            }
        };
    }
    each_method!(route_unary, route_streaming);
    unimplemented(request.uri().path()).into_http()
}

async fn unary<M: Unary>(request: http::Request<Incoming>, server: &Server) -> http::Response<Body> {
    let call = |request: Request<M>| async { request.into_inner().serve(server).await.map(Response::new) };
    grpc::<M>().unary(service_fn(call), request).await
}

async fn streaming<M: Streaming>(
    request: http::Request<Incoming>,
    server: &Arc<Server>,
) -> http::Response<Body> {
    let call = |request: Request<tonic::Streaming<M>>| {
        let needs_leader = request.metadata().get("hasleader").is_some_and(|value| value == "true");
        ready(Ok::<_, Status>(Response::new(M::serve(
            request.into_inner().boxed(),
            server.clone(),
            needs_leader,
        ))))
    };
    grpc::<M>().streaming(service_fn(call), request).await
}
