//! The config file, as people write and save it.

use crate::harness::{Group, run};

#[tokio::test]
async fn it_is_read_however_it_was_saved() {
    let group = Group::start(&["pune"]).await;
    let text = format!("# पुणे\ntoken_store = \"store\"\n{}", group.section("pune"));
    let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let forms: [Vec<u8>; 6] = [
        text.clone().into(),
        text.replace('\n', "\r").into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for form in forms {
        group.file("clear.toml", form);
        let ran = run(&mut group.command("token")).await;
        assert_eq!(Some(ran.stdout.trim()), group["pune"].token().as_deref(), "{ran:?}");
    }
    assert!(group.token_requests() == [1] && group.path("store").is_dir());
}

#[tokio::test]
async fn a_workspace_overrides_the_defaults_and_no_variable_is_read() {
    let group = Group::start(&["pune"]).await;
    let (url, secret) = (group["pune"].url(), group["pune"].secret());
    let top = format!("base_url = '{url}'\nclient_secret_file = 'pune.secret'\n");
    let overridden = format!(
        "base_url = 'http://127.0.0.1:1'\nclient_secret_file = 'missing'\n\
         [workspaces.'Pune & Co.']\nbase_url = '{url}'\nclient_secret = '{secret}'\n"
    );
    for text in [top, overridden] {
        group.configure(&text);
        let ran = run(group.command("token").env("CLEAR_TOKEN_QUOTA", "nonsense")).await;
        assert_eq!(Some(ran.stdout.trim()), group["pune"].token().as_deref(), "{ran:?}");
    }
}

#[tokio::test]
async fn a_mistake_is_named_by_workspace_and_field_and_never_quoted() {
    let group = Group::start(&["delhi", "pune"]).await;
    let base = format!("base_url = '{}'\n", group["pune"].url());
    let with_secret = |line: &str| format!("{base}client_secret = 'hunter2'\n{line}");
    let cases = [
        (format!("{base}client_secret = hunter2"), "field client_secret"),
        (format!("{base}client_secret = \"hunter2"), "line 9"),
        (format!("{base}client_secret_file = \"C:\\Users\\hunter2\""), "single quotes"),
        (format!("{base}client_secret = “hunter2”"), "curly quotes"),
        (format!("{base}client_secret = 12345678901234567890123"), "client_secret must be text"),
        (format!("{base}client_secret_file = 'hunter2'"), "client_secret_file cannot be read"),
        (base.clone(), "client_secret or client_secret_file must be set"),
        ("client_secret = 'hunter2'".to_owned(), "base_url is not set"),
        (with_secret("client_secret = 'hunter2'"), "duplicate"),
        (with_secret("client_secret_file = 'pune.secret'"), "both set"),
        (with_secret("token_stor = 'hunter2'"), "unknown field `token_stor`"),
        (with_secret("hunter2 = ''"), "unknown field;"),
        (with_secret("token_store = 'hunter2:6379'"), "token_store does not look like a folder"),
        (with_secret("token_store = true"), "token_store must be text"),
        (with_secret("token_quota = 'hunter2'"), "token_quota"),
        (with_secret("ca_file = 'hunter2'"), "ca_file cannot be read"),
        (with_secret("key_files = ['hunter2']"), "key_files must be a table"),
        (with_secret("key_files = { erp = 'hunter2' }"), "key_files.erp cannot be read"),
        (with_secret("key_files = { 'hunter2/=' = 'a' }"), "key_files has an unusable name"),
        (with_secret(&format!("key_files.hunter2{:032} = 'a'", 0)), "a name that looks like a key"),
        (format!("{base}access_token = 'hunter2'"), "key_files must be set"),
    ];
    for (fields, problem) in cases {
        group.configure(&format!("{}[workspaces.pune]\n{fields}", group.section("delhi")));
        let ran = run(&mut group.command("serve --listen 0")).await;
        let is_named = ran.stderr.contains("workspace `pune`") && ran.stderr.contains(problem);
        assert!(ran.code == 2 && is_named, "{problem}: {ran:?}");
        assert!(!ran.stderr.contains("hunter2") && !ran.stderr.contains("1234567"), "{ran:?}");
    }
}

#[tokio::test]
async fn a_file_that_defines_nothing_usable_is_refused() {
    let group = Group::start(&["pune"]).await;
    let cases: [(&[u8], &str); 6] = [
        (b"", "has no workspace"),
        (b"[[workspaces]]\nbase_url = ''", "has no workspace"),
        (b"[workspace.pune]", "unknown field `workspace`"),
        (b"[workspaces.'a\"b']", "unusable name"),
        (b"token_store = 'caf\xE9'", "neither UTF-8 nor UTF-16"),
        (&vec![b'\n'; 16 * 1024 * 1024 + 1], "larger than 16 MiB"),
    ];
    for (contents, problem) in cases {
        group.file("clear.toml", contents);
        let ran = run(&mut group.command("status")).await;
        assert!(ran.code == 2 && ran.stderr.contains(problem), "{problem}: {ran:?}");
    }
}

#[tokio::test]
async fn a_credential_in_two_places_is_refused() {
    let group = Group::start(&["delhi", "pune"]).await;
    let (delhi, pune) = (group.section("delhi"), group.section("pune"));
    let derived = run(&mut group.command("key --workspace delhi")).await.stdout;
    group.file("derived", derived);
    let cases = [
        (pune.replace("pune.erp", "delhi.erp"), "key_files.erp of workspace `delhi`"),
        (pune.replace("pune.erp", "derived"), "the derived key of workspace `delhi`"),
        (pune.replace("pune.erp", "delhi.secret"), "client_secret_file of workspace `delhi`"),
        (pune.replace("{ erp", "{ crm = 'pune.erp', erp"), "key_files.crm of workspace `pune`"),
        (pune.replace("pune.secret", "delhi.secret"), "revoke each other's token"),
    ];
    for (pune, problem) in cases {
        group.configure(&format!("{delhi}{pune}"));
        for command in ["serve --listen 0", "check"] {
            let ran = run(&mut group.command(command)).await;
            assert!(ran.code == 2 && format!("{ran:?}").contains(problem), "{problem}: {ran:?}");
        }
    }
    assert_eq!(run(&mut group.command("token --workspace pune")).await.code, 2);
    assert_eq!(group.token_requests(), [0, 0]);
}

#[tokio::test]
async fn a_workspace_with_its_own_credential_takes_no_other_from_the_top() {
    let group = Group::start(&["pune"]).await;
    let (secret, token) = ("client_secret_file = 'pune.secret'", "access_token = 'hunter2'");
    let keys = "key_files = { erp = 'pune.erp' }";
    let cases = [
        (keys, secret.to_owned(), "own client_secret_file, so it must not take key_files"),
        (keys, token.to_owned(), "own access_token, so it must not take key_files"),
        (token, format!("{secret}\n{keys}"), "must not take access_token"),
        (secret, format!("{token}\n{keys}"), "must not take client_secret_file"),
    ];
    let base_url = format!("base_url = '{}'", group["pune"].url());
    for (top, own, problem) in cases {
        group.configure(&format!("{base_url}\n{top}\n[workspaces.pune]\n{own}"));
        for command in ["serve --listen 0", "check", "token"] {
            let ran = run(&mut group.command(command)).await;
            assert!(ran.code == 2 && ran.stderr.contains(problem), "{problem}: {ran:?}");
            assert!(ran.stderr.contains("from the top to the [workspaces.NAME]"), "{ran:?}");
        }
    }
    assert_eq!(group.token_requests(), [0]);
}

#[tokio::test]
async fn a_file_grows_from_one_workspace_to_several_and_no_key_changes_its_company() {
    let group = Group::start(&["delhi", "pune"]).await;
    let (delhi, key) = (group.section("delhi"), Group::key("delhi"));
    let alone = delhi.split_once('\n').unwrap().1;
    let pune = group.section("pune").replace("key_files", "# key_files");
    group.configure(alone);
    let gateway = group.gateway("").await;
    assert_eq!(gateway.whose(&key).await, "delhi");

    group.configure(&format!("{alone}{pune}"));
    gateway.logs("must not take key_files from the top").await;
    assert_eq!(gateway.whose(&key).await, "delhi");

    group.configure(&format!("{delhi}{pune}"));
    gateway.logs("workspace `pune`: added").await;
    let new_key = gateway.key(group["pune"].secret()).await;
    assert_eq!([gateway.whose(&key).await, gateway.whose(&new_key).await], ["delhi", "pune"]);
    assert_eq!(group.token_requests(), [1, 1]);
}
