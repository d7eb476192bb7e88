//! A company's network: the fake Clear behind TLS, and a proxy that wants a password.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use clear_auth::{TokenManager, Transport, store::MemoryStore, testing::FakeClear};
use tokio::{
    io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        crypto::aws_lc_rs,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

use crate::support::{authority::Authority, servers::fake};

/// `me:p@ss`
const LOGIN: &str = "Basic bWU6cEBzcw==";

pub struct Company {
    pub clear: FakeClear,
    pub url: String,
    pub root: String,
    pub proxy: String,
    pub tls_proxy: String,
    tunnels: Arc<AtomicUsize>,
}

impl Company {
    pub async fn start() -> Self {
        Self::under(Authority::new()).await
    }

    pub async fn under(authority: Authority) -> Self {
        let clear = fake().await;
        let (tls, tunnels) = (acceptor(&authority), Arc::new(AtomicUsize::new(0)));

        let (front_tls, plain) = (tls.clone(), clear.url().replace("http://", ""));
        let front = listen(move |stream| {
            let (accepting, plain) = (front_tls.accept(stream), plain.clone());
            async move { splice(accepting.await?, &plain).await }
        })
        .await;

        let count = tunnels.clone();
        let proxy = listen(move |stream| tunnel(stream, front, count.clone())).await;
        let count = tunnels.clone();
        let tls_proxy = listen(move |stream| {
            let (accepting, count) = (tls.accept(stream), count.clone());
            async move { tunnel(accepting.await?, front, count).await }
        })
        .await;

        Self {
            clear,
            url: format!("https://localhost:{front}"),
            root: authority.root,
            proxy: format!("http://me:p%40ss@127.0.0.1:{proxy}"),
            tls_proxy: format!("https://me:p%40ss@localhost:{tls_proxy}"),
            tunnels,
        }
    }

    pub fn manager(&self, transport: Transport) -> TokenManager {
        let builder = TokenManager::builder(&self.url, self.clear.secret());
        builder.store(MemoryStore::isolated()).transport(transport).build().unwrap()
    }

    pub fn tunnels(&self) -> usize {
        self.tunnels.load(SeqCst)
    }
}

fn acceptor(authority: &Authority) -> TlsAcceptor {
    let certificate = CertificateDer::from_pem_slice(authority.certificate.as_bytes()).unwrap();
    let key = PrivateKeyDer::from_pem_slice(authority.key.as_bytes()).unwrap();
    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    Arc::new(config.with_single_cert(vec![certificate], key).unwrap()).into()
}

/// Returns the port.
async fn listen<F>(handle: impl Fn(TcpStream) -> F + Send + 'static) -> u16
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(handle(stream));
        }
    });
    port
}

async fn tunnel(
    mut client: impl AsyncRead + AsyncWrite + Unpin,
    allowed_port: u16,
    tunnels: Arc<AtomicUsize>,
) -> io::Result<()> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(client.read_u8().await?.into());
    }
    assert!(head.starts_with(&format!("CONNECT localhost:{allowed_port} ")), "{head}");
    if !head.contains(LOGIN) {
        return client.write_all(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n").await;
    }
    tunnels.fetch_add(1, SeqCst);
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    splice(client, &format!("127.0.0.1:{allowed_port}")).await
}

async fn splice(mut client: impl AsyncRead + AsyncWrite + Unpin, to: &str) -> io::Result<()> {
    io::copy_bidirectional(&mut client, &mut TcpStream::connect(to).await?).await.map(drop)
}
