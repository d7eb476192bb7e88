//! Compare-and-swap on a file.
//!
//! A lock would let a stopped process block the others for good, so a swap takes none. A writer
//! puts its value in a draft file, deletes every rival's draft, compares, and renames its draft
//! into place. Of any two writers, at least one finds the other's draft. Its deletion then either
//! comes first and the rival's rename fails, or comes second and its own comparison fails.
//!
//! Finding the rivals takes a listing of the whole folder. Any listing will do that starts after
//! the draft was made, so one serves many swaps. Every release follows these steps, with these file
//! names, and so they can share a folder.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, ErrorKind::NotFound, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use super::access;
use crate::util::random;

#[derive(Clone)]
pub(super) struct RecordFile {
    pub folder: Arc<Path>,
    pub key: Arc<str>,
}

pub(super) struct Swap {
    pub file: RecordFile,
    pub old: Option<Vec<u8>>,
    pub new: Vec<u8>,
}

pub(super) enum Swapped {
    Won,
    Lost,
    /// A rival deleted the draft, and may not have won either.
    Interrupted,
}

/// A swap whose value is on disk. Its file is deleted on drop, unless it was renamed.
pub(super) struct Draft {
    swap: Swap,
    path: PathBuf,
}

/// The drafts in a folder, by key.
type Listing = HashMap<String, Vec<PathBuf>>;

impl RecordFile {
    pub fn path(&self) -> PathBuf {
        self.folder.join(format!("{}.record", self.key))
    }

    pub fn read(&self) -> io::Result<Option<Vec<u8>>> {
        let path = self.path();
        unless_missing(fs::read(&path)).map_err(|error| access::explain(error, &path, &self.folder))
    }

    fn explain(&self, error: io::Error) -> io::Error {
        access::explain(error, &self.folder, &self.folder)
    }
}

impl Swap {
    /// `None` if the swap has lost already.
    pub fn draft(self) -> io::Result<Option<Draft>> {
        if self.has_lost()? {
            return Ok(None);
        }
        let record = self.file.clone();
        let path = record.folder.join(format!("{}.{:016x}.draft", record.key, random::unique()));
        let mut file = access::create_folder(&record.folder)
            .and_then(|()| access::create_file(&path))
            .map_err(|error| record.explain(error))?;
        let draft = Draft { swap: self, path };
        access::share(&file, &record.path(), &record.folder)?;
        file.write_all(&draft.swap.new)?;
        file.sync_all()?;
        Ok(Some(draft))
    }

    fn has_lost(&self) -> io::Result<bool> {
        Ok(self.file.read()? != self.old)
    }
}

impl Draft {
    fn commit(&self, listing: &Listing) -> io::Result<Swapped> {
        let file = &self.swap.file;
        let drafts = listing.get(&*file.key).into_iter().flatten();
        for rival in drafts.filter(|path| **path != self.path) {
            // A writer that has already lost must not delete the drafts of those that have not.
            if self.swap.has_lost()? {
                return Ok(Swapped::Lost);
            }
            unless_missing(fs::remove_file(rival)).map_err(|error| file.explain(error))?;
        }
        if self.swap.has_lost()? {
            return Ok(Swapped::Lost);
        }
        match unless_missing(fs::rename(&self.path, file.path())) {
            Ok(Some(())) => Ok(Swapped::Won),
            Ok(None) => Ok(Swapped::Interrupted),
            Err(error) => Err(file.explain(error)),
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Finishes these swaps, with one listing and one sync of their folder.
pub(super) fn commit(folder: &Path, drafts: Vec<Draft>) -> Vec<io::Result<Swapped>> {
    let listing = list_drafts(folder).map_err(|error| access::explain(error, folder, folder));
    let commit = |draft: Draft| match &listing {
        Ok(listing) => draft.commit(listing),
        Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
    };
    let results = drafts.into_iter().map(commit).collect();
    // Windows cannot open a folder, and some file systems cannot sync one.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    results
}

fn list_drafts(folder: &Path) -> io::Result<Listing> {
    let mut listing = Listing::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        if name.as_encoded_bytes().ends_with(b".draft") {
            let key = name.to_string_lossy().split('.').next().unwrap_or_default().to_owned();
            listing.entry(key).or_default().push(folder.join(name));
        }
    }
    Ok(listing)
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == NotFound => Ok(None),
        result => result.map(Some),
    }
}
