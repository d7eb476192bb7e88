//! Allocations for each request, memory under a huge body, and the cost of idle managers and customers.

mod common;

use std::{
    convert::Infallible,
    time::{Duration, Instant, SystemTime},
};

use allocation_counter::measure;
use bytes::Bytes;
use clear_auth::{ClearAuthLayer, ReplayBody, TokenManager, Workspaces, store::MemoryStore};
use common::{Nothing, call, request};
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::runtime::{self, Runtime};
use tower::{Layer, ServiceExt, service_fn};

const GIB: usize = 1 << 30;
const IDLE: Duration = Duration::from_secs(30 * 60);

fn allocations(tokens: &TokenManager) {
    let count = |send: &mut dyn FnMut()| {
        send();
        measure(send).count_total
    };
    let layer = ClearAuthLayer::new(tokens.clone());
    let (mut cloning, mut streaming) = (layer.layer(Nothing), layer.streaming().layer(Nothing));
    let bare = count(&mut || call(&mut Nothing, request));
    let added =
        [count(&mut || call(&mut cloning, request)), count(&mut || call(&mut streaming, request))]
            .map(|count| count - bare);
    println!("allocations added: {} by the layer, {} with .streaming()", added[0], added[1]);
}

fn huge_body(runtime: &Runtime, tokens: &TokenManager, frame_size: usize) {
    let drain = service_fn(async |request: Request<ReplayBody>| {
        let (mut body, mut size) = (request.into_body(), 0);
        while let Some(frame) = body.frame().await {
            size += frame.unwrap().into_data().unwrap().len();
        }
        Ok::<_, Infallible>(Response::new(size))
    });
    let frames = stream::repeat_with(move || Frame::data(Bytes::from(vec![7; frame_size])));
    let body = StreamBody::new(frames.take(GIB / frame_size).map(Ok::<_, Infallible>));
    let service = ClearAuthLayer::new(tokens.clone()).streaming().layer(drain);
    let used = measure(|| {
        let response = runtime.block_on(service.oneshot(Request::new(body)));
        assert_eq!(*response.unwrap().body(), GIB);
    });
    let over_limit = (used.bytes_max as f64 - f64::from(16 << 20)) / 1024.0;
    println!("1 GiB in frames of {frame_size} bytes: peak of 16 MiB + {over_limit:.0} KiB");
}

/// On a paused clock, all the time that passes is work.
fn paused_runtime() -> Runtime {
    runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

fn idle_managers(count: u32) {
    let runtime = paused_runtime();
    let (transport, store, mut managers) =
        (common::transport(), MemoryStore::isolated(), Vec::new());
    let start = async {
        let (epoch, start) = (SystemTime::now(), tokio::time::Instant::now());
        for _ in 0..count {
            let builder = common::builder(&transport).store(store.clone());
            let tokens = builder.wall_clock(move || epoch + start.elapsed()).build().unwrap();
            tokens.token().await.unwrap();
            managers.push(tokens);
        }
        tokio::time::sleep(Duration::from_secs(60)).await;
    };
    let bytes = measure(|| runtime.block_on(start)).bytes_current / i64::from(count);

    let start = Instant::now();
    runtime.block_on(async { tokio::time::sleep(IDLE).await });
    let cpu = start.elapsed().div_duration_f64(IDLE) * 100.0;
    println!("{count} idle managers: {bytes} bytes each, {cpu:.4}% of a core in all");
}

/// Each of `total` customers calls once, and the first thousand go on calling every minute.
fn customers(total: usize) {
    let (runtime, transport, store) =
        (paused_runtime(), common::transport(), MemoryStore::isolated());
    let records = store.clone();
    let workspaces =
        Workspaces::new(move |builder| builder.store(records.clone()).transport(transport.clone()));
    let rows: Vec<_> =
        (0..total).map(|row| (format!("customer-{row}"), format!("{row:090}"))).collect();
    let all_call = async |rows: &[(String, String)]| {
        for (name, secret) in rows {
            workspaces.get(name, "https://clear.test", secret).unwrap().token().await.unwrap();
        }
    };
    let active_stretch = async || {
        for _ in 0..IDLE.as_secs() / 60 {
            all_call(&rows[..1000]).await;
            tokio::time::sleep(Duration::from_secs(60)).await;
        }
    };
    let used = measure(|| {
        runtime.block_on(all_call(&rows));
        runtime.block_on(active_stretch());
    });
    let start = Instant::now();
    runtime.block_on(active_stretch());
    let (work, tasks) = (start.elapsed(), runtime.metrics().num_alive_tasks());

    let managers = workspaces.statuses().len();
    drop((workspaces, runtime));
    // A real service keeps the records in its database.
    let in_store = -measure(|| drop(store)).bytes_current;
    println!(
        "{total} customers, 1000 active: {managers} managers, {tasks} tasks, {} KiB and {} KiB more in \
         the store, {work:.0?} of work in {IDLE:?}",
        (used.bytes_current - in_store) / 1024,
        in_store / 1024,
    );
}

fn main() {
    let runtime = runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let tokens = common::builder(&common::transport()).build().unwrap();
    runtime.block_on(tokens.token()).unwrap();

    allocations(&tokens);
    for frame_size in [64 * 1024, 8] {
        huge_body(&runtime, &tokens, frame_size);
    }
    for count in [1_000, 10_000] {
        idle_managers(count);
    }
    for total in [1_000, 100_000] {
        customers(total);
    }
}
