//! `key`: prints a workspace's gateway key. It needs no gateway, store or network.

use std::io::{self, Write};

use crate::{
    config::{Credentials, Definition, Files, Selection, Stores},
    failure::Failure,
};

pub fn run(selection: &Selection) -> Result<(), Failure> {
    let all = selection.load()?.workspaces;
    let definition = selection.one_of(&all)?;
    let key = default_key(definition).map_err(|failure| definition.locate(failure))?;
    Ok(writeln!(io::stdout(), "{key}")?)
}

fn default_key(definition: &Definition) -> Result<String, Failure> {
    let tokens = definition.manager(&mut Stores::default(), |builder| builder)?;
    let mut files = Files::default();
    let mut credentials = Credentials::read(definition, &mut files)?;
    credentials.read_keys(definition, &mut files)?;
    credentials.derive_key(tokens.base_url());
    let key = credentials.require_key(definition)?;
    if credentials.default_key().is_none()
        && credentials.keys.iter().any(|other| other.name != key.name)
    {
        let problem = "there is no client secret to derive a key from; use one from key_files";
        return Err(Failure::usage(problem));
    }
    Ok(key.value.to_string())
}
