//! Keeps the metrics by workspace, and writes them in Prometheus's text format.
//!
//! metrics-exporter-prometheus can only render every series at once, and cannot forget a chosen one.
//! A gateway must show a program its own workspace without rendering ten thousand others, and must free
//! a workspace that was removed.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Write,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use metrics::{
    Counter, Gauge, Histogram, HistogramFn, Key, KeyName, Label, Metadata, SharedString, Unit,
};

use super::metric_names::DURATION;

/// For the time that calls take, in seconds.
const DURATION_BOUNDS: &[f64] =
    &[0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0];
/// For the library's histogram, of the time that calls wait for a token.
const WAIT_BOUNDS: &[f64] = &[0.01, 0.05, 0.25, 1.0, 2.5, 5.0, 10.0, 30.0];
/// The labels whose value is a workspace's name: the library's, and the gateway's.
const NAME_LABELS: [&str; 2] = ["manager", "workspace"];
/// Stands for the series that belong to no workspace.
const GATEWAY: &str = "";
/// The gateway has a state gauge of its own, which also knows of the store and of a new secret.
const LIBRARY_STATE: &str = "clear_auth_state";

/// Clones share the metrics.
#[derive(Clone, Default)]
pub struct Recorder {
    help: Arc<Mutex<HashMap<KeyName, SharedString>>>,
    /// Each has a lock of its own, so that a scrape holds up no request for longer than one takes.
    workspaces: Arc<Mutex<HashMap<Arc<str>, Series>>>,
}

/// One workspace's values, by name and labels.
type Series = Arc<Mutex<HashMap<(KeyName, Vec<Label>), Value>>>;

#[derive(Clone)]
enum Value {
    Counter(Arc<AtomicU64>),
    /// Holds the bits of an `f64`.
    Gauge(Arc<AtomicU64>),
    Histogram(Arc<Buckets>),
}

struct Buckets {
    bounds: &'static [f64],
    /// The sum of the samples, and how many fell under each bound or over the last.
    samples: Mutex<(f64, Vec<u64>)>,
}

impl Recorder {
    /// Frees the series of the workspaces that are no longer served.
    pub fn retain(&self, is_served: impl Fn(&str) -> bool) {
        let names: Vec<_> = lock(&self.workspaces).keys().cloned().collect();
        for name in names.iter().filter(|name| &***name != GATEWAY && !is_served(name)) {
            let removed = lock(&self.workspaces).remove(name);
            drop(removed);
        }
    }

    /// The gateway's series and those of `workspaces`. A workspace's counter or histogram that has
    /// counted nothing is left out unless `shows_zero` holds for its name.
    pub fn render<'a>(
        &self,
        workspaces: impl IntoIterator<Item = &'a str>,
        shows_zero: impl Fn(&str) -> bool,
    ) -> String {
        let (mut families, help) = (BTreeMap::new(), lock(&self.help).clone());
        for workspace in [GATEWAY].into_iter().chain(workspaces) {
            let Some(series) = lock(&self.workspaces).get(workspace).cloned() else { continue };
            for ((name, labels), value) in lock(&series).iter() {
                if workspace != GATEWAY && value.is_unused() && !shows_zero(name.as_str()) {
                    continue;
                }
                let text = families.entry(name.clone()).or_insert_with(|| {
                    let (help, name) = (help.get(name).map_or("", |help| help), name.as_str());
                    format!("# HELP {name} {help}\n# TYPE {name} {}\n", value.kind())
                });
                value.write(text, name.as_str(), labels);
            }
        }
        families.into_values().collect()
    }

    fn value(&self, key: &Key, new: impl FnOnce() -> Value) -> Value {
        let label = key.labels().find(|label| NAME_LABELS.contains(&label.key()));
        let name = label.map_or(GATEWAY, Label::value);
        let known = lock(&self.workspaces).get(name).cloned();
        let series =
            known.unwrap_or_else(|| lock(&self.workspaces).entry(name.into()).or_default().clone());
        lock(&series).entry(key.clone().into_parts()).or_insert_with(new).clone()
    }
}

impl metrics::Recorder for Recorder {
    fn describe_counter(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        lock(&self.help).insert(name, help);
    }

    fn describe_gauge(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        lock(&self.help).insert(name, help);
    }

    fn describe_histogram(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        lock(&self.help).insert(name, help);
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        match self.value(key, || Value::Counter(Arc::default())) {
            Value::Counter(count) => count.into(),
            _ => Counter::noop(),
        }
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        let is_wanted = key.name() != LIBRARY_STATE;
        match is_wanted.then(|| self.value(key, || Value::Gauge(Arc::default()))) {
            Some(Value::Gauge(bits)) => bits.into(),
            _ => Gauge::noop(),
        }
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        let bounds = if key.name() == DURATION { DURATION_BOUNDS } else { WAIT_BOUNDS };
        let empty = || Buckets { bounds, samples: Mutex::new((0.0, vec![0; bounds.len() + 1])) };
        match self.value(key, || Value::Histogram(Arc::new(empty()))) {
            Value::Histogram(buckets) => buckets.into(),
            _ => Histogram::noop(),
        }
    }
}

impl HistogramFn for Buckets {
    fn record(&self, sample: f64) {
        let (sum, counts) = &mut *lock(&self.samples);
        *sum += sample;
        counts[self.bounds.partition_point(|&bound| bound < sample)] += 1;
    }
}

impl Value {
    fn kind(&self) -> &'static str {
        match self {
            Self::Counter(_) => "counter",
            Self::Gauge(_) => "gauge",
            Self::Histogram(_) => "histogram",
        }
    }

    fn is_unused(&self) -> bool {
        match self {
            Self::Counter(count) => count.load(Relaxed) == 0,
            Self::Gauge(_) => false,
            Self::Histogram(buckets) => lock(&buckets.samples).1.iter().all(|&count| count == 0),
        }
    }

    fn write(&self, text: &mut String, name: &str, labels: &[Label]) {
        let mut line = |suffix: &str, bound: Option<String>, value: f64| {
            let labels = labels.iter().map(|label| (label.key(), label.value()));
            let mut labels = labels.chain(bound.as_deref().map(|bound| ("le", bound))).peekable();
            let (mut before, after) = ('{', if labels.peek().is_some() { "}" } else { "" });
            text.extend([name, suffix]);
            // Writing to a string cannot fail. No label's value holds a quote or a backslash.
            for (label, value) in labels {
                let _ = write!(text, "{before}{label}=\"{value}\"");
                before = ',';
            }
            let _ = writeln!(text, "{after} {value}");
        };
        match self {
            Self::Counter(count) => line("", None, count.load(Relaxed) as f64),
            Self::Gauge(bits) => line("", None, f64::from_bits(bits.load(Relaxed))),
            Self::Histogram(buckets) => {
                let ((sum, counts), mut total) = (&*lock(&buckets.samples), 0);
                let bounds = buckets.bounds.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
                for (bound, count) in bounds.zip(counts) {
                    total += count;
                    line("_bucket", Some(bound), total as f64);
                }
                line("_sum", None, *sum);
                line("_count", None, total as f64);
            }
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use metrics::{counter, describe_counter, histogram, with_local_recorder};

    use super::*;

    #[test]
    fn a_removed_workspace_is_freed_and_zeros_can_be_left_out() {
        let recorder = Recorder::default();
        with_local_recorder(&recorder, || {
            describe_counter!("calls", "Calls.");
            for (name, calls) in [("busy", 2), ("idle", 0), ("removed", 1)] {
                counter!("calls", "manager" => name).increment(calls);
            }
            histogram!("wait", "workspace" => "removed").record(0.05);
        });
        let all = recorder.render(["removed"], |_| true);
        assert!(
            all.contains("\"0.01\"} 0\nwait_bucket{workspace=\"removed\",le=\"0.05\"} 1\n"),
            "{all}"
        );

        recorder.retain(|name| name != "removed");
        let rest = recorder.render(["busy", "idle", "removed"], |_| false);
        assert_eq!(rest, "# HELP calls Calls.\n# TYPE calls counter\ncalls{manager=\"busy\"} 2\n");
    }
}
