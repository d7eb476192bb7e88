//! Reads `valid_till`, the expiry in a token reply.
//!
//! Clear documents one form, `2023-04-11T20:21:24+00:00`, or `null` for a token that never expires.
//! Every other form of ISO 8601 is accepted too. A value that cannot be read is not an error, because
//! the new token has already revoked the old one and must be kept.

use jiff::{
    SignedDuration,
    civil::{self, Date},
    fmt::strtime,
};
use serde_json::Value;

use crate::util::time::Time;

/// ISO 8601's ordinal and week dates. jiff parses calendar dates without a format.
const DATES: [&str; 4] = ["%Y-%j", "%Y%j", "%G-W%V-%u", "%GW%V%u"];
/// Each format with the length of its last unit in seconds. A fraction belongs to that unit, so
/// `20:21.5` is 20:21:30.
const TIMES: [(&str, f64); 5] =
    [("%H:%M:%S", 1.0), ("%H%M%S", 1.0), ("%H:%M", 60.0), ("%H%M", 60.0), ("%H", 3600.0)];
const OFFSETS: [&str; 2] = ["%:::z", "%z"];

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

/// Parses the date, the time and the offset separately, and adds them up. jiff's `Timestamp` parses
/// only some forms of each, and its range ends just before 9999-12-31, a common way to say "never".
fn iso_8601(text: &str) -> Option<Time> {
    let text = text.trim().to_ascii_uppercase();
    let (day, time) = text.split_once(['T', ' ']).unwrap_or((&text, "00"));
    let (time, zone) =
        time.split_at(time.find(['Z', 'U', '+', '-', '−', '[']).unwrap_or(time.len()));
    let midnight = date(day)?.duration_since(civil::date(1970, 1, 1));
    let since_1970 = midnight + time_of_day(time.trim())? - offset(zone)?;
    since_1970.as_millis().try_into().ok().map(Time)
}

fn date(text: &str) -> Option<Date> {
    // `strptime` also takes too few digits, and would read 2023-04 as the year's fourth day.
    let read = |format| {
        Date::strptime(format, text).ok().filter(|date| date.strftime(format).to_string() == text)
    };
    text.parse().ok().or_else(|| DATES.into_iter().find_map(read))
}

fn time_of_day(text: &str) -> Option<SignedDuration> {
    // ISO 8601 allows 24:00 for the end of a day, and jiff does not.
    if text.trim_end_matches(['0', ':', '.', ',']) == "24" {
        return Some(SignedDuration::from_hours(24));
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    let (time, unit) = TIMES
        .into_iter()
        .find_map(|(format, unit)| Some((civil::Time::strptime(format, whole).ok()?, unit)))?;
    let fraction: f64 = format!("0.{fraction}").parse().ok().filter(|part| *part <= 1.0)?;
    let fraction = SignedDuration::from_millis((fraction * unit * 1000.0).round() as i64);
    Some(time.duration_since(civil::Time::midnight()) + fraction)
}

/// A time with no offset is in UTC. A zone's name in brackets is ignored.
fn offset(zone: &str) -> Option<SignedDuration> {
    let zone = zone.split('[').next()?.trim().replace('−', "-");
    if matches!(&*zone, "" | "Z" | "UTC") {
        return Some(SignedDuration::ZERO);
    }
    let offset =
        OFFSETS.into_iter().find_map(|format| strtime::parse(format, &zone).ok()?.offset())?;
    Some(SignedDuration::from_secs(offset.seconds().into()))
}
