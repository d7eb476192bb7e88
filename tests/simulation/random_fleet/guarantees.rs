//! The guarantees of docs/internals/guarantees.md, checked against the log of one run.

use std::{collections::HashMap, ops::Range, time::Duration};

use tokio::time::Instant;

use super::{
    plan::{Life, Member, Plan},
    process::{Call, Log, World},
};
use crate::support::{DAY, HOUR, MINUTE, SECOND};

/// The longest pause in its traffic through which a replica stays established.
const LONGEST_GAP: Duration = Duration::from_secs(7 * 60);

/// The worst that a set of runs saw, and how often each guarantee was put to the test.
#[derive(Debug, Default)]
pub struct Figures {
    pub requests_in_a_day: usize,
    pub good_tokens_replaced_in_a_day: usize,
    pub the_same_with_random_refusals: usize,
    pub tokens_in_an_incident: usize,
    pub incidents_checked: usize,
    pub established: Waits,
    pub lone: Waits,
    pub others: Waits,
    /// Others, while calls succeed on a route that checks no token.
    pub others_when_hidden: Waits,
}

#[derive(Debug, Default)]
pub struct Waits {
    pub checked: usize,
    pub longest: Duration,
}

pub struct Run<'a> {
    /// The stretch of time in which tokens are counted: a day, or the whole of a shorter run.
    pub window: Duration,
    pub plan: &'a Plan,
    pub world: &'a World,
    pub log: &'a Log,
    pub revocations: &'a [Instant],
    pub incidents: &'a [Incident],
}

/// A spell in which Clear refuses every call that needs a token.
#[derive(Clone, Debug)]
pub struct Incident {
    pub time: Range<Instant>,
    /// The token is dead when it ends.
    pub kills_token: bool,
}

impl Incident {
    /// Until when the fleet may be backing off: as long again, and a little more.
    fn backoff_end(&self) -> Instant {
        self.time.end + (self.time.end - self.time.start) + SECOND * 10
    }
}

impl Run<'_> {
    /// Gives the first guarantee that was broken.
    pub fn check(&self, figures: &mut Figures) -> Result<(), String> {
        let requests = self.world.model.peak(self.window);
        figures.requests_in_a_day = figures.requests_in_a_day.max(requests);
        if requests > self.allowance(12, 288) {
            return Err(format!("1: {requests} token requests in {:?}", self.window));
        }
        let established = self.established_spans();
        self.check_good_tokens(&established, figures)?;
        self.check_incidents(figures)?;
        self.check_quick_recovery(&established, figures)?;
        self.check_everyone_else(figures)
    }

    /// A daily limit, scaled to the window. `at_once` of it may come in any stretch, however short.
    fn allowance(&self, at_once: usize, in_a_day: usize) -> usize {
        at_once + ((in_a_day - at_once) as f64 * self.window.div_duration_f64(DAY)) as usize
    }

    fn check_good_tokens(&self, established: &Spans, figures: &mut Figures) -> Result<(), String> {
        let mut times = self.world.model.state().good_tokens_replaced.clone();
        times.retain(|time| established.values().flatten().any(|span| span.contains(time)));
        times.retain(|time| !self.incidents.iter().any(|incident| incident.time.contains(time)));
        let in_a_day_from =
            |first| times.partition_point(|time| *time < times[first] + self.window) - first;
        let most = (0..times.len()).map(in_a_day_from).max().unwrap_or(0);
        let (worst, limit) = match self.plan.refuses_at_random() {
            true => (&mut figures.the_same_with_random_refusals, self.allowance(24, 144)),
            false => (&mut figures.good_tokens_replaced_in_a_day, self.allowance(6, 30)),
        };
        *worst = most.max(*worst);
        if most > limit {
            let times: Vec<_> = times.iter().map(|time| self.seconds(*time)).collect();
            return Err(format!("2: {most} good tokens were replaced: {times:?}"));
        }
        Ok(())
    }

    fn check_incidents(&self, figures: &mut Figures) -> Result<(), String> {
        for incident in self.incidents {
            // A broken replica's token requests are limited only by its back-off and the budget.
            let faults = self.plan.members.iter().filter_map(|member| member.fault);
            if faults
                .into_iter()
                .any(|fault| self.world.start + fault.ends_after > incident.time.start)
                || self.is_hidden(incident)
            {
                continue;
            }
            let requests = self.log.token_requests.iter();
            let tokens = requests.filter(|(_, time)| incident.time.contains(&time.start)).count();
            figures.tokens_in_an_incident = figures.tokens_in_an_incident.max(tokens);
            figures.incidents_checked += 1;
            if tokens > 6 {
                return Err(format!(
                    "6: {tokens} tokens at {} s",
                    self.seconds(incident.time.start)
                ));
            }
        }
        Ok(())
    }

    /// Whether a route that checks no token may have made the incident look like a fault of the others.
    fn is_hidden(&self, incident: &Incident) -> bool {
        let success = latest(&self.log.unchecked_successes, incident.backoff_end());
        success.is_some_and(|time| time + MINUTE * 10 > incident.time.start)
    }

    /// From when calls are owed a quick answer again, after the last incident that began by `now`.
    fn end_of_incident(&self, now: Instant) -> Option<Instant> {
        let mut begun = self.incidents.iter().filter(|incident| incident.time.start <= now);
        let incident = begun.clone().next_back()?;
        if begun.any(|incident| now < incident.time.end + HOUR * 3 && self.is_hidden(incident)) {
            return Some(now);
        }
        // Such a route may have spent the part of the budget that the incident left.
        if self.plan.refuses_at_random() && now < incident.time.end + HOUR {
            return Some(now);
        }
        // Only a success shows that it is over, and a job may exit before it can say so.
        let calls = &self.log.calls
            [self.log.calls.partition_point(|call| call.time.end < incident.time.end)..];
        let success =
            calls.iter().take_while(|call| call.time.end < incident.backoff_end()).find(|call| {
                let member = &self.plan.members[call.member];
                call.succeeded && !member.only_reports && !matches!(member.life, Life::Jobs { .. })
            });
        let is_revoked = |until| latest(self.revocations, until) >= Some(incident.time.start);
        Some(match success {
            _ if !incident.kills_token && !is_revoked(now) => incident.time.end,
            Some(call) => call.time.end,
            // The token that ends the outage then seems to fail too, and the back-off doubles once more.
            None => {
                incident.backoff_end()
                    + (incident.backoff_end() - incident.time.start)
                    + SECOND * 10
            }
        })
    }

    /// Every call of an established or a lone process, and not only the first after a revocation.
    fn check_quick_recovery(&self, spans: &Spans, figures: &mut Figures) -> Result<(), String> {
        let mut failing: HashMap<_, Range<Instant>> = HashMap::new();
        for call in self.log.calls.iter().filter(|call| self.is_set_up_correctly(call)) {
            // A failed call is made again a second later, and the wait runs from the first try.
            let earlier = failing.remove(&(call.process, &call.path));
            let earlier = earlier.filter(|wait| call.time.start - wait.end < SECOND * 2);
            let began = earlier.map_or(call.time.start, |wait| wait.start);
            let began = began.max(self.end_of_incident(call.time.end).unwrap_or(began));
            let time = began..call.time.end;
            if !call.succeeded {
                failing.insert((call.process, &call.path), time.clone());
            }
            if began > call.time.start {
                continue;
            }
            let own_spans = spans.get(&call.process).map(Vec::as_slice).unwrap_or_default();
            let member = &self.plan.members[call.member];
            let (point, waits) = if own_spans.iter().any(|span| span.contains(&began)) {
                (3, &mut figures.established)
            } else if self.plan.members.len() == 1 && member.fault.is_none() {
                (4, &mut figures.lone)
            } else {
                continue;
            };
            if self.was_paused(call.process, &time) || (point == 4 && hides_revocations(member)) {
                continue;
            }
            let first_try = call.time.start == began && call.succeeded;
            if first_try && time.end - time.start < SECOND / 20 {
                continue;
            }
            let excused = self.others_in_flight(call.process, &time);
            // A job makes its call only once, so one that fails is not served at all.
            let is_lost = !call.succeeded && matches!(member.life, Life::Jobs { .. });
            let wait = if is_lost { Duration::MAX } else { time.end - time.start - excused };
            waits.note(wait, SECOND * 5).map_err(|wait| self.failure(point, call, wait))?;
        }
        Ok(())
    }

    /// A member that is set up correctly, across its processes.
    fn check_everyone_else(&self, figures: &mut Figures) -> Result<(), String> {
        let mut failing_since = HashMap::new();
        for call in self.log.calls.iter().filter(|call| self.is_set_up_correctly(call)) {
            if call.succeeded {
                failing_since.remove(&call.member);
                continue;
            }
            let first_failure = *failing_since.entry(call.member).or_insert(call.time.end);
            let now = call.time.start;
            // A kill during a token request is a fault too: it revokes the token, and gets no other.
            let faults = [self.revocations, &self.log.abandoned_requests];
            let since = faults.map(|times| latest(times, now)).into_iter().flatten();
            let since = since.fold(first_failure, Instant::max);
            let since = self.end_of_faults(call.member).map_or(since, |end| since.max(end));
            let incident =
                self.incidents.iter().rfind(|incident| incident.time.start <= call.time.end);
            let since = incident.map_or(since, |incident| since.max(incident.time.end));
            let is_hidden = latest(&self.log.unchecked_successes, now)
                .is_some_and(|time| time + MINUTE * 10 > since);
            let (waits, limit) = match is_hidden {
                true => (&mut figures.others_when_hidden, HOUR * 2 + MINUTE * 10),
                false => (&mut figures.others, MINUTE * 10),
            };
            waits.note(now - since, limit).map_err(|wait| self.failure(5, call, wait))?;
        }
        Ok(())
    }

    /// When the faults that can keep this member from a token end.
    ///
    /// Its own is one. So is that of a member which keeps starting new processes, because nothing
    /// tells those from a good member's new processes before they have made a token request.
    fn end_of_faults(&self, member: usize) -> Option<Instant> {
        let members = self.plan.members.iter().enumerate();
        let faults = members.filter(|(index, other)| *index == member || restarts(other));
        faults.filter_map(|(_, other)| Some(self.world.start + other.fault?.ends_after)).max()
    }

    /// For each process, the times for which its calls had been succeeding for a minute.
    fn established_spans(&self) -> Spans {
        let mut runs = Spans::new();
        let counts = |call: &&Call| {
            let member = &self.plan.members[call.member];
            // A member whose fault has been fixed may still be waiting out its back-off.
            let fixed = member.fault.map_or(Duration::ZERO, |fault| fault.ends_after + MINUTE * 10);
            call.succeeded && !member.only_reports && call.time.start >= self.world.start + fixed
        };
        for call in self.log.calls.iter().filter(counts) {
            let runs = runs.entry(call.process).or_default();
            match runs.last_mut() {
                Some(run) if call.time.start - run.end <= LONGEST_GAP => run.end = call.time.end,
                _ => runs.push(call.time.end..call.time.end),
            }
        }
        for (process, runs) in &mut runs {
            let successes = self.log.calls.iter().filter(|call| call.process == *process);
            let successes: Vec<_> = successes.filter(counts).map(|call| call.time.end).collect();
            runs.retain(|run| run.end - run.start >= MINUTE);
            for run in runs {
                let first = successes.partition_point(|time| *time < run.start + MINUTE);
                *run = successes[first]..run.end + MINUTE;
            }
        }
        runs.retain(|_, runs| !runs.is_empty());
        runs
    }

    fn is_set_up_correctly(&self, call: &Call) -> bool {
        let fault = self.plan.members[call.member].fault;
        fault.is_none_or(|fault| call.time.start >= self.world.start + fault.ends_after)
    }

    fn was_paused(&self, process: usize, time: &Range<Instant>) -> bool {
        let overlaps = |pause: &Range<Instant>| pause.start < time.end && time.start < pause.end;
        self.log.pauses.iter().any(|(id, pause)| *id == process && overlaps(pause))
    }

    /// For how much of `time` another process's token request was in flight.
    fn others_in_flight(&self, process: usize, time: &Range<Instant>) -> Duration {
        let (mut total, mut counted_until) = (Duration::ZERO, time.start);
        for (_, request) in self.log.token_requests.iter().filter(|(id, _)| *id != process) {
            let end = request.end.min(time.end);
            total += end - request.start.max(counted_until);
            counted_until = counted_until.max(end.min(request.end)).min(time.end);
            if request.start >= time.end {
                break;
            }
        }
        total
    }

    fn failure(&self, point: u8, call: &Call, wait: Duration) -> String {
        let Call { member, path, time, .. } = call;
        let at = self.seconds(time.start);
        let requests =
            self.log.token_requests.iter().filter(|(_, request)| request.start < time.end);
        let requests =
            Vec::from_iter(requests.map(|(id, request)| (*id, self.seconds(request.start))));
        let revocations = Vec::from_iter(self.revocations.iter().map(|time| self.seconds(*time)));
        let incidents =
            Vec::from_iter(self.incidents.iter().map(|Incident { time, kills_token }| {
                (self.seconds(time.start)..self.seconds(time.end), kills_token)
            }));
        format!(
            "{point}: member {member}, in process {}, had waited {wait:?} for {path} at {at} s\n\
             the last token requests, as (process, second): {:?}\nrevocations: {revocations:?}\n\
             incidents: {incidents:?}",
            call.process,
            &requests[requests.len().saturating_sub(20)..],
        )
    }

    fn seconds(&self, time: Instant) -> u64 {
        (time - self.world.start).as_secs()
    }
}

type Spans = HashMap<usize, Vec<Range<Instant>>>;

impl Waits {
    fn note(&mut self, wait: Duration, limit: Duration) -> Result<(), Duration> {
        (self.checked, self.longest) = (self.checked + 1, self.longest.max(wait));
        if wait <= limit { Ok(()) } else { Err(wait) }
    }
}

/// The last of the sorted `times` that is not after `now`.
fn latest(times: &[Instant], now: Instant) -> Option<Instant> {
    times[..times.partition_point(|time| *time <= now)].last().copied()
}

fn restarts(member: &Member) -> bool {
    matches!(member.life, Life::Jobs { .. } | Life::RestartLoop { .. })
}

/// Whether a lone member's false refusals look just like true ones, so that only guarantee 5 is checked.
///
/// A report names no route. And to a job that has just started, its good route is as new as the next of a
/// thousand that refuse.
fn hides_revocations(member: &Member) -> bool {
    let refusing = member.traffic.iter().filter(|stream| stream.route.refuses_good_tokens());
    let routes: u32 = refusing.map(|stream| stream.paths).sum();
    (member.only_reports && routes > 0)
        || (matches!(member.life, Life::Jobs { .. }) && routes >= 1000)
}
