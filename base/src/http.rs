//! The server: hyper on one thread, with limits on size, time, connections and rate.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
pub use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle as Task;

const MAX_HEAD_BYTES: usize = 8 << 10;
/// The usual limit on a request's body.
pub const MAX_BODY_BYTES: usize = 16 << 10;
const MAX_CONNECTIONS: usize = 512;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const REQUESTS_PER_SECOND_PER_HOST: u32 = 500;

/// A request that is within the limits.
#[derive(Debug)]
pub struct Request {
    /// Its method.
    pub method: Method,
    /// Its path, without the query.
    pub path: String,
    /// Its body.
    pub body: Bytes,
    /// Whether the answer may be compressed with gzip.
    pub accepts_gzip: bool,
}

/// An answer.
#[derive(Debug)]
pub struct Response(hyper::Response<Bytes>);

impl Response {
    /// A plain-text answer that caches must not keep.
    pub fn text(status: StatusCode, text: impl Into<Bytes>) -> Self {
        let mut response = hyper::Response::new(text.into());
        *response.status_mut() = status;
        Self(response)
            .with_header("content-type", "text/plain; charset=utf-8")
            .with_header("cache-control", "no-store")
    }

    /// Its status.
    pub fn status(&self) -> StatusCode {
        self.0.status()
    }

    /// Its body.
    pub fn body(&self) -> &[u8] {
        self.0.body()
    }

    /// Sets a header.
    pub fn with_header(mut self, name: &'static str, value: &'static str) -> Self {
        self.0.headers_mut().insert(name, hyper::header::HeaderValue::from_static(value));
        self
    }
}

/// What a server serves. It must be quick, since all connections share one thread.
pub trait Service: Send + Sync + 'static {
    /// Answers one request.
    fn answer(&self, request: Request) -> Response;

    /// The most that a request to `path` may bring.
    fn body_limit(&self, _path: &str) -> usize {
        MAX_BODY_BYTES
    }
}

impl<F: Fn(Request) -> Response + Send + Sync + 'static> Service for F {
    fn answer(&self, request: Request) -> Response {
        self(request)
    }
}

type Handler = Arc<dyn Service>;

/// Takes the port for a [`Server`]. This is a step of its own, since it may need a privilege.
pub fn listen(address: SocketAddr) -> Result<std::net::TcpListener> {
    crate::sockets::listen(crate::sockets::Transport::Tcp, address, std::net::TcpListener::bind)
}

/// A server on a thread of its own, until dropped.
#[derive(Debug)]
pub struct Server {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// Serves `listener`.
    pub fn start(listener: std::net::TcpListener, handler: impl Service) -> Result<Self> {
        listener.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = runtime.block_on(async { TcpListener::from_std(listener) })?;
        runtime.spawn(accept(listener, Arc::new(handler)));
        let (stop, stopped) = oneshot::channel();
        let serve = move || drop(runtime.block_on(stopped));
        Ok(Self { stop: Some(stop), thread: Some(crate::threads::spawn("http", serve)?) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.take();
        self.thread.take().map(JoinHandle::join);
    }
}

async fn accept(listener: TcpListener, handler: Handler) {
    let mut open: VecDeque<(IpAddr, Task<()>)> = VecDeque::new();
    let mut second = Instant::now();
    let mut requests = HashMap::<IpAddr, u32>::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Out of descriptors, most likely. Connections that end will free some.
            tokio::time::sleep(Duration::from_millis(20)).await;
            continue;
        };
        if second.elapsed() >= Duration::from_secs(1) {
            second = Instant::now();
            requests = HashMap::new();
        }
        let host = host_of(peer.ip());
        let count = requests.entry(host).or_default();
        *count += 1;
        let handler = (*count <= REQUESTS_PER_SECOND_PER_HOST).then(|| Arc::clone(&handler));
        open.retain(|(_, task)| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            evict(&mut open);
        }
        open.push_back((host, tokio::spawn(converse(stream, handler))));
        tokio::task::yield_now().await;
    }
}

/// One IPv6 host usually has a whole /64.
fn host_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// Ends the oldest connection of the host that has the most, so that no host crowds another out.
fn evict(open: &mut VecDeque<(IpAddr, Task<()>)>) {
    let mut counts = HashMap::<IpAddr, usize>::new();
    open.iter().for_each(|(host, _)| *counts.entry(*host).or_default() += 1);
    let most = counts.values().max();
    let place = open.iter().position(|(host, _)| counts.get(host) == most);
    if let Some((_, task)) = place.and_then(|place| open.remove(place)) {
        task.abort();
    }
}

/// One request a connection, so that the limits on connections are limits on requests too.
async fn converse(stream: TcpStream, handler: Option<Handler>) {
    let handler = &handler;
    let service = service_fn(|request| async move {
        Ok::<_, Infallible>(answer(request, handler.as_ref()).await.0.map(Full::new))
    });
    let mut builder = http1::Builder::new();
    builder.keep_alive(false).half_close(true).max_buf_size(MAX_HEAD_BYTES);
    let connection = builder.serve_connection(TokioIo::new(stream), service);
    let _ = tokio::time::timeout(CONNECTION_TIME, connection).await;
}

async fn answer(request: hyper::Request<Incoming>, handler: Option<&Handler>) -> Response {
    let Some(handler) = handler else {
        return Response::text(StatusCode::TOO_MANY_REQUESTS, "too many requests from this host\n");
    };
    let (head, body) = request.into_parts();
    let limit = handler.body_limit(head.uri.path());
    if body.size_hint().lower() <= limit as u64
        && let Ok(body) = Limited::new(body, limit).collect().await
    {
        let path = head.uri.path().into();
        let accepts_gzip = accepts_gzip(&head.headers);
        let body = body.to_bytes();
        return handler.answer(Request { method: head.method, path, body, accepts_gzip });
    }
    let refusal = format!("the body is incomplete, or larger than {limit} bytes\n");
    Response::text(StatusCode::PAYLOAD_TOO_LARGE, refusal)
}

/// An encoding with a weight may be a refusal, and plain text suits everybody.
fn accepts_gzip(headers: &hyper::HeaderMap) -> bool {
    let list = headers.get(hyper::header::ACCEPT_ENCODING).and_then(|list| list.to_str().ok());
    list.is_some_and(|list| list.split(',').any(|encoding| encoding.trim() == "gzip"))
}
