//! Where a server listens, and how to reach it.

use std::{fmt, net::SocketAddr};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
};
use tower::BoxError;

use super::first_to_answer;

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

    pub async fn connect(&self) -> Result<Stream, BoxError> {
        #[cfg(unix)]
        if self.is_socket() {
            return Ok(Box::new(tokio::net::UnixStream::connect(&self.name).await?));
        }
        let addresses = lookup_host((self.name.as_str(), self.port)).await?.collect();
        Ok(Box::new(connect_to_any(addresses).await?))
    }

    /// Names them all, for an error.
    pub fn list<'a>(hosts: impl IntoIterator<Item = &'a Self>) -> String {
        hosts.into_iter().map(Self::to_string).collect::<Vec<_>>().join(",")
    }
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

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::time::Duration;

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
