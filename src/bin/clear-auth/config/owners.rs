//! The check that no secret, token or key belongs to two workspaces.
//!
//! The gateway picks a workspace by the credential that a program shows, so a shared one could
//! file one company's invoice with another's token.

use std::collections::{HashMap, hash_map::Entry};

use super::{Credentials, Definition, Files};
use crate::failure::Failure;

/// The workspace that each credential belongs to.
#[derive(Default)]
pub struct Owners<'a>(HashMap<String, Owner<'a>>);

struct Owner<'a> {
    definition: &'a Definition,
    label: String,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Secret,
    AccessToken,
    Key,
}

impl<'a> Owners<'a> {
    /// Records a workspace's credentials, and fails if one of them already has another use.
    ///
    /// Within a workspace, a key may repeat the access token, which a program may already hold.
    pub fn claim(
        &mut self,
        definition: &'a Definition,
        credentials: &Credentials,
    ) -> Result<(), Failure> {
        let label = |field: &str| match definition.text(field) {
            Some(_) => definition.label(field),
            None => definition.label(&format!("{field}_file")),
        };
        let secret = credentials.secret.iter().map(|it| (it, label("client_secret"), Kind::Secret));
        let token = credentials.access_token.iter();
        let token = token.map(|it| (it, label("access_token"), Kind::AccessToken));
        let keys = credentials.keys.iter().map(|it| (&it.value, it.label(definition), Kind::Key));

        for (value, label, kind) in secret.chain(token).chain(keys) {
            let owner = Owner { definition, label, kind };
            match self.0.entry(value.clone()) {
                Entry::Vacant(entry) => drop(entry.insert(owner)),
                Entry::Occupied(mut entry) => {
                    owner.allow_sharing_with(entry.get())?;
                    entry.insert(owner);
                }
            }
        }
        Ok(())
    }

    /// The secrets of every workspace but `chosen`. Those that this user may not read are passed
    /// over, so that a team needs access only to its own.
    pub fn of_others(chosen: &Definition, all: &'a [Definition]) -> Self {
        let (mut owners, mut files) = (Self::default(), Files::default());
        for other in all.iter().filter(|it| it.name != chosen.name) {
            if let Ok(credentials) = Credentials::read(other, &mut files) {
                // A clash between two others does not concern the chosen workspace.
                let _ = owners.claim(other, &credentials);
            }
        }
        owners
    }

    pub fn workspace_of(&self, credential: &str) -> Option<&str> {
        self.0.get(credential).map(|owner| owner.definition.name.as_str())
    }
}

impl Owner<'_> {
    fn allow_sharing_with(&self, other: &Self) -> Result<(), Failure> {
        let (ours, theirs) = (self.definition, other.definition);
        let reason = match (ours.name == theirs.name, self.kind, other.kind) {
            (true, Kind::Key, Kind::Key) => "so removing one would not stop its program",
            (true, ..) => return Ok(()),
            (false, Kind::Secret, Kind::Secret) => {
                "but a secret belongs to one workspace, and under two token URLs or stores the two \
                 would revoke each other's token; give one workspace several key_files instead"
            }
            (false, ..) => "so a request could go out with the wrong workspace's token",
        };
        let (label, other_label, name) = (&self.label, &other.label, &theirs.name);
        Err(Failure::usage(format!(
            "{label} is the same as {other_label} of workspace `{name}`, {reason}"
        )))
    }
}
