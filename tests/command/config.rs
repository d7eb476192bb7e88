//! The config file, as people write and save it.

use std::process::Stdio;

use tokio::process::Command;

use crate::harness::{Group, Server, command, eventually, run};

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
        (with_secret("token_store = 'a'\ntoken_store_file = 'hunter2'"), "both set"),
        (with_secret("token_store_file = 'hunter2'"), "token_store_file cannot be read"),
        (with_secret("keys = ['hunter2']"), "[keys.NAME]"),
        (with_secret("keys.audti.allow = []"), "keys.audti names no key"),
        (with_secret("keys.default.alow = ['hunter2']"), "unknown field `alow`"),
        (with_secret("keys.default.allow = 'GET /hunter2'"), "a list for allow"),
        (with_secret("keys.default.allow = ['GET /', '/hunter2']"), "allow, number 2"),
        (with_secret("keys.default.allow = ['GETT /hunter2']"), "allow, number 1"),
        (with_secret("keys.default.allow = ['GET /hunter2/*']"), "no wildcard"),
        (with_secret("keys.default.allow = ['GET /hunter2?a=b']"), "or query"),
        (with_secret("keys.default.allow = ['GET /hunter2/../a']"), "allow, number 1"),
        (with_secret("keys.default.rate = 60"), "unusable rate"),
        (with_secret("keys.default.rate = '0/minute'"), "unusable rate"),
        (format!("{base}access_token = 'hunter2'"), "key_files must be set"),
    ];
    for (fields, problem) in cases {
        group.configure(&format!("{}[workspaces.pune]\n{fields}", group.section("delhi")));
        // A file that is missing stops the gateway only if no other workspace can start.
        if problem.contains("cannot be read") {
            group.configure(&format!("[workspaces.pune]\n{fields}"));
        }
        let ran = run(&mut group.command("serve --listen 0")).await;
        let is_named = ran.stderr.contains("workspace `pune`") && ran.stderr.contains(problem);
        assert!(ran.code == 2 && is_named, "{problem}: {ran:?}");
        assert!(!ran.stderr.contains("hunter2") && !ran.stderr.contains("1234567"), "{ran:?}");
    }
}

#[tokio::test]
async fn a_file_that_defines_nothing_usable_is_refused() {
    let group = Group::start(&["pune"]).await;
    let cases: [(&[u8], &str); 7] = [
        (b"```toml\n[workspaces.pune]\n```", "remove the lines with ```"),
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
async fn a_placeholder_is_refused_in_any_field_or_file() {
    let group = Group::start(&["pune"]).await;
    let pune = group.section("pune");
    let placeholders = [
        "<no value>",
        "<nil>",
        "%!s(<nil>)",
        "{{ .Data.key }}",
        "${KEY}",
        "$(KEY)",
        "$KEY",
        "%KEY%",
        "<your key>",
        "null",
        "None",
        "undefined",
        "CHANGE_ME",
    ];
    for placeholder in placeholders {
        group.file("rendered", format!("{placeholder}\r\n"));
        group.file("second", format!("{}\n{placeholder}\n", Group::key("pune")));
        let files = [
            pune.replace("pune.erp", "rendered"),
            pune.replace("pune.erp", "second"),
            pune.replace("pune.secret", "rendered"),
            pune.replace("pune.erp", placeholder),
            format!("{pune}token_store = '{placeholder}'"),
            format!("{pune}token_store_file = 'rendered'"),
            format!("{pune}token_headers = {{ x-key = '{placeholder}' }}"),
        ];
        let mut commands = Vec::new();
        for variable in ["CLEAR_CLIENT_SECRET", "CLEAR_TOKEN_STORE", "CLEAR_GATEWAY_KEY"] {
            let mut key = command("key");
            key.envs([("CLEAR_BASE_URL", group["pune"].url()), ("CLEAR_CLIENT_SECRET", "a")]);
            commands.push((variable.to_owned(), run(key.env(variable, placeholder)).await));
        }
        for file in files {
            group.configure(&file);
            commands.push((file, run(&mut group.command("key")).await));
        }
        for (case, ran) in commands {
            assert!(
                ran.code == 2 && ran.stderr.contains("placeholder"),
                "{placeholder} {case}: {ran:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_secret_that_looks_like_something_else_earns_a_warning_and_an_odd_one_none() {
    let group = Group::start(&["pune"]).await;
    let cases = [
        ("/run/secrets/pune", Some("a file's path")),
        ("./pune.secret", Some("a file's path")),
        (r"C:\secrets\pune.txt", Some("a file's path")),
        ("CLEAR_CLIENT_SECRET=c2VjcmV0", Some("NAME=value")),
        ("export SECRET = 'c2VjcmV0'", Some("NAME=value")),
        ("/9xQ/c2VjcmV0+Zm9v==", None),
        ("abcdEFGH=", None),
        ("p${$w0rd}<{{%", None),
    ];
    for (secret, doubt) in cases {
        group.file("pune.secret", secret);
        let ran = run(&mut group.command("check")).await;
        let warning = ran.stdout.lines().find(|line| line.contains("looks like"));
        assert_eq!((ran.code, warning.is_some()), (0, doubt.is_some()), "{secret}: {ran:?}");
        assert!(
            warning.unwrap_or_default().contains(doubt.unwrap_or_default())
                && !ran.stdout.contains(secret)
        );
    }
}

#[tokio::test]
async fn a_secret_through_a_pipe_is_read_once_and_outlasts_reloads() {
    let group = Group::start(&["pune"]).await;
    let secret = group["pune"].secret();
    group.configure(&group.section("pune").replace("pune.secret", "/dev/stdin"));
    let piped = |mut command: Command| {
        let echo = std::process::Command::new("echo").arg(secret).stdout(Stdio::piped()).spawn();
        let mut echo = echo.unwrap();
        command.stdin(echo.stdout.take().unwrap());
        echo.wait().unwrap();
        command
    };
    let from_variables = |arguments: &str| {
        let mut command = command(arguments);
        command
            .env("CLEAR_BASE_URL", group["pune"].url())
            .env("CLEAR_CLIENT_SECRET_FILE", "/dev/stdin");
        command.env("CLEAR_TOKEN_STORE", group.path("store"));
        command
    };
    let from_file = |arguments: &str| group.command(arguments);
    for command in [&from_variables as &dyn Fn(&str) -> Command, &from_file] {
        for task in ["token", "check", "key"] {
            let ran = run(&mut piped(command(task))).await;
            assert_eq!((ran.code, ran.stderr.as_str()), (0, ""), "{task}");
        }
        let gateway = Server::start(&mut piped(command("serve --listen 0"))).await;
        assert!(gateway.reload().await, "{}", gateway.log());
        assert_eq!(gateway.whose(&gateway.key(secret).await).await, "pune");
    }
}

#[tokio::test]
async fn the_store_may_be_named_in_a_file_of_its_own() {
    let group = Group::start(&["pune"]).await;
    let token = run(&mut group.command("token")).await.stdout;
    group.file("location", "store\r\n");
    group.configure(&(group.section("pune") + "token_store_file = 'location'"));
    assert_eq!(run(&mut group.command("token")).await.stdout, token);

    let gateway = group.gateway("").await;
    assert_eq!(gateway.whose(&Group::key("pune")).await, "pune");
    group.file("location", group.path("moved").to_str().unwrap());
    eventually(async || {
        gateway.log().contains("the settings changed") && group.path("moved").exists()
    })
    .await;
    gateway.stop().await;

    let mut app = command("token");
    app.env("CLEAR_BASE_URL", group["pune"].url())
        .env("CLEAR_CLIENT_SECRET", group["pune"].secret());
    assert_eq!(run(app.env("CLEAR_TOKEN_STORE_FILE", group.path("location"))).await.stdout, token);
}
