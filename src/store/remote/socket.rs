//! Where a server listens, and how to reach it and log in within a time limit.

use std::{
    fmt, io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, lookup_host},
};
use tower::BoxError;

use super::first_to_answer;
use crate::store::timeout::{Progress, REPLY_TIMEOUT};

/// How long a server may be silent while we connect and log in, unless the URL says otherwise. It is
/// longer than a reply may take, because a lookup that loses one DNS packet takes 5 s by itself.
pub(crate) const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(crate) type Stream = Box<dyn Io>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Host {
    /// A name, an IP address with no brackets, or the full path of a Unix socket.
    pub name: String,
    pub port: u16,
}

impl Host {
    pub fn is_socket(&self) -> bool {
        self.name.starts_with('/')
    }

    /// Connects, and runs `log_in` on the new stream.
    ///
    /// A URL's `connect_timeout` limits all of that together, as in other clients. Without one, the
    /// limit starts again whenever the server sends something, since a login takes several replies.
    pub async fn log_in<T, F>(
        &self,
        connect_timeout: Option<Duration>,
        log_in: impl FnOnce(Stream) -> F,
    ) -> Result<T, BoxError>
    where
        F: Future<Output = Result<T, BoxError>>,
    {
        let progress = Arc::new(Progress::default());
        let work = async {
            let stream = self.connect().await?;
            log_in(match connect_timeout {
                Some(_) => stream,
                None => Box::new(Watched { stream, progress: progress.clone() }),
            })
            .await
        };
        progress.wait(connect_timeout.unwrap_or(LOGIN_TIMEOUT), work).await?
    }

    async fn connect(&self) -> Result<Stream, BoxError> {
        #[cfg(unix)]
        if self.is_socket() {
            return Ok(Box::new(tokio::net::UnixStream::connect(&self.name).await?));
        }
        let addresses = lookup_host((self.name.as_str(), self.port)).await?.collect();
        Ok(Box::new(connect_to_any(addresses).await?))
    }

    /// Names all of `hosts`, for an error.
    pub fn list<'a>(hosts: impl IntoIterator<Item = &'a Self>) -> String {
        hosts.into_iter().map(Self::to_string).collect::<Vec<_>>().join(",")
    }
}

/// Limits a query that is sent while connecting, before a [`Link`](super::Link) times the replies.
pub(crate) async fn within_reply_timeout<T>(query: impl Future<Output = T>) -> Result<T, BoxError> {
    Ok(Progress::default().wait(REPLY_TIMEOUT, query).await?)
}

async fn connect_to_any(addresses: Vec<SocketAddr>) -> Result<TcpStream, BoxError> {
    let connect = |address| async move { Ok(TcpStream::connect(address).await?) };
    let tcp = first_to_answer(addresses, connect).await?;
    tcp.set_nodelay(true)?;
    Ok(tcp)
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self { name, .. } if self.is_socket() => f.write_str(name),
            Self { name, port } if name.contains(':') => write!(f, "[{name}]:{port}"),
            Self { name, port } => write!(f, "{name}:{port}"),
        }
    }
}

/// A stream that reports each read as progress.
struct Watched {
    stream: Stream,
    progress: Arc<Progress>,
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = ready!(Pin::new(&mut self.stream).poll_read(cx, buf));
        self.progress.advance();
        Poll::Ready(result)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[tokio::test]
    async fn an_address_that_drops_packets_is_passed_over() {
        // Linux drops the packets of a listener whose backlog is full.
        let full = TcpSocket::new_v4().unwrap();
        full.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let full = full.listen(0).unwrap();
        let dead = full.local_addr().unwrap();
        let _backlog = TcpStream::connect(dead).await.unwrap();

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let live = listener.local_addr().unwrap();
        let connecting = connect_to_any(vec![dead, dead, live]);
        let tcp = tokio::time::timeout(Duration::from_secs(60), connecting).await.unwrap();
        assert_eq!(tcp.unwrap().peer_addr().unwrap(), live);
    }
}
