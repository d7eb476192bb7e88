//! Reads `valid_till`.

use jiff::{
    SignedDuration,
    civil::{self, Date},
    fmt::strtime,
};
use serde_json::Value;

use crate::util::time::Time;

/// ISO 8601's ordinal and week dates. jiff knows its calendar dates.
const DATES: [&str; 4] = ["%Y-%j", "%Y%j", "%G-W%V-%u", "%GW%V%u"];
/// Each with the seconds in its last unit, which is the one that a fraction divides.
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

/// The parts are read one by one and added up, because `Timestamp` reads only some forms of each,
/// and stops short of 9999-12-31, a common "never".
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
        Date::strptime(format, text).ok().filter(|it| it.strftime(format).to_string() == text)
    };
    text.parse().ok().or_else(|| DATES.into_iter().find_map(read))
}

fn time_of_day(text: &str) -> Option<SignedDuration> {
    if text.trim_end_matches(['0', ':', '.', ',']) == "24" {
        return Some(SignedDuration::from_hours(24));
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    let (time, unit) = TIMES
        .into_iter()
        .find_map(|(format, unit)| Some((civil::Time::strptime(format, whole).ok()?, unit)))?;
    let fraction: f64 = format!("0.{fraction}").parse().ok().filter(|it| *it <= 1.0)?;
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
