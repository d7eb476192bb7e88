//! Scenarios in which a connection stops answering, to run on each store that has one.

use std::sync::{
    Arc,
    atomic::{AtomicU16, Ordering::SeqCst},
};

use clear_auth::store::{self, Store};
use futures_util::FutureExt;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    runtime,
    sync::Notify,
};

/// Passes connections on to a port, as a firewall does that may forget them.
pub struct Relay {
    pub port: u16,
    target: Arc<AtomicU16>,
    silence: Arc<Notify>,
}

impl Relay {
    pub async fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (target, silence) = (Arc::new(AtomicU16::new(port)), Arc::new(Notify::new()));
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            target: target.clone(),
            silence: silence.clone(),
        };
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let (port, silence) = (target.load(SeqCst), silence.clone());
                tokio::spawn(async move {
                    if port != 0 {
                        let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                        tokio::select! {
                            _ = copy_bidirectional(&mut client, &mut server) => return,
                            () = silence.notified() => {}
                        }
                    }
                    std::future::pending::<()>().await;
                });
            }
        });
        relay
    }

    /// Sends new connections to `port`, or nowhere for 0.
    pub fn point_to(&self, port: u16) {
        self.target.store(port, SeqCst);
    }

    /// Also silences those that are open.
    pub fn switch_to(&self, port: u16) {
        self.point_to(port);
        self.silence.notify_waiters();
    }
}

pub async fn a_silent_connection_is_replaced(url: &str, port: u16) {
    let relay = Relay::to(port).await;
    let store = store::open(&url.replace(&port.to_string(), &relay.port.to_string())).unwrap();
    assert!(store.swap("key", None, b"one").await.unwrap());

    relay.switch_to(port);
    assert!(store.swap("key", Some(b"one"), b"two").await.unwrap());

    relay.switch_to(0);
    let error = store.load("key").await.unwrap_err().to_string();
    assert!(error.contains(&format!("127.0.0.1:{}: no answer", relay.port)), "{error}");

    relay.switch_to(port);
    assert_eq!(store.load("key").await.unwrap().value(), Some(&b"two"[..]));
}

/// The first runtime stops while connecting, stops once connected, or is dropped.
pub async fn a_store_outlives_its_first_runtime(url: &str) {
    for (connects, is_kept) in [(false, true), (true, true), (false, false), (true, false)] {
        let store = store::open(url).unwrap();
        let first_user = store.clone();
        let first = std::thread::spawn(move || {
            let runtime = runtime::Builder::new_current_thread().enable_all().build().unwrap();
            runtime.block_on(async {
                if connects {
                    first_user.load("key").await.unwrap();
                } else {
                    assert!(first_user.load("key").now_or_never().is_none());
                }
            });
            is_kept.then_some(runtime)
        });
        let first = first.join().unwrap();
        let result = store.load("key").await;
        first.into_iter().for_each(runtime::Runtime::shutdown_background);
        result.unwrap_or_else(|error| panic!("{connects} {is_kept}: {error}"));
    }
}
