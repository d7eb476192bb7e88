//! The check that no secret, token or key belongs to two workspaces.
//!
//! The gateway picks a workspace by the credential that a program shows, so a shared one could
//! file one company's invoice with another's token.

use std::collections::HashMap;

use super::{
    credentials::{Credentials, Key, setting_label},
    definition::Definition,
    fields::{ACCESS_TOKEN, SECRET},
    files::Files,
};
use crate::failure::Failure;

/// Every use of each credential.
#[derive(Default)]
pub struct Owners(HashMap<String, Vec<Use>>);

struct Use {
    workspace: String,
    label: String,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Secret,
    AccessToken,
    Key,
}

/// A credential of one workspace that has another use.
pub struct Clash<'a> {
    value: &'a str,
    /// `None` for the secret or the access token.
    pub key: Option<&'a Key>,
    /// It does not name the workspace.
    pub failure: Failure,
}

impl Owners {
    pub fn add(&mut self, definition: &Definition, credentials: &Credentials) {
        for (value, _, usage) in uses(definition, credentials) {
            self.0.entry(value.to_owned()).or_default().push(usage);
        }
    }

    pub fn clashes<'a>(
        &self,
        definition: &Definition,
        credentials: &'a Credentials,
    ) -> Vec<Clash<'a>> {
        let clash = |(value, key, usage): (&'a str, _, Use)| {
            let failure = self.0.get(value)?.iter().find_map(|other| usage.clash_with(other))?;
            Some(Clash { value, key, failure })
        };
        uses(definition, credentials).into_iter().filter_map(clash).collect()
    }

    /// Fails if one of a workspace's credentials has another use.
    pub fn check(&self, definition: &Definition, credentials: &Credentials) -> Result<(), Failure> {
        let first = self.clashes(definition, credentials).into_iter().next();
        first.map_or(Ok(()), |clash| Err(clash.failure))
    }

    /// The secrets and tokens of `workspaces`. Those that this user may not read are passed over, so
    /// that a team needs access only to its own.
    pub fn of_secrets<'a>(workspaces: impl IntoIterator<Item = &'a Definition>) -> Self {
        let (mut owners, mut files) = (Self::default(), Files::default());
        for definition in workspaces {
            if let Ok(credentials) = Credentials::read(definition, &mut files) {
                owners.add(definition, &credentials);
            }
        }
        owners
    }

    /// Fails if the workspace's secret or token cannot be read, or is another's too.
    pub fn check_secret(&self, definition: &Definition) -> Result<(), Failure> {
        self.check(definition, &Credentials::read(definition, &mut Files::default())?)
    }

    /// Whether any workspace but the one named uses `credential`.
    pub fn is_used_outside(&self, workspace: &str, credential: &str) -> bool {
        self.0.get(credential).into_iter().flatten().any(|usage| usage.workspace != workspace)
    }
}

fn uses<'a>(
    definition: &Definition,
    credentials: &'a Credentials,
) -> Vec<(&'a str, Option<&'a Key>, Use)> {
    let usage = |label, kind| Use { workspace: definition.name.clone(), label, kind };
    let setting = |value: &'a Option<String>, pair, kind| {
        Some((value.as_deref()?, None, usage(setting_label(definition, pair), kind)))
    };
    let secret = setting(&credentials.secret, SECRET, Kind::Secret);
    let token = setting(&credentials.access_token, ACCESS_TOKEN, Kind::AccessToken);
    let keys = credentials.keys.iter();
    let keys = keys.map(|key| (&*key.value, Some(key), usage(key.label(definition), Kind::Key)));
    secret.into_iter().chain(token).chain(keys).collect()
}

impl Clash<'_> {
    /// Whether `credentials` had this value for the same purpose.
    pub fn was_in(&self, credentials: &Credentials) -> bool {
        match self.key {
            Some(key) => credentials.keys.contains(key),
            None => [&credentials.secret, &credentials.access_token]
                .iter()
                .any(|value| value.as_deref() == Some(self.value)),
        }
    }
}

impl Use {
    /// Within a workspace, a key may repeat the access token, which a program may already hold.
    fn clash_with(&self, other: &Self) -> Option<Failure> {
        let reason = match (self.workspace == other.workspace, self.kind, other.kind) {
            (true, Kind::Key, Kind::Key) if self.label != other.label => {
                "so removing one would not stop its program"
            }
            (true, ..) => return None,
            (false, Kind::Secret, Kind::Secret) => {
                "but a secret belongs to one workspace, and under two token URLs or stores the two \
                 would revoke each other's token; give one workspace several key_files instead"
            }
            (false, ..) => "so a request could go out with the wrong workspace's token",
        };
        let (label, other_label, name) = (&self.label, &other.label, &other.workspace);
        Some(Failure::usage(format!(
            "{label} is the same as {other_label} of workspace `{name}`, {reason}"
        )))
    }
}
