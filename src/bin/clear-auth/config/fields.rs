//! The fields of the config file.

// Compiled in both crates, so that the two cannot differ and the library need not export it.
#[path = "../../../settings/fields.rs"]
mod library;

use std::sync::LazyLock;

use serde_json::{Map, Value};

pub(super) use self::library::{FIELDS as SETTINGS, check_names};

pub(super) type Table = Map<String, Value>;

pub(super) const KEY_FILES: &str = "key_files";
pub(super) const KEYS: &str = "keys";

/// What a workspace's table, or the top of the file, may hold.
pub(super) static WORKSPACE: LazyLock<Vec<&str>> =
    LazyLock::new(|| [&SETTINGS[..], &[KEY_FILES, KEYS]].concat());

/// The settings that may be given as text or as a file. A workspace that sets either field of a pair
/// overrides the defaults of both.
pub(super) const PAIRS: [[&str; 2]; 3] = [SECRET, ACCESS_TOKEN, STORE];
pub(super) const SECRET: [&str; 2] = ["client_secret", "client_secret_file"];
pub(super) const ACCESS_TOKEN: [&str; 2] = ["access_token", "access_token_file"];
pub(super) const STORE: [&str; 2] = ["token_store", "token_store_file"];

/// The fields that say which company a workspace is.
pub(super) const IDENTITY: [&str; 4] = [SECRET[0], SECRET[1], ACCESS_TOKEN[0], ACCESS_TOKEN[1]];
