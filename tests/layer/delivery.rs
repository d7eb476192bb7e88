//! A `Delivery` is never false for a request that the server acted on, and is false when that is certain.

use std::{
    future::poll_fn,
    io,
    net::Ipv4Addr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::Poll,
};

use clear_auth::{
    ClearAuthLayer, ClearAuthMiddleware, Delivery, TokenManager, redirect,
    store::MemoryStore,
    testing::{FakeClear, Fault},
};
use futures_util::FutureExt;
use http::{Request, Response};
use reqwest_middleware::RequestBuilder;
use tokio::{
    io::BufReader,
    net::{TcpListener, TcpSocket},
    sync::Notify,
    time::{sleep, timeout},
};
use tower::{BoxError, Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_http::follow_redirect::FollowRedirectLayer;

use crate::support::{
    MINUTE, ms,
    raw::Wire,
    servers::{fake, hyper_client, reqwest_client},
};

#[derive(Clone, Copy, Debug)]
enum Stack {
    Layer,
    RedirectsOver,
    RedirectsUnder,
    /// The layer is told nothing of these redirects.
    UnseenRedirectsUnder,
    Middleware,
    MiddlewareWithExtension,
    Ready,
}

const STACKS: [Stack; 7] = [
    Stack::Layer,
    Stack::RedirectsOver,
    Stack::RedirectsUnder,
    Stack::UnseenRedirectsUnder,
    Stack::Middleware,
    Stack::MiddlewareWithExtension,
    Stack::Ready,
];

/// What the server does with one request. It acts on every request that it does not refuse.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Refuse,
    Answer(&'static str),
    Close,
    Hang,
}

const STEPS: [Step; 9] = [
    Step::Refuse,
    Step::Refuse,
    Step::Refuse,
    Step::Answer("200 OK"),
    Step::Answer("504 Gateway Timeout"),
    Step::Answer("303 See Other"),
    Step::Answer("307 Temporary Redirect"),
    Step::Close,
    Step::Hang,
];

/// Takes one step for each request, and refuses connections once it has none left.
struct Server {
    url: String,
    acted: AtomicUsize,
    hung: Notify,
    /// Keeps other tests from getting the port once the listener has closed.
    _port: TcpSocket,
}

impl Server {
    fn start(steps: Vec<Step>) -> Arc<Self> {
        let bound = |address| {
            let socket = TcpSocket::new_v4().unwrap();
            socket.set_reuseport(true).unwrap();
            socket.bind(address).map(|()| socket).unwrap()
        };
        let port = bound((Ipv4Addr::LOCALHOST, 0).into());
        let address = port.local_addr().unwrap();
        let (url, acted, hung) = (format!("http://{address}"), 0.into(), Notify::new());
        let server = Arc::new(Self { url, acted, hung, _port: port });
        let listener = (!steps.is_empty()).then(|| bound(address).listen(8).unwrap());
        tokio::spawn(timeout(ms(500), server.clone().serve(listener, steps)));
        server
    }

    async fn serve(
        self: Arc<Self>,
        mut listener: Option<TcpListener>,
        steps: Vec<Step>,
    ) -> io::Result<()> {
        for (index, &step) in steps.iter().enumerate() {
            let mut wire = Wire(BufReader::new(listener.as_ref().unwrap().accept().await?.0));
            listener.take_if(|_| index + 1 == steps.len());
            let Ok(head) = wire.head().await else { continue };
            self.acted.fetch_add((step != Step::Refuse).into(), SeqCst);
            let _ = wire.body(&head).await;
            let headers = format!("connection: close\r\nlocation: /hop-{index}\r\n");
            match step {
                Step::Refuse => drop(wire.answer("401 Unauthorized", &headers, "").await),
                Step::Answer(status) => drop(wire.answer(status, &headers, "").await),
                Step::Close => {}
                Step::Hang => {
                    self.hung.notify_one();
                    wire.until_closed().await;
                }
            }
        }
        Ok(())
    }
}

fn manager(url: &str, clear: &FakeClear) -> TokenManager {
    TokenManager::builder(url, clear.secret())
        .token_url(format!("{}/integration/v1/authz/token", clear.url()))
        .store(MemoryStore::isolated())
        .max_wait(ms(200))
        .build()
        .unwrap()
}

async fn send(stack: Stack, tokens: &TokenManager, delivery: &Delivery) {
    let url = tokens.url("/invoice");
    let request = Request::post(&url).extension(delivery.clone()).body("[]".to_owned()).unwrap();
    let (auth, layers) = (ClearAuthLayer::new(tokens.clone()), ServiceBuilder::new());
    let follow = || FollowRedirectLayer::with_policy(redirect::tower_http());
    let reqwest = || reqwest_client(ClearAuthMiddleware::new(tokens.clone()));
    match stack {
        Stack::Layer => drop(auth.layer(hyper_client()).oneshot(request).await),
        Stack::RedirectsOver => {
            drop(layers.layer(follow()).layer(auth).service(hyper_client()).oneshot(request).await)
        }
        Stack::RedirectsUnder => {
            let layers = layers.layer(auth.streaming()).layer(follow());
            drop(layers.service(hyper_client()).oneshot(request).await);
        }
        Stack::UnseenRedirectsUnder => {
            let layers = layers.layer(auth).layer(FollowRedirectLayer::new());
            drop(layers.service(hyper_client()).oneshot(request).await);
        }
        Stack::Middleware => drop(reqwest().execute(request.try_into().unwrap()).await),
        Stack::MiddlewareWithExtension => {
            drop(reqwest().post(url).body("[]").with_extension(delivery.clone()).send().await)
        }
        Stack::Ready => {
            if let Err(error) = tokens.client().unwrap().fetch(request).await {
                assert_eq!(error.may_have_taken_effect(), delivery.may_have_taken_effect());
            }
        }
    }
}

/// Drops `call` when it has been polled `polls` times. Says whether it finished first.
async fn cancel_after(mut polls: usize, call: impl Future<Output = ()>) -> bool {
    let mut call = pin!(call);
    poll_fn(|cx| {
        if polls == 0 {
            return Poll::Ready(false);
        }
        polls -= 1;
        match call.as_mut().poll(cx) {
            Poll::Pending if polls == 0 => Poll::Ready(false),
            polled => polled.map(|()| true),
        }
    })
    .await
}

#[tokio::test]
async fn it_is_never_false_for_a_request_that_was_acted_on() {
    let (clear, mut random) = (fake().await, fastrand::Rng::with_seed(288));
    let (mut ruled_out, mut acted_on) = (Vec::new(), 0);
    for stack in STACKS.repeat(150) {
        let steps: Vec<_> = (0..random.usize(..5)).map(|_| random.choice(STEPS).unwrap()).collect();
        let (server, delivery) = (Server::start(steps.clone()), Delivery::new());
        let tokens = manager(&server.url, &clear);
        let mut case = format!("{stack:?} {steps:?}");
        let mut finished = true;
        // More than one call stands for a retry layer over ours.
        for _ in 0..random.usize(1..=2) {
            let polls = if random.bool() { random.usize(..10) } else { usize::MAX };
            let fault = random.choice([Fault::ServerError, Fault::LostReply]);
            let fault = fault.filter(|_| random.u8(..20) == 0);
            clear.set_fault(fault);
            case += &format!(", {polls} polls with {fault:?}");
            finished &= tokio::select! {
                finished = cancel_after(polls, send(stack, &tokens, &delivery)) => finished,
                () = server.hung.notified() => false,
            };
        }

        let acted = server.acted.load(SeqCst) > 0;
        acted_on += usize::from(acted);
        if finished {
            assert_eq!(delivery.may_have_taken_effect(), acted, "{case}");
        }
        if !delivery.may_have_taken_effect() {
            ruled_out.push((case, server));
        }
        ruled_out.retain(|(case, server)| {
            assert_eq!(server.acted.load(SeqCst), 0, "{case}");
            // A request that was dropped may still arrive, for as long as its server runs.
            Arc::strong_count(server) > 1
        });
    }
    sleep(ms(50)).await;
    for (case, server) in ruled_out {
        assert_eq!(server.acted.load(SeqCst), 0, "{case}");
    }
    assert!((300..750).contains(&acted_on), "{acted_on} of 1050 requests were acted on");
}

#[tokio::test]
async fn a_slow_token_is_told_from_a_slow_invoice() {
    for stack in STACKS {
        let (clear, server) = (fake().await, Server::start(vec![Step::Hang]));
        let delivery = Delivery::new();
        clear.fail_next(Fault::Stall(MINUTE));
        let tokens = manager(&server.url, &clear);
        timeout(ms(20), send(stack, &tokens, &delivery)).await.unwrap_err();
        assert!(!delivery.may_have_taken_effect(), "{stack:?}");

        let tokens = TokenManager::from_access_token(&server.url, "a-token").build().unwrap();
        tokio::select! {
            () = send(stack, &tokens, &delivery) => panic!("{stack:?} did not wait"),
            () = server.hung.notified() => assert!(delivery.may_have_taken_effect(), "{stack:?}"),
        }
    }
}

#[tokio::test]
async fn the_middleware_overlooks_none_however_it_is_set_up() {
    let server = Server::start(vec![Step::Close]);
    let tokens = TokenManager::from_access_token(&server.url, "a-token").build().unwrap();
    let client = reqwest_client(ClearAuthMiddleware::new(tokens).replay_extensions(false));
    let (within, beside) = (Delivery::new(), Delivery::new());
    let request = Request::post(&server.url).extension(within.clone()).body("[]").unwrap();
    let request = RequestBuilder::from_parts(client, request.try_into().unwrap());
    request.with_extension(beside.clone()).send().await.unwrap_err();
    assert!(within.may_have_taken_effect() && beside.may_have_taken_effect());
}

#[tokio::test]
async fn a_request_without_one_allocates_nothing() {
    let clear = fake().await;
    let tokens = clear.builder().build().unwrap();
    tokens.token().await.unwrap();
    let inner = service_fn(async |_: Request<()>| Ok::<_, BoxError>(Response::new(())));
    let mut client = ClearAuthLayer::new(tokens.clone()).layer(inner);
    let mut allocations = |delivery: Option<Delivery>| {
        let mut request =
            Request::get(tokens.url("/invoice")).header("gstin", "1").body(()).unwrap();
        delivery.map(|delivery| request.extensions_mut().insert(delivery));
        let call = || drop(client.call(request).now_or_never().unwrap().unwrap());
        allocation_counter::measure(call).count_total
    };
    // The first calls set up this thread's buffer, and the manager's note of the route.
    assert!(allocations(Some(Delivery::new())) > 0);
    allocations(None);
    assert_eq!(allocations(None), 0);
}
