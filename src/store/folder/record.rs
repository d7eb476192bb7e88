//! Compare-and-swap on a file, without a lock.
//!
//! A lock would let a stopped process block the others for good. Instead, a writer:
//!
//! 1. writes its value to a draft file with a name of its own;
//! 2. lists the folder, and deletes every other draft of the same record;
//! 3. compares the record with the value that it expects;
//! 4. renames its draft over the record.
//!
//! Two writers cannot both win. Each writes its draft before it lists the folder, so at least one
//! finds the other's draft, unless that has been renamed already. If the deletion comes first, the
//! other's rename fails. If the rename comes first, the deleter's comparison fails.
//!
//! Any listing will do that starts after the draft was written, so many swaps can share one. Every
//! release follows these steps with these file names, which lets releases share a folder.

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
    /// Another writer deleted the draft. That writer may not have won either, so try again.
    Interrupted,
}

/// A swap whose value is on disk. Its file is deleted on drop, unless it was renamed.
pub(super) struct Draft {
    swap: Swap,
    path: PathBuf,
    is_renamed: bool,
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

    /// Goes through a swap up to its rename, and removes whatever it made.
    pub fn probe(&self) -> io::Result<()> {
        let is_there = |path: &&Path| path.symlink_metadata().is_ok();
        let nearest = self.folder.ancestors().find(is_there).unwrap_or(&self.folder);
        if nearest != &*self.folder {
            // Creating and removing the real folder could take it from under a process that has
            // just started to use it. So a folder with another name stands in for it.
            let folder = nearest.join(format!(".clear-auth-probe-{:016x}", random::unique()));
            access::create_folder(&folder).map_err(|error| self.explain(error))?;
            let result = Self { folder: folder.as_path().into(), key: self.key.clone() }.probe();
            let _ = fs::remove_dir(folder);
            return result;
        }
        let swap = Swap { file: self.clone(), old: None, new: vec![0; 1024] };
        let _draft = swap.write()?;
        list_drafts(&self.folder).map(drop).map_err(|error| self.explain(error))
    }

    fn explain(&self, error: io::Error) -> io::Error {
        access::explain(error, &self.folder, &self.folder)
    }
}

impl Swap {
    /// Step 1. Gives `None` if the swap has lost already.
    pub fn write_draft(self) -> io::Result<Option<Draft>> {
        if self.has_lost()? { Ok(None) } else { self.write().map(Some) }
    }

    fn write(self) -> io::Result<Draft> {
        let record = self.file.clone();
        let path = record.folder.join(format!("{}.{:016x}.draft", record.key, random::unique()));
        let mut file = access::create_folder(&record.folder)
            .and_then(|()| access::create_file(&path))
            .map_err(|error| record.explain(error))?;
        let draft = Draft { swap: self, path, is_renamed: false };
        access::share(&file, &record.path(), &record.folder)?;
        file.write_all(&draft.swap.new)?;
        file.sync_all()?;
        Ok(draft)
    }

    fn has_lost(&self) -> io::Result<bool> {
        Ok(self.file.read()? != self.old)
    }
}

impl Draft {
    /// Steps 2 to 4.
    fn commit(mut self, listing: &Listing) -> io::Result<Swapped> {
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
            Ok(Some(())) => {
                self.is_renamed = true;
                Ok(Swapped::Won)
            }
            Ok(None) => Ok(Swapped::Interrupted),
            Err(error) => Err(file.explain(error)),
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // Even deleting a file that is not there locks the folder against every other writer.
        if !self.is_renamed {
            let _ = fs::remove_file(&self.path);
        }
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
