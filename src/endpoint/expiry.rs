//! Reads `valid_till`.

use jiff::{
    civil::{self, Date},
    fmt::temporal::Pieces,
};
use serde_json::Value;

use crate::util::time::{DAY, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expiry {
    Never,
    At(Time),
    Unreadable,
}

impl Expiry {
    pub(super) fn read(value: &Value) -> Self {
        if value.is_null() {
            return Self::Never;
        }
        let time = value.as_str().and_then(iso_8601);
        time.map_or(Self::Unreadable, Self::At)
    }
}

/// jiff reads calendar dates and times of day. ISO 8601's other forms are rewritten to those.
fn iso_8601(text: &str) -> Option<Time> {
    let text = text.trim().to_ascii_uppercase();
    let (date, time) = text.split_once(['T', ' ']).unwrap_or((&text, "00"));
    let time = time.replace(' ', "").replace("UTC", "Z").replace('−', "-");
    let (clock, zone) = time.split_at(time.find(['Z', '+', '-', '[']).unwrap_or(time.len()));
    let (whole, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, "0"));

    let unit_ms = match whole.replace(':', "").len() {
        2 => 3_600_000.0,
        4 => 60_000.0,
        _ => 1_000.0,
    };
    let fraction: f64 = format!("0.{fraction}").parse().ok().filter(|it| *it <= 1.0)?;
    let end_of_day = whole.strip_prefix("24");
    let whole = end_of_day.map_or_else(|| whole.to_owned(), |rest| format!("00{rest}"));

    let rewritten = format!("{}T{whole}{zone}", calendar_date(date)?);
    let pieces = Pieces::parse(&rewritten).ok()?;
    // By civil arithmetic, because `Timestamp` stops short of 9999-12-31, a common "never".
    let local = pieces.date().to_datetime(pieces.time()?);
    let local = local.duration_since(civil::date(1970, 1, 1).at(0, 0, 0, 0));
    let offset = pieces.to_numeric_offset().map_or(0, |it| it.seconds());

    let time = Time((local.as_secs() - i64::from(offset)) * 1000);
    let time = time.shifted((fraction * unit_ms).round() as i64);
    Some(if end_of_day.is_some() { time + DAY } else { time })
}

fn calendar_date(text: &str) -> Option<Date> {
    let compact = text.replace('-', "");
    match compact.len() {
        7 => Date::strptime("%Y%j", compact).ok(),
        8 if compact.contains('W') => Date::strptime("%GW%V%u", compact).ok(),
        _ => text.parse().ok(),
    }
}
