//! Who may use the folder and its records, on Unix.
//!
//! Whoever writes, the users who could use the store before must still be able to. So a new folder
//! or record takes the owner and the group's rights of the folder that it is in, whatever the
//! umask. Others never get anything.

use std::{
    fs::{self, DirBuilder, File, Metadata, Permissions},
    io::{
        self,
        ErrorKind::{AlreadyExists, PermissionDenied},
    },
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    path::Path,
};

const ROOT: u32 = 0;
const SETGID: u32 = 0o2000;
const STICKY: u32 = 0o1000;
const GROUP: u32 = 0o070;

/// Creates `folder` and any parents that are missing.
pub(super) fn create_folder(folder: &Path) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.exists()) else {
        return Ok(());
    };
    create_folder(parent)?;
    match DirBuilder::new().mode(0o700).create(folder) {
        Err(error) if error.kind() == AlreadyExists => return Ok(()),
        result => result?,
    }
    let (created, parent) = (File::open(folder)?, fs::metadata(parent)?);
    let (opened, named) = (created.metadata()?, fs::symlink_metadata(folder)?);
    // The parent's owner could have replaced the new folder with a link by now. If we run as root
    // and followed that link, we would hand its target over to them.
    if named.is_dir() && (opened.dev(), opened.ino()) == (named.dev(), named.ino()) {
        let group = group_rights(&parent);
        let mode = if group == 0 { 0o700 } else { 0o700 | group | SETGID };
        grant(&created, parent.uid(), parent.gid(), mode);
    }
    Ok(())
}

pub(super) fn create_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

/// Gives the users of `record` the same rights to the `draft` that will replace it.
///
/// Fails if this user may not replace the record, or would lock its owner out. A lease is written
/// before each token request, so that failure comes before any token is revoked.
pub(super) fn share(draft: &File, record: &Path, folder: &Path) -> io::Result<()> {
    let (parent, old) = (fs::metadata(folder)?, fs::metadata(record).ok());
    // In a sticky folder, a file can be replaced only by its owner, the folder's owner or root.
    let writer = draft.metadata()?.uid();
    let is_protected = |old: &Metadata| ![old.uid(), parent.uid(), ROOT].contains(&writer);
    if parent.mode() & STICKY != 0 && old.as_ref().is_some_and(is_protected) {
        let problem = "the folder's sticky bit lets only the record's owner replace it";
        return Err(explain(io::Error::new(PermissionDenied, problem), record, folder));
    }
    let (group, rights) = match (group_rights(&parent), &old) {
        (0, Some(old)) => (old.gid(), old.mode()),
        (rights, _) => (parent.gid(), rights),
    };
    let owner = old.as_ref().map(Metadata::uid).filter(|owner| *owner != ROOT);
    grant(draft, owner.unwrap_or(parent.uid()), group, 0o600 | rights & 0o060);

    let new = draft.metadata()?;
    if owner.is_some_and(|owner| owner != new.uid()) && new.mode() & GROUP == 0 {
        let problem = "replacing it would lock its owner out";
        return Err(explain(io::Error::new(PermissionDenied, problem), record, folder));
    }
    Ok(())
}

/// The rights that a folder gives its group on purpose. Modes such as 0755 and 1777 give the group
/// only what everyone has, which is no sign that the store is meant to be shared.
fn group_rights(folder: &Metadata) -> u32 {
    let (group, others) = (folder.mode() & GROUP, folder.mode() << 3 & GROUP);
    // Kubernetes makes some volumes 2777 for their `fsGroup`.
    let is_shared = group & !others != 0 || (folder.mode() & SETGID != 0 && group == GROUP);
    if is_shared { group } else { 0 }
}

/// Ignores failures: only root can change an owner, and some file systems have no owners or modes.
fn grant(file: &File, owner: u32, group: u32, mode: u32) {
    let has_group = mode & GROUP != 0 && fchown(file, None, Some(group)).is_ok();
    let _ =
        file.set_permissions(Permissions::from_mode(if has_group { mode } else { mode & 0o700 }));
    let _ = fchown(file, Some(owner), None);
}

/// Adds to a permission error who owns `path` (or its nearest visible parent), and how to fix it.
pub(super) fn explain(error: io::Error, path: &Path, folder: &Path) -> io::Error {
    if error.kind() != PermissionDenied {
        return error;
    }
    let Some((path, found)) = path.ancestors().find_map(|path| Some((path, path.metadata().ok()?)))
    else {
        return error;
    };
    let (owner, group) =
        (name("/etc/passwd", "uid", found.uid()), name("/etc/group", "gid", found.gid()));
    let (mode, store) = (found.mode() & 0o7777, folder.display());
    let fix = if path.starts_with(folder) {
        format!(
            "give the store to its one user with `chown -R USER {store}`, or share it with \
             `chgrp -R GROUP {store} && chmod -R g+rwX {store} && chmod g+s,-t {store}`"
        )
    } else {
        format!(
            "let this user through it, and make the store with `install -d -o USER -m 700 {store}`"
        )
    };
    let path = path.display();
    let message = format!(
        "{error}; {path} has the owner {owner}, the group {group} and mode {mode:04o}; {fix}"
    );
    io::Error::new(PermissionDenied, message)
}

/// Such as `root (uid 0)`. A container's users often have no name.
fn name(database: &str, kind: &str, id: u32) -> String {
    let (entries, id) = (fs::read_to_string(database).unwrap_or_default(), id.to_string());
    let entry = entries.lines().find(|entry| entry.split(':').nth(2) == Some(&id));
    match entry.and_then(|entry| entry.split(':').next()) {
        Some(name) => format!("{name} ({kind} {id})"),
        None => format!("{kind} {id}"),
    }
}
