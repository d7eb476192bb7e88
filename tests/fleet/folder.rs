//! The folder store.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use clear_auth::{
    ErrorKind,
    store::{FolderStore, Store},
    testing::check_store,
};
use tempfile::tempdir;

use crate::{processes, support::servers::fake};

#[tokio::test(flavor = "multi_thread")]
async fn it_conforms() {
    let folder = tempdir().unwrap();
    check_store(FolderStore::new(&folder)).await.unwrap();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
}

#[tokio::test]
async fn it_is_created_on_demand_for_its_owner_only() {
    let (clear, parent) = (fake().await, tempdir().unwrap());
    let folder = parent.path().join("deep/tokens");
    let tokens = clear.builder().store(FolderStore::new(&folder)).build().unwrap();
    tokens.stored_status().await.unwrap();
    assert!(!folder.exists());

    tokens.token().await.unwrap();
    let file = fs::read_dir(&folder).unwrap().next().unwrap().unwrap().path();
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&folder), mode(&file)), (0o700, 0o600));
}

#[tokio::test]
async fn a_path_that_is_no_folder_is_a_store_error() {
    let (clear, file) = (fake().await, tempfile::NamedTempFile::new().unwrap());
    let tokens = clear.builder().store(FolderStore::new(&file)).build().unwrap();
    assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Store);
    assert_eq!(clear.counts().token_requests, 0);
}

#[tokio::test]
async fn a_writer_that_stopped_before_its_rename_blocks_nobody_and_loses() {
    let folder = tempdir().unwrap();
    let draft = folder.path().join("key.0123456789abcdef.draft");
    fs::write(&draft, "late").unwrap();
    assert!(FolderStore::new(&folder).swap("key", None, b"on time").await.unwrap());
    assert!(fs::rename(draft, folder.path().join("key.record")).is_err());
}

#[tokio::test]
async fn eight_processes_share_ten_rotations() {
    processes::eight_under_load_share_ten_rotations(tempdir().unwrap().path()).await;
}

#[tokio::test]
async fn a_hundred_kills_cost_one_token_request() {
    processes::a_hundred_kills_cost_one_token_request(tempdir().unwrap().path()).await;
}

#[tokio::test]
async fn a_stopped_holder_is_taken_over() {
    processes::a_stopped_holder_is_taken_over(tempdir().unwrap().path()).await;
}
