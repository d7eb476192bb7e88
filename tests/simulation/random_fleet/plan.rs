//! Draws a fleet from a seed: for each member, its life, its traffic and its set-up.

use std::time::Duration;

use fastrand::Rng;

use crate::{
    between,
    support::{DAY, HOUR, MINUTE, SECOND, letters, model::Fault, ms},
};

#[derive(Clone, Debug)]
pub struct Plan {
    pub token_lifetime: Option<Duration>,
    pub reply_delay: Duration,
    pub members: Vec<Member>,
}

/// One deployment, which runs as one process at a time.
#[derive(Clone, Debug)]
pub struct Member {
    pub starts_after: Duration,
    pub life: Life,
    pub traffic: Vec<Stream>,
    /// It sends the token itself and calls `report_refused`, so the manager sees no response.
    pub only_reports: bool,
    pub fault: Option<SetupFault>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Life {
    Long,
    /// Makes one call on each of its routes and exits at once. The next job starts after this.
    Jobs {
        period: Duration,
    },
    /// Is killed about this long after each start, and is started again.
    RestartLoop {
        uptime: Duration,
    },
    /// Is killed for good.
    Killed {
        after: Duration,
    },
    /// Is stopped for up to two minutes, about this often.
    Paused {
        period: Duration,
    },
}

/// Calls on one kind of route.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    pub route: Route,
    /// How many different routes of that kind it calls.
    pub paths: u32,
    pub interval: Duration,
    /// It stops now and then, for up to this long.
    pub gaps: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Good,
    AlwaysRefuses,
    ChecksNoToken,
    /// Refuses this share of the requests, and their retries too.
    RefusesSomeRequests(f64),
    /// Refuses this share of the tries, so that a retry often seems to show a revocation.
    RefusesAtRandom(f64),
}

#[derive(Clone, Copy, Debug)]
pub struct SetupFault {
    pub fault: Fault,
    /// Its business calls meet the fault too. Off the allow-list, they all get 401.
    pub affects_calls: bool,
    /// When it is fixed, from the start of the run.
    pub ends_after: Duration,
}

impl Plan {
    pub fn draw(rng: &mut Rng) -> Self {
        let size = if rng.u8(..4) == 0 { 1 } else { rng.usize(2..=6) };
        let mut members: Vec<_> = (0..size).map(|_| Member::draw(rng)).collect();
        // By chance alone, few fleets would have a replica that stays established all day.
        // A lone member keeps its life, and only gets the good route that shows whether it recovers.
        if size == 1 || rng.u8(..3) > 0 {
            let (app, interval) = (&mut members[0], between(rng, SECOND, MINUTE * 4));
            app.traffic.insert(0, Stream { route: Route::Good, paths: 1, interval, gaps: None });
            app.fault = None;
            if size > 1 {
                (app.life, app.only_reports) = (Life::Long, false);
            }
        }
        Self {
            token_lifetime: rng.choice([None, None, Some(HOUR), Some(MINUTE * 15)]).unwrap(),
            reply_delay: between(rng, ms(20), SECOND),
            members,
        }
    }

    /// Whether a route that the layer calls both accepts and refuses good tokens.
    pub fn refuses_at_random(&self) -> bool {
        let layered = self.members.iter().filter(|member| !member.only_reports);
        layered.flat_map(|member| &member.traffic).any(|stream| {
            matches!(stream.route, Route::RefusesSomeRequests(_) | Route::RefusesAtRandom(_))
        })
    }
}

impl Member {
    fn draw(rng: &mut Rng) -> Self {
        let life = match rng.u8(..7) {
            0..2 => Life::Long,
            2..4 => Life::Jobs { period: between(rng, SECOND * 2, MINUTE * 30) },
            4 => Life::RestartLoop { uptime: between(rng, SECOND, MINUTE * 20) },
            5 => Life::Killed { after: between(rng, MINUTE, DAY) },
            _ => Life::Paused { period: between(rng, MINUTE, HOUR) },
        };
        let faults = [Fault::Denied("CLI-SEC-003"), Fault::Unreachable, Fault::Hang, Fault::Lost];
        let fault = (rng.u8(..3) == 0).then(|| SetupFault {
            fault: rng.choice(faults).unwrap(),
            affects_calls: rng.bool(),
            ends_after: between(rng, MINUTE * 10, DAY * 9),
        });
        Self {
            starts_after: between(rng, ms(1), HOUR * 2),
            life,
            traffic: (0..rng.u8(..4)).map(|_| Stream::draw(rng)).collect(),
            only_reports: rng.u8(..5) == 0,
            fault,
        }
    }
}

impl Stream {
    fn draw(rng: &mut Rng) -> Self {
        let share = 0.05 + rng.f64() * 0.9;
        let (route, most_paths) = match rng.u8(..9) {
            0..3 => (Route::Good, 3),
            3..5 => (Route::AlwaysRefuses, 1000),
            5..7 => (Route::ChecksNoToken, 1),
            7 => (Route::RefusesSomeRequests(share), 3),
            _ => (Route::RefusesAtRandom(share), 3),
        };
        Self {
            route,
            paths: if rng.u8(..3) == 0 { most_paths } else { 1 },
            interval: between(rng, SECOND, MINUTE * 10),
            gaps: (rng.u8(..3) == 0).then(|| between(rng, MINUTE, HOUR * 3)),
        }
    }
}

impl Route {
    pub fn refuses_good_tokens(self) -> bool {
        !matches!(self, Self::Good | Self::ChecksNoToken)
    }

    pub fn path(self, number: u32) -> String {
        let kind = match self {
            Self::Good => "invoice",
            Self::AlwaysRefuses => "bad",
            Self::ChecksNoToken => "open",
            Self::RefusesSomeRequests(_) => "partial",
            Self::RefusesAtRandom(_) => "random",
        };
        format!("/{kind}/{}", letters(number))
    }
}
