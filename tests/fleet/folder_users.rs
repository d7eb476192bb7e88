//! A folder that several Unix users share. Only root can be other users, so the tests that need
//! them are ignored, and `tests/run` adds them when it runs as root.

use std::{
    env, fs,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    path::{Path, PathBuf},
};

use clear_auth::store::{FolderStore, Store};
use tempfile::TempDir;

use crate::support::process::{is_child, rerun_from};

const ROOT: (u32, u32) = (0, 0);
const TEAM: u32 = 61000;
const APP: (u32, u32) = (61001, TEAM);
const JOB: (u32, u32) = (61002, TEAM);
const STRANGER: (u32, u32) = (61003, 61003);

/// A folder, and a copy of this program that any user can run.
struct Volume(TempDir);

impl Volume {
    fn new((owner, group): (u32, u32), mode: u32) -> Self {
        let volume = Self(tempfile::tempdir_in("/tmp").unwrap());
        assert_eq!(rights(volume.0.path()).0, 0, "only root can act as other users");
        let (program, copy) = (env::current_exe().unwrap(), volume.0.path().join("program"));
        // Were this process to write the copy, a child forked meanwhile would keep it busy.
        assert!(std::process::Command::new("cp").args([program, copy]).status().unwrap().success());
        chmod(volume.0.path(), 0o755);
        fs::create_dir(volume.path("")).unwrap();
        chown(volume.path(""), Some(owner), Some(group)).unwrap();
        chmod(&volume.path(""), mode);
        volume
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join("volume").join(name)
    }

    /// Replaces the record in `folder` as this user, and returns any error.
    async fn write(&self, (user, group): (u32, u32), folder: &str) -> String {
        let test = "folder_users::new_files_follow_their_folder_and_give_others_nothing";
        let mut command = rerun_from(self.0.path().join("program"), test);
        command.uid(user).gid(group).env("FOLDER", self.path(folder));
        let output = command.output().await.unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }
}

async fn replace(folder: &Path) -> Result<(), tower::BoxError> {
    let store = FolderStore::new(folder);
    let old = store.load("key").await?;
    assert!(store.swap("key", old.value(), &fastrand::u64(..).to_le_bytes()).await?);
    Ok(())
}

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

fn rights(path: &Path) -> (u32, u32, u32) {
    let found = path.metadata().unwrap();
    (found.uid(), found.gid(), found.mode() & 0o7777)
}

/// Also the entry point of [`Volume::write`].
#[tokio::test]
async fn new_files_follow_their_folder_and_give_others_nothing() {
    if is_child() {
        let result = replace(env::var("FOLDER").unwrap().as_ref()).await;
        return result.unwrap_or_else(|error| eprint!("{error}"));
    }
    let cases = [
        (0o755, 0o700, 0o600),
        (0o1777, 0o700, 0o600),
        (0o750, 0o2750, 0o640),
        (0o775, 0o2770, 0o660),
        (0o2770, 0o2770, 0o660),
        (0o2777, 0o2770, 0o660),
    ];
    for (parent_mode, folder_mode, record_mode) in cases {
        let parent = tempfile::tempdir().unwrap();
        chmod(parent.path(), parent_mode);
        replace(&parent.path().join("a/b")).await.unwrap();
        let modes = ["a", "a/b", "a/b/key.record"].map(|name| rights(&parent.path().join(name)).2);
        assert_eq!(modes, [folder_mode, folder_mode, record_mode], "{parent_mode:o}");
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn root_going_first_does_not_lock_the_app_out() {
    let volume = Volume::new(APP, 0o755);
    for user in [ROOT, APP, ROOT, APP] {
        assert_eq!(volume.write(user, "state/tokens").await, "");
    }
    assert_eq!(rights(&volume.path("state/tokens/key.record")), (APP.0, TEAM, 0o600));
}

#[tokio::test]
#[ignore = "needs root"]
async fn the_users_of_a_group_take_turns() {
    for (mode, folder) in [(0o2770, ""), (0o2770, "tokens"), (0o770, "tokens")] {
        let volume = Volume::new((0, TEAM), mode);
        for user in [ROOT, APP, JOB, APP, ROOT, JOB] {
            assert_eq!(volume.write(user, folder).await, "");
        }
        assert!(volume.write(STRANGER, folder).await.contains("Permission denied"));
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_permission_error_names_the_file_its_owner_and_a_cure_that_works() {
    let volume = Volume::new(ROOT, 0o755);
    let error = volume.write(APP, "tokens").await;
    assert!(error.contains("root (uid 0)") && error.contains("install -d -o USER"), "{error}");

    volume.write(ROOT, "tokens").await;
    let error = volume.write(APP, "tokens").await;
    assert!(error.contains("tokens/key.record") && error.contains("root (uid 0)"), "{error}");
    let fix = error.split('`').nth(3).unwrap().replace("GROUP", &TEAM.to_string());
    assert!(std::process::Command::new("sh").args(["-c", &fix]).status().unwrap().success());
    for user in [APP, JOB, APP] {
        assert_eq!(volume.write(user, "tokens").await, "");
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_write_that_would_lock_the_owner_out_is_refused() {
    let volume = Volume::new(ROOT, 0o777);
    volume.write(APP, "").await;
    chmod(&volume.path("key.record"), 0o666);
    let error = volume.write(STRANGER, "").await;
    assert!(error.contains("lock its owner out") && error.contains("uid 61001"), "{error}");
    for user in [JOB, APP] {
        assert_eq!(volume.write(user, "").await, "");
    }
    assert_eq!(rights(&volume.path("key.record")).2, 0o660);
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_sticky_folder_is_named_as_the_cause() {
    let volume = Volume::new((0, TEAM), 0o3770);
    assert_eq!(volume.write(APP, "").await, "");
    assert!(volume.write(JOB, "").await.contains("sticky bit"));
}
