//! Plays real scrapes to the alert rules through promtool, as if they had been a minute apart.

use std::{collections::BTreeMap, fs, time::UNIX_EPOCH};

use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use serde_json::{Value, json};

use crate::harness::{program, run};

pub const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/deploy/alerts.yml");
/// As under the usual Helm chart, whose job is not named after the gateway.
const TARGET: &str = r#"job="kubernetes-pods",instance="10.0.0.1:8289""#;

#[derive(Default)]
pub struct Prometheus {
    /// `None` where the target did not answer.
    scrapes: Vec<Option<String>>,
    expectations: Vec<Value>,
}

impl Prometheus {
    pub fn record(&mut self, scrape: Option<String>) {
        self.scrapes.push(scrape);
    }

    /// These alerts have fired by now, and no other has. Each is given as its severity, its name and
    /// the workspace that it names, if any.
    pub fn expect_raised(&mut self, alerts: &[&str]) {
        self.expect(r#"last_over_time(ALERTS{alertstate="firing"}[1d])"#, alerts);
    }

    pub fn expect_all_clear(&mut self) {
        self.expect("ALERTS", &[]);
    }

    /// The same for a target that is no gateway, which the gateway's rules would miss.
    pub fn expect_raised_for_an_app(&mut self, alerts: &[&str]) {
        self.expect(r#"ALERTS{alertstate="firing",alertname!="ClearAuthGatewayDown"}"#, alerts);
    }

    fn expect(&mut self, selection: &str, alerts: &[&str]) {
        let named = format!(r#"label_join({selection}, "who", "", "workspace", "manager")"#);
        let joined =
            format!(r#"label_join({named}, "alert", " ", "severity", "alertname", "who")"#);
        let trimmed = format!(r#"label_replace({joined}, "alert", "$1", "alert", "(.*) ")"#);
        let sample = |alert| json!({ "labels": format!("{{alert={alert:?}}}"), "value": 1 });
        self.expectations.push(json!({
            "expr": format!("group by (alert) ({trimmed})"),
            "eval_time": format!("{}m", self.scrapes.len() - 1),
            "exp_samples": Vec::from_iter(alerts.iter().map(sample)),
        }));
    }

    /// Fails unless every expectation holds, and the last scrape passes promtool's lints.
    pub async fn verify(self) {
        let folder = tempfile::tempdir().unwrap();
        let (test, scrape) = (folder.path().join("test.yml"), folder.path().join("scrape"));
        let case = json!({
            "interval": "1m",
            "input_series": self.series(),
            "promql_expr_test": self.expectations,
        });
        fs::write(&test, json!({ "rule_files": [RULES], "tests": [case] }).to_string()).unwrap();
        let tested = run(program("promtool").args(["test", "rules"]).arg(test)).await;
        assert_eq!(tested.code, 0, "{}{}", tested.stdout, tested.stderr);

        fs::write(&scrape, self.scrapes.iter().flatten().last().unwrap()).unwrap();
        let scrape = fs::File::open(scrape).unwrap();
        let linted = run(program("promtool").args(["check", "metrics"]).stdin(scrape)).await;
        assert_eq!(linted.code, 0, "{}{}", linted.stdout, linted.stderr);
    }

    fn series(&self) -> Vec<Value> {
        // promtool's clock starts at 0, so a time is given by its distance from now.
        let now = UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
        let mut series = BTreeMap::new();
        for (minute, scrape) in self.scrapes.iter().enumerate() {
            let up = ("up", f64::from(scrape.is_some()));
            for (name, value) in scrape.iter().flat_map(|text| samples(text)).chain([up]) {
                let is_time = name.contains("_timestamp_seconds") && value > 0.0;
                let values = series
                    .entry(name)
                    .or_insert_with(|| vec!["stale".to_owned(); self.scrapes.len()]);
                values[minute] = if is_time { (value - now).round() } else { value }.to_string();
            }
        }
        let with_target = |name: &str| match name.split_once('{') {
            Some((metric, labels)) => format!("{metric}{{{TARGET},{labels}"),
            None => format!("{name}{{{TARGET}}}"),
        };
        let input = |(name, values): (_, Vec<_>)| json!({ "series": with_target(name), "values": values.join(" ") });
        series.into_iter().map(input).collect()
    }
}

/// Each series of a scrape, with its value.
pub fn samples(scrape: &str) -> impl Iterator<Item = (&str, f64)> {
    let lines = scrape.lines().filter(|line| !line.starts_with('#'));
    lines
        .filter_map(|line| line.rsplit_once(' '))
        .map(|(name, value)| (name, value.parse().unwrap()))
}

/// The library's gauges, as an app's exporter would write them.
pub fn gauges(recorder: &DebuggingRecorder) -> String {
    let mut families = BTreeMap::new();
    for (key, _, help, value) in recorder.snapshotter().snapshot().into_vec() {
        let DebugValue::Gauge(value) = value else { continue };
        let (name, help) = (key.key().name(), help.unwrap_or_default());
        let labels = key.key().labels().map(|label| format!("{}={:?}", label.key(), label.value()));
        let head = format!("# HELP {name} {help}\n# TYPE {name} gauge\n");
        *families.entry(name.to_owned()).or_insert(head) +=
            &format!("{name}{{{}}} {value}\n", Vec::from_iter(labels).join(","));
    }
    families.into_values().collect()
}
