//! Runs one member of a fleet, process after process, and logs what the checks need.

use std::{
    future::pending,
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use clear_auth::ClearAuthLayer;
use fastrand::Rng;
use futures_util::future::join_all;
use http::{Request, Response, StatusCode};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tower::{BoxError, Layer, ServiceExt, service_fn};

use super::plan::{Life, Member, Route, Stream};
use crate::{
    between,
    support::{
        MINUTE, SECOND,
        model::{Fault, LATENCY, Model},
        ms,
        replica::Replica,
        store::ModelStore,
    },
};

/// How long the others may wait for a replica that was killed or paused while it held the lease.
const TAKEOVER: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct World {
    pub model: Model,
    pub store: ModelStore,
    pub start: Instant,
    pub log: Arc<Mutex<Log>>,
}

#[derive(Default)]
pub struct Log {
    /// The calls on good routes, in the order in which they ended.
    pub calls: Vec<Call>,
    /// Each token request, with the process that made it.
    pub token_requests: Vec<(usize, Range<Instant>)>,
    /// When a process was killed or paused during a token request, which was then spent for nothing.
    pub abandoned_requests: Vec<Instant>,
    /// When a process was paused.
    pub pauses: Vec<(usize, Range<Instant>)>,
    /// When a call through the layer succeeded on a route that checks no token.
    pub unchecked_successes: Vec<Instant>,
    processes: usize,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub member: usize,
    pub process: usize,
    pub path: String,
    pub time: Range<Instant>,
    pub succeeded: bool,
}

struct Process<'a> {
    id: usize,
    member: usize,
    plan: &'a Member,
    world: &'a World,
    replica: Replica,
    paused_until: Mutex<Instant>,
}

pub async fn run_member(world: &World, member: usize, plan: &Member, mut rng: Rng) {
    sleep(plan.starts_after).await;
    loop {
        let process = Process::start(world, member, plan);
        let (mut life_rng, traffic_rng) = (rng.fork(), rng.fork());
        let life = async {
            match plan.life {
                Life::Long | Life::Jobs { .. } => pending().await,
                Life::RestartLoop { uptime } => sleep(uptime.mul_f64(life_rng.f64() * 2.0)).await,
                Life::Killed { after } => sleep(after).await,
                Life::Paused { period } => loop {
                    sleep(period.mul_f64(life_rng.f64() * 2.0)).await;
                    process.pause(between(&mut life_rng, SECOND, MINUTE * 2)).await;
                },
            }
        };
        tokio::select! {
            biased;
            () = process.fix_setup_in_time() => {}
            () = life => {}
            () = process.make_calls(traffic_rng) => {}
        }
        drop(process);
        match plan.life {
            Life::Jobs { period } => sleep(period).await,
            Life::RestartLoop { .. } => sleep(SECOND).await,
            _ => return,
        }
    }
}

impl<'a> Process<'a> {
    fn start(world: &'a World, member: usize, plan: &'a Member) -> Self {
        let mut log = world.log.lock().unwrap();
        log.processes += 1;
        let replica = Replica::new(&world.model, &world.store);
        replica.set_fault(plan.fault.map(|setup| setup.fault));
        let paused_until = Mutex::new(Instant::now());
        Self { id: log.processes, member, plan, world, replica, paused_until }
    }

    async fn fix_setup_in_time(&self) {
        let end =
            self.world.start + self.plan.fault.map(|setup| setup.ends_after).unwrap_or_default();
        if Instant::now() < end {
            sleep_until(end).await;
        }
        self.replica.set_fault(None);
        pending().await
    }

    async fn pause(&self, length: Duration) {
        let (now, until) = (Instant::now(), Instant::now() + length);
        self.note_abandoned_lease();
        self.replica.pause(length);
        *self.paused_until.lock().unwrap() = until;
        self.world.log.lock().unwrap().pauses.push((self.id, now..until));
        sleep_until(until).await;
    }

    /// To the others, a holder that has just stopped looks like a request that is still in flight.
    fn note_abandoned_lease(&self) {
        let (activity, now) = (self.replica.activity(), Instant::now());
        let request_end = activity.token_requests.last().map(|(_, end)| end.unwrap_or(now));
        if request_end.max(activity.last_swap).is_some_and(|time| now - time <= ms(10)) {
            let mut log = self.world.log.lock().unwrap();
            log.token_requests.push((self.id, now..now + TAKEOVER));
            log.abandoned_requests.push(now);
        }
    }

    async fn make_calls(&self, mut rng: Rng) {
        if matches!(self.plan.life, Life::Jobs { .. }) {
            for stream in &self.plan.traffic {
                self.call(stream, rng.u32(..stream.paths), &mut rng).await;
            }
            return;
        }
        if self.plan.traffic.is_empty() {
            let _ = self.replica.tokens.token().await;
        }
        join_all(self.plan.traffic.iter().map(|stream| self.run_stream(stream, rng.fork()))).await;
        pending().await
    }

    async fn run_stream(&self, stream: &Stream, mut rng: Rng) {
        loop {
            let (path, began) = (rng.u32(..stream.paths), Instant::now());
            // Trying again each second shows when service returns.
            while !self.call(stream, path, &mut rng).await
                && stream.route == Route::Good
                && began.elapsed() < MINUTE
            {
                sleep(SECOND).await;
            }
            sleep(stream.interval.mul_f64(0.5 + rng.f64())).await;
            let starts_gap = rng.f64() < stream.interval.div_duration_f64(MINUTE * 30);
            if let Some(longest) = stream.gaps.filter(|_| starts_gap) {
                sleep(longest.mul_f64(rng.f64())).await;
            }
        }
    }

    /// One call, with its retry. Says whether it succeeded.
    async fn call(&self, stream: &Stream, path: u32, rng: &mut Rng) -> bool {
        let paused_until = *self.paused_until.lock().unwrap();
        sleep_until(paused_until).await;
        let (path, began) = (stream.route.path(path), Instant::now());
        let mut refusals = match stream.route {
            Route::RefusesSomeRequests(share) => vec![rng.f64() < share; 2],
            Route::RefusesAtRandom(share) => vec![rng.f64() < share, rng.f64() < share],
            _ => vec![false; 2],
        };
        let tokens = &self.replica.tokens;
        let status = if self.plan.only_reports {
            async {
                let token = tokens.token().await?;
                match self.send(token.expose(), &path, refusals.remove(0)).await? {
                    StatusCode::UNAUTHORIZED => {
                        let token = tokens.report_refused(&token).await?;
                        self.send(token.expose(), &path, refusals.remove(0)).await
                    }
                    status => Ok(status),
                }
            }
            .await
        } else {
            let api = service_fn(move |request: Request<()>| {
                let refuses = refusals.remove(0);
                async move {
                    let token = request.headers()["x-cleartax-auth-token"].to_str()?;
                    let status = self.send(token, request.uri().path(), refuses).await?;
                    Ok::<_, BoxError>(Response::builder().status(status).body(())?)
                }
            });
            let layered = ClearAuthLayer::new(tokens.clone()).layer(api);
            layered
                .oneshot(Request::get(&path).body(()).unwrap())
                .await
                .map(|response| response.status())
        };

        let succeeded = status.is_ok_and(|status| status == StatusCode::OK);
        let (mut log, now) = (self.world.log.lock().unwrap(), Instant::now());
        match stream.route {
            Route::Good => {
                let (member, process) = (self.member, self.id);
                log.calls.push(Call { member, process, path, time: began..now, succeeded });
            }
            Route::ChecksNoToken if succeeded && !self.plan.only_reports => {
                log.unchecked_successes.push(now);
            }
            _ => {}
        }
        succeeded
    }

    /// One try of a call, as this member's set-up and the route treat it.
    async fn send(&self, token: &str, path: &str, refuses: bool) -> Result<StatusCode, BoxError> {
        sleep(LATENCY).await;
        let status = self.world.model.state().judge(token, path);
        sleep(LATENCY).await;
        let elapsed = self.world.start.elapsed();
        let fault =
            self.plan.fault.filter(|setup| setup.affects_calls && elapsed < setup.ends_after);
        match fault.map(|setup| setup.fault) {
            Some(Fault::Denied(_)) => Ok(StatusCode::UNAUTHORIZED),
            Some(Fault::Hang) => Ok(timeout(SECOND * 30, pending()).await?),
            Some(_) => Err("the connection failed".into()),
            None if refuses => Ok(StatusCode::UNAUTHORIZED),
            None => Ok(status),
        }
    }
}

/// Every process ends as if by SIGKILL, so its manager gets no time to save anything.
impl Drop for Process<'_> {
    fn drop(&mut self) {
        self.note_abandoned_lease();
        self.replica.kill();
        let requests = self.replica.activity().token_requests.into_iter();
        let requests = requests.map(|(start, end)| (self.id, start..end.unwrap_or(Instant::now())));
        self.world.log.lock().unwrap().token_requests.extend(requests);
    }
}
