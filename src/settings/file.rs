//! Reads the settings from a table in an app's config file, as one kind of [`Source`].

use std::{borrow::Cow, fmt};

use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::{Builder, Setting, Source, fields};
use crate::{error::Error, util::text};

/// The [`CLEAR_` variables](Builder::from_env) as a table in a config file, in any self-describing
/// format that serde reads.
///
/// Each field is a variable's name in lower case, without `CLEAR_`, and has the same meaning and the
/// same checks. A list may be an array, and `token_headers` a table.
///
/// Deserialising accepts any value, because a parser's errors quote the line at fault, which may hold
/// a secret. [`builder`](Self::builder) does the checking, and quotes no value.
///
/// # Example
///
/// ```
/// let json = r#"{
///     "base_url": "https://api-sandbox.clear.in",
///     "client_secret": "the client secret",
///     "token_store": "/var/lib/invoicing/clear-token",
///     "refusal_statuses": [401, 403]
/// }"#;
/// let settings: clear_auth::Settings = serde_json::from_str(json)?;
/// let tokens = settings.builder()?.build()?;
/// # Ok::<(), tower::BoxError>(())
/// ```
#[derive(Clone)]
pub struct Settings(Value);

impl Settings {
    /// A builder with these settings. It reads no `CLEAR_` variable.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config), naming the field at fault.
    pub fn builder(&self) -> Result<Builder, Error> {
        let table = self.0.as_object();
        let table = table.ok_or_else(|| Error::config("the settings", "must be a table"))?;
        fields::check_names(table.keys(), &fields::FIELDS)
            .map_err(|problem| Error::config("the settings", format!("have {problem}")))?;
        Source::builder(self)
    }
}

impl Source for Settings {
    fn name(&self, variable: &str) -> Cow<'static, str> {
        variable.trim_start_matches("CLEAR_").to_ascii_lowercase().into()
    }

    fn lookup(&self, variable: &str) -> Result<Option<Setting>, Error> {
        let name = self.name(variable);
        let text = match (&self.0[&*name], &*name) {
            (Value::Null, _) => Some(String::new()),
            (Value::String(text), _) => Some(text.clone()),
            (Value::Number(number), "token_quota" | "token_timeout" | "refusal_statuses") => {
                Some(number.to_string())
            }
            (Value::Array(items), "refusal_statuses" | "allow_http") => {
                items.iter().map(|item| Some(scalar(item)? + ",")).collect()
            }
            // The last line ending is kept. Without one, a single header whose value holds a comma
            // would be read as two headers.
            (Value::Object(table), "token_headers") => {
                let lines =
                    table.iter().map(|(name, value)| Some(format!("{name}: {}\n", scalar(value)?)));
                return match lines.collect::<Option<String>>() {
                    Some(lines) => Ok(Some(Setting::new(name, lines))),
                    None => Err(Error::config(&name, "must have text for each value")),
                };
            }
            _ => None,
        };
        let text = text.ok_or_else(|| Error::config(&name, "must be text; put it in quotes"))?;
        let text = text::tidy(&text);
        Ok((!text.is_empty()).then(|| Setting::new(name, text)))
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

impl<'de> Deserialize<'de> for Settings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Value::deserialize(deserializer).map(Self)
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings").finish_non_exhaustive()
    }
}
