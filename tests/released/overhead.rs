//! The time and the allocations that the latest release's layer and today's add to a request, in one run.
//!
//! The counting allocator is in place throughout, so every row pays a little for each allocation.

use std::{
    convert::Infallible,
    future::ready,
    hint::black_box,
    pin::pin,
    sync::Barrier,
    task::{Context, Poll, Waker},
    thread,
    time::{Duration, Instant, SystemTime},
};

use http::{Request, Response};
use tower::{Layer, Service, service_fn};

const ROUNDS: usize = 301;
const REQUESTS: u32 = 5_000;

/// Makes the request that has this number.
type Make = fn(u64) -> Request<String>;

/// Makes each thread's closure, which sends one request.
type Contender = Box<dyn Fn() -> Box<dyn FnMut(Request<String>)> + Sync>;

fn put(url: &str) -> Request<String> {
    let request = Request::put(url).header("content-type", "application/json");
    request.header("gstin", "29AAAAA0000A1Z5").body(String::new()).unwrap()
}

fn constant_path(_: u64) -> Request<String> {
    put("https://clear.test/einv/v2/eInvoice/generate")
}

fn changing_id(id: u64) -> Request<String> {
    put(&format!("https://clear.test/einv/v2/eInvoice/{id}/status"))
}

fn contender<S: Service<Request<B>> + Clone + Sync + 'static, B: From<String>>(
    service: S,
) -> Contender {
    Box::new(move || {
        let mut service = service.clone();
        Box::new(move |request| {
            let context = &mut Context::from_waker(Waker::noop());
            assert!(service.poll_ready(context).is_ready());
            let polled = pin!(service.call(black_box(request.map(B::from)))).poll(context);
            assert!(matches!(black_box(&polled), Poll::Ready(Ok(_))));
        })
    })
}

/// A service that does nothing.
fn bare<B>()
-> impl Service<Request<B>, Response = Response<()>, Error = Infallible, Future: Send> + Copy + Sync
{
    service_fn(|request| {
        black_box(&request);
        ready(Ok(black_box(Response::new(()))))
    })
}

/// A build's layer, with a one-hour token as long as Clear's sample.
macro_rules! layer {
    ($build:ident) => {{
        let endpoint = service_fn(|_: Request<String>| {
            let expiry = jiff::Timestamp::try_from(SystemTime::now() + Duration::from_secs(3600));
            let (token, expiry) = ("t".repeat(103), expiry.unwrap().to_string());
            let reply = serde_json::json!({"access_token": token, "valid_till": expiry});
            ready(Ok::<_, Infallible>(Response::new(reply.to_string())))
        });
        let builder = $build::TokenManager::builder("https://clear.test", "the client secret");
        let tokens = builder.transport($build::Transport::from_service(endpoint)).build().unwrap();
        tokens.token().await.unwrap();
        $build::ClearAuthLayer::new(tokens)
    }};
}

/// Nanoseconds for each request, on the slower thread. No two requests of a run share a number.
fn time(contender: &Contender, make: Make, threads: u64, round: usize) -> f64 {
    let barrier = &Barrier::new(threads as usize);
    let run = |thread: u64| {
        let mut send = contender();
        let first = (round as u64 * threads + thread) * u64::from(REQUESTS);
        barrier.wait();
        let start = Instant::now();
        (first..first + u64::from(REQUESTS)).for_each(|number| send(make(number)));
        start.elapsed().as_nanos() as f64 / f64::from(REQUESTS)
    };
    thread::scope(|scope| {
        let runs = Vec::from_iter((0..threads).map(|thread| scope.spawn(move || run(thread))));
        runs.into_iter().map(|run| run.join().unwrap()).fold(0.0, f64::max)
    })
}

/// Allocations for each request, after a first one that may set things up.
fn allocations(contender: &Contender, make: Make) -> f64 {
    let mut send = contender();
    send(make(0));
    let counted =
        allocation_counter::measure(|| (1..=REQUESTS).for_each(|number| send(make(number.into()))));
    counted.count_total as f64 / f64::from(REQUESTS)
}

fn median(samples: impl Iterator<Item = f64>) -> f64 {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (released, today) = (layer!(v0_1_1_late), layer!(today));
    // The bare service, and then the released layer and today's in each mode.
    let contenders = [
        contender::<_, String>(bare()),
        contender::<_, String>(released.layer(bare())),
        contender::<_, String>(today.layer(bare())),
        contender::<_, String>(released.streaming().layer(bare())),
        contender::<_, String>(today.streaming().layer(bare())),
    ];

    println!("Added to each request: medians of {ROUNDS} rounds of {REQUESTS} requests\n");
    println!("{:36}{:>27}{:>20}", "", "nanoseconds", "allocations");
    println!("path         threads  mode           released    today    ratio   released    today");
    for (path, make) in [("constant", constant_path as Make), ("changing id", changing_id)] {
        for threads in [1, 2] {
            // Each round times them all, so that a noisy moment hits them alike. The order turns,
            // so that neither build always follows the other.
            let rounds = Vec::from_iter((0..ROUNDS).map(|round| {
                let mut times = [0.0; 5];
                let mut order = [0, 1, 2, 3, 4];
                if round % 2 == 1 {
                    order.reverse();
                }
                for row in order {
                    times[row] = time(&contenders[row], make, threads, round);
                }
                times.map(|time| time - times[0])
            }));
            let counts = contenders.each_ref().map(|contender| allocations(contender, make));

            for (mode, old, new) in [("plain", 1, 2), (".streaming()", 3, 4)] {
                let added = |row: usize| median(rounds.iter().map(|round| round[row]));
                let ratio = median(rounds.iter().map(|round| round[new] / round[old]));
                println!(
                    "{path:13}{threads:<9}{mode:14}{:9.0}{:9.0}{ratio:9.2}{:11.2}{:9.2}",
                    added(old),
                    added(new),
                    counts[old] - counts[0],
                    counts[new] - counts[0],
                );
            }
        }
    }
}
