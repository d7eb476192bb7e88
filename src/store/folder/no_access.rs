//! Outside Unix, new files and folders inherit their rights by themselves.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

pub(super) fn create_folder(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)
}

pub(super) fn create_file(path: &Path) -> io::Result<File> {
    File::create_new(path)
}

pub(super) fn share(_draft: &File, _record: &Path, _folder: &Path) -> io::Result<()> {
    Ok(())
}

pub(super) fn explain(error: io::Error, _path: &Path, _folder: &Path) -> io::Error {
    error
}
