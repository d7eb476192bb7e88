//! Sends `tracing`'s events to the log, as text or as JSON. They are all lines but those for requests.

use std::fmt;

use jiff::Timestamp;
use serde_json::{Map, Value};
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
};
use tracing_subscriber::{
    field::{RecordFields, VisitOutput},
    filter::Targets,
    fmt::{
        FmtContext, FormatEvent, FormatFields, FormattedFields,
        format::{DefaultVisitor, Writer},
    },
    prelude::*,
    registry::LookupSpan,
};

use super::{log_writer::LogWriter, redact};
use crate::serve::{
    options::{LogFormat, Options},
    workspaces::SharedTable,
};

/// The one field in which the library's events quote a request, whose path may hold a key.
const ROUTE: &str = "route";

pub fn install(writer: LogWriter, table: SharedTable, options: &Options) {
    // Nobody has checked what the dependencies say at `debug`, and it could be a token.
    let level = Level::from(options.log_level);
    let levels =
        Targets::new().with_default(level.min(Level::INFO)).with_target("clear_auth", level);
    let subscriber = tracing_subscriber::registry().with(levels);
    let lines = tracing_subscriber::fmt::layer().with_writer(move || writer.clone());
    match options.log_format {
        LogFormat::Text => subscriber.with(lines.with_target(false).fmt_fields(Text(table))).init(),
        LogFormat::Json => {
            subscriber.with(lines.fmt_fields(Json(table.clone())).event_format(Json(table))).init();
        }
    }
}

/// tracing-subscriber's usual fields, with the route redacted.
struct Text(SharedTable);

/// One flat object to a line: `timestamp`, `level`, `message`, and the fields of the event and its
/// spans. tracing-subscriber's own JSON nests the latter, and has no way to redact a field.
struct Json(SharedTable);

struct JsonFields(Map<String, Value>);

impl<'w> FormatFields<'w> for Text {
    fn format_fields<R: RecordFields>(&self, writer: Writer<'w>, fields: R) -> fmt::Result {
        let mut visitor = DefaultVisitor::new(writer, true);
        fields.record(&mut |field: &Field, value: &dyn fmt::Debug| match field.name() {
            ROUTE => {
                let route = format!("{value:?}");
                let shown = redact::text(route.trim_matches('"'), &self.0.load());
                visitor.record_str(field, &shown.unwrap_or_default());
            }
            _ => visitor.record_debug(field, value),
        });
        visitor.finish()
    }
}

impl Json {
    fn object(&self, fields: impl RecordFields) -> Map<String, Value> {
        let mut object = JsonFields(Map::new());
        fields.record(&mut object);
        if let Some(Value::String(route)) = object.0.get_mut(ROUTE) {
            *route = redact::text(route, &self.0.load()).unwrap_or_default().into_owned();
        }
        object.0
    }
}

/// This is how a span's fields are kept until an event needs them.
impl<'w> FormatFields<'w> for Json {
    fn format_fields<R: RecordFields>(&self, mut writer: Writer<'w>, fields: R) -> fmt::Result {
        write!(writer, "{}", Value::Object(self.object(fields)))
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> FormatEvent<S, Json> for Json {
    fn format_event(
        &self,
        context: &FmtContext<'_, S, Json>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = Map::new();
        for span in context.event_scope().into_iter().flat_map(|scope| scope.from_root()) {
            if let Some(fields) = span.extensions().get::<FormattedFields<Json>>() {
                line.append(&mut serde_json::from_str(fields).unwrap_or_default());
            }
        }
        line.append(&mut self.object(event));
        line.insert("timestamp".to_owned(), format!("{:.6}", Timestamp::now()).into());
        line.insert("level".to_owned(), event.metadata().level().as_str().into());
        writeln!(writer, "{}", Value::Object(line))
    }
}

impl Visit for JsonFields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().to_owned(), value.into());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().to_owned(), value.into());
    }
}
