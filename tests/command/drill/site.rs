//! A gateway with two companies: `delhi`, which is busy and never in trouble, and little `pune`.

use std::sync::{Arc, Mutex};

use clear_auth::testing::FakeClear;
use tokio::sync::Semaphore;

use super::prometheus::{Prometheus, samples};
use crate::{
    harness::{Fleet, KEY, Ran, Server, TOKEN_PATH, command, eventually, run},
    support::{
        raw::{Wire, header, scripted},
        servers::{CONFIG, TOKEN_HEADER, fake, plain_reqwest},
    },
};

pub const RUNBOOK: &str = include_str!("../../../docs/gateway/runbook.md");
const DELHI_KEY: &str = "the-key-of-the-busy-company";

/// What Clear does with a call of pune's that has the live token.
#[derive(Clone, Copy, Debug)]
pub enum Reply {
    Status(u16),
    HangUp,
    BreakOff,
    /// 200, once the call is released.
    Held,
}

pub struct Api {
    reply: Mutex<Reply>,
    /// Gains a permit for each call that is held.
    pub held: Semaphore,
    pub released: Semaphore,
}

impl Api {
    pub fn set(&self, reply: Reply) {
        *self.reply.lock().unwrap() = reply;
    }

    async fn answer(&self, clear: &FakeClear, mut wire: Wire) -> std::io::Result<()> {
        let head = wire.head().await?;
        let is_live = header(&head, TOKEN_HEADER) == clear.token().as_deref();
        let reply = if is_live { *self.reply.lock().unwrap() } else { Reply::Status(401) };
        let status = match reply {
            Reply::Status(status) => status,
            Reply::HangUp => return Ok(()),
            Reply::BreakOff => {
                return wire.write("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{").await;
            }
            Reply::Held => {
                self.held.add_permits(1);
                self.released.acquire().await.unwrap().forget();
                200
            }
        };
        wire.answer(&format!("{status} Status"), "Connection: close\r\n", "{}").await
    }
}

pub struct Site {
    /// pune's token endpoint, and the gateway's files.
    pub pune: Fleet,
    pub api: Arc<Api>,
    pub gateway: Server,
    pub prometheus: Prometheus,
    /// What pune's program sends.
    pub key: &'static str,
    _delhi: FakeClear,
    client: reqwest::Client,
    /// How many calls were sent, so that a scrape can wait until all are counted.
    pub calls: usize,
}

impl Site {
    /// It has been healthy for a quarter of an hour.
    pub async fn start() -> Self {
        let mut site = Self::start_with(Fleet::start().await, "", "").await;
        site.minutes(15).await;
        site
    }

    /// `settings` go into pune's section of the config file, and `flags` to `serve`.
    pub async fn start_with(pune: Fleet, settings: &str, flags: &str) -> Self {
        let api = Arc::new(Api {
            reply: Mutex::new(Reply::Status(200)),
            held: Semaphore::new(0),
            released: Semaphore::new(0),
        });
        let (served, clear) = (api.clone(), pune.clear.clone());
        let api_url = scripted(move |wire| {
            let (api, clear) = (served.clone(), clear.clone());
            async move { api.answer(&clear, wire).await }
        });
        let (api_url, delhi) = (api_url.await, fake().await);
        pune.file("pune.secret", pune.clear.secret());
        pune.file("erp.key", KEY);
        pune.file("delhi.key", DELHI_KEY);
        let config = format!(
            "token_store = 'store'\n\
             [workspaces.delhi]\nbase_url = '{}'\nclient_secret = '{}'\n\
             key_files = {{ erp = 'delhi.key' }}\n\
             [workspaces.pune]\nbase_url = '{api_url}'\ntoken_url = '{}{TOKEN_PATH}'\n\
             client_secret_file = 'pune.secret'\nkey_files = {{ erp = 'erp.key' }}\n{settings}",
            delhi.url(),
            delhi.secret(),
            pune.clear.url(),
        );
        let mut serve = command(&format!("serve --listen 0 --monitor-listen 0 {flags} --config"));
        let gateway = Server::start(serve.arg(pune.file("config.toml", config))).await;
        let (prometheus, client) = (Prometheus::default(), plain_reqwest());
        Self { pune, api, gateway, prometheus, key: KEY, _delhi: delhi, client, calls: 0 }
    }

    /// In each minute pune makes one call.
    pub async fn minutes(&mut self, count: usize) {
        for _ in 0..count {
            self.call().await;
            self.minutes_without_pune(1).await;
        }
    }

    pub async fn minutes_without_pune(&mut self, count: usize) {
        for _ in 0..count {
            for _ in 0..20 {
                let call = self.client.get(format!("{}{CONFIG}", self.gateway.url));
                let answer = call.header(TOKEN_HEADER, DELHI_KEY).send().await.unwrap();
                answer.error_for_status().unwrap().bytes().await.unwrap();
                self.calls += 1;
            }
            self.idle_minutes(1).await;
        }
    }

    pub async fn idle_minutes(&mut self, count: usize) {
        // A call is counted only when its answer has ended, which its sender may see first.
        eventually(async || calls_counted(&self.scrape().await) >= self.calls).await;
        for _ in 0..count {
            let scrape = self.scrape().await;
            self.prometheus.record(Some(scrape));
        }
    }

    pub async fn scrape(&self) -> String {
        self.gateway.monitor("/-/metrics").await.1
    }

    /// Makes one call as pune, and gives its status if the whole answer came.
    pub async fn call(&mut self) -> Option<u16> {
        self.calls += 1;
        self.uncounted_call().await
    }

    pub fn uncounted_call(&self) -> impl Future<Output = Option<u16>> + use<> {
        let call = self.client.put(format!("{}/einv/v2/eInvoice/generate", self.gateway.url));
        let sending = call.header(TOKEN_HEADER, self.key).send();
        async {
            let answer = sending.await.ok()?;
            let status = answer.status().as_u16();
            answer.bytes().await.ok().map(|_| status)
        }
    }

    /// Runs a command as the runbook gives it.
    pub async fn operator_runs(&self, arguments: &str) -> Ran {
        assert!(RUNBOOK.contains(&format!("clear-auth {arguments}")), "not in the runbook");
        let arguments = arguments.replace("NAME", "pune").replace("FILE", "config.toml");
        run(command(&arguments).current_dir(self.pune.path(""))).await
    }

    /// Checks that calls work again, that every alert then ends, and all that was expected before.
    pub async fn recovers_within(mut self, minutes: usize) {
        assert_eq!(self.call().await, Some(200));
        self.minutes(minutes).await;
        self.prometheus.expect_all_clear();
        self.prometheus.verify().await;
    }
}

fn calls_counted(scrape: &str) -> usize {
    let is_call = |name: &str| {
        name.starts_with("clear_auth_gateway_requests_total") && !name.contains("monitoring")
    };
    samples(scrape).filter(|(name, _)| is_call(name)).map(|(_, count)| count as usize).sum()
}
