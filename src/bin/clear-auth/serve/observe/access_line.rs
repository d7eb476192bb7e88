//! A request's line in the log, as text or as JSON.
//!
//! It does not go through `tracing`, whose JSON leaves out a field that has no value. Readers of this
//! log count on every field being there.

use std::{borrow::Cow, fmt};

use jiff::Timestamp;
use serde::{Serialize, Serializer};

/// The fields, under their names in JSON. `Display` gives the text form.
#[derive(Serialize)]
pub struct Line<'a> {
    #[serde(serialize_with = "in_microseconds")]
    pub timestamp: Timestamp,
    pub level: &'static str,
    pub message: &'static str,
    pub peer: &'a str,
    pub request_id: &'a str,
    pub clear_request_id: Option<&'a str>,
    pub method: Option<Cow<'a, str>>,
    pub path: Option<Cow<'a, str>>,
    pub status: Option<u16>,
    pub duration_ms: u64,
    pub outcome: &'static str,
    pub workspace: Option<&'a str>,
    pub key: Option<&'a str>,
    pub note: Option<&'a str>,
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.6}  {} {}", self.timestamp, self.level, self.peer)?;
        write_named(f, "id", Some(self.request_id))?;
        write_named(f, "clear_id", self.clear_request_id)?;
        let [method, path] = [&self.method, &self.path].map(|text| text.as_deref().unwrap_or("-"));
        match self.status {
            Some(status) => write!(f, " {method} {path} {status}")?,
            None => write!(f, " {method} {path} -")?,
        }
        write!(f, " {}ms {}", self.duration_ms, self.outcome)?;
        write_named(f, "workspace", self.workspace)?;
        write_named(f, "key", self.key)?;
        self.note.map_or(Ok(()), |note| write!(f, " {note:?}"))
    }
}

/// Quotes a value that could otherwise be read as more than one field.
fn write_named(f: &mut fmt::Formatter<'_>, name: &str, value: Option<&str>) -> fmt::Result {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"=".contains(&byte);
    match value {
        Some(value) if value.bytes().all(is_plain) => write!(f, " {name}={value}"),
        Some(value) => write!(f, " {name}={value:?}"),
        None => Ok(()),
    }
}

fn in_microseconds<S: Serializer>(time: &Timestamp, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{time:.6}"))
}
