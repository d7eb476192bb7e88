//! The workspaces that a command works on, from a config file or from the `CLEAR_` variables.
//!
//! Both sources give a list of [`Definition`]s, and the variables are the case of one workspace.
//! Everything after that is the same code. A definition only says where its secret and keys are;
//! [`Credentials`] are their values, read through [`Files`].

mod credentials;
mod definition;
mod fields;
mod file;
mod files;
mod managers;
mod owners;
mod rights;
mod syntax;
mod text;
pub mod variables;

use std::path::{Path, PathBuf};

pub use self::{
    credentials::{Credentials, Key},
    definition::{Config, Definition},
    files::Files,
    managers::{StoreId, Stores},
    owners::Owners,
    rights::{Rate, Rights, Rule},
    text::expand_home,
};
use crate::{advice, failure::Failure};

/// An error lists the workspaces by name only if there are no more than this.
const MOST_NAMES_LISTED: usize = 20;

/// The flags that choose the workspaces.
#[derive(clap::Args)]
pub struct Selection {
    /// Read the workspaces from this TOML file, instead of the CLEAR_ variables
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The workspace in that file to use
    #[arg(long, value_name = "NAME", requires = "config")]
    workspace: Option<String>,
}

/// Reads the config file, or else the variables. A workspace may still fail [`Definition::check`].
pub fn load(config: Option<&Path>, files: &mut Files) -> Result<Config, Failure> {
    match config {
        Some(path) => {
            advice::set_config(path);
            file::read(path, files)
        }
        None => Ok(Config { workspaces: vec![variables::definition()], warnings: Vec::new() }),
    }
}

impl Selection {
    /// Fails on a mistake in any workspace's table.
    pub fn load(&self) -> Result<Config, Failure> {
        let config = load(self.config.as_deref(), &mut Files::default())?;
        config.workspaces.iter().try_for_each(Definition::check)?;
        Ok(config)
    }

    /// Whether there is a config file, and no workspace in it was named.
    pub fn is_whole_file(&self) -> bool {
        self.config.is_some() && self.workspace.is_none()
    }

    /// The workspace that was named, or else all of them.
    pub fn some_of<'a>(&self, all: &'a [Definition]) -> Result<&'a [Definition], Failure> {
        let Some(name) = &self.workspace else { return Ok(all) };
        let found = all.iter().find(|workspace| workspace.name == *name).map(std::slice::from_ref);
        // The name is not quoted, because it may be a secret in the wrong place.
        found.ok_or_else(|| ask_for_name("the config file has no workspace of that name", all))
    }

    /// The workspace that was named, or else the only one.
    pub fn one_of<'a>(&self, all: &'a [Definition]) -> Result<&'a Definition, Failure> {
        match self.some_of(all)? {
            [only] => Ok(only),
            _ => Err(ask_for_name(&format!("the config file has {} workspaces", all.len()), all)),
        }
    }
}

fn ask_for_name(problem: &str, all: &[Definition]) -> Failure {
    let choices = if all.len() > MOST_NAMES_LISTED {
        "`status` with the same --config lists them".to_owned()
    } else {
        all.iter().map(|workspace| workspace.name.as_str()).collect::<Vec<_>>().join(", ")
    };
    Failure::usage(format!("{problem}; choose one with --workspace ({choices})"))
}
