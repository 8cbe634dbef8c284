//! A gRPC client of etcd or of this server, for imports and tests.

use futures_util::Stream;
use http::uri::PathAndQuery;
use tonic::{
    Request, Response, Status, Streaming,
    client::Grpc,
    transport::{Channel, Endpoint},
};
use tonic_prost::ProstCodec;

use crate::proto::Method;

/// It connects when it is first used, and again whenever it has to. Clones share the connection.
#[derive(Clone)]
pub struct Client(Grpc<Channel>);

impl Client {
    /// One for the server at `endpoint`.
    pub fn new(endpoint: &Endpoint) -> Self {
        Self(Grpc::new(endpoint.connect_lazy()).max_decoding_message_size(usize::MAX))
    }

    /// Makes a call with one request and one response.
    pub async fn call<M: Method>(&self, request: M) -> Result<M::Response, Status> {
        let (mut grpc, path) = (self.ready().await?, PathAndQuery::from_static(M::PATH));
        grpc.unary(Request::new(request), path, ProstCodec::default()).await.map(Response::into_inner)
    }

    /// Makes a call with a stream of each.
    pub async fn stream<M: Method>(
        &self,
        requests: impl Stream<Item = M> + Send + 'static,
    ) -> Result<Streaming<M::Response>, Status> {
        let (mut grpc, path) = (self.ready().await?, PathAndQuery::from_static(M::PATH));
        grpc.streaming(Request::new(requests), path, ProstCodec::default()).await.map(Response::into_inner)
    }

    async fn ready(&self) -> Result<Grpc<Channel>, Status> {
        let mut grpc = self.0.clone();
        grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        Ok(grpc)
    }
}
