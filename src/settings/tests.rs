use std::path::Path;

use proptest::prelude::*;

use super::{env::Env, *};
use crate::{ErrorKind, Quota, Secret, util::property};

const SECRET: &str = "Zm9v/YmFy+YmF6@c2VjcmV0==";
const BASE: (&str, &str) = ("CLEAR_BASE_URL", "http://localhost");
const WITH_SECRET: (&str, &str) = ("CLEAR_CLIENT_SECRET", SECRET);

/// Later variables win.
fn from_env(variables: &[(&str, &str)]) -> Result<TokenManager, Error> {
    let lookup =
        |name: &str| variables.iter().rfind(|(set, _)| *set == name).map(|(_, value)| value.into());
    Env(&lookup).builder()?.build()
}

fn builder(url: &str, secret: impl Into<Secret>) -> Builder {
    let unused = tower::service_fn(|_: http::Request<String>| {
        std::future::pending::<Result<http::Response<String>, Error>>()
    });
    TokenManager::builder(url, secret).transport(Transport::from_service(unused))
}

fn secret_of(tokens: &TokenManager) -> String {
    tokens.config().secret.read_blocking().unwrap().unwrap().expose().to_owned()
}

#[test]
fn every_spelling_of_a_base_url_gives_one_token_url() {
    let cases = [
        ("https://api.clear.in/", "https://api.clear.in"),
        (" \"HTTPS://API.Clear.IN:443//\"\r\n", "https://api.clear.in"),
        ("https://api.cleartax.com:8443/Middle-East/", "https://api.cleartax.com:8443/Middle-East"),
        ("http://LOCALHOST:80", "http://localhost"),
        ("http://[::1]:8080/", "http://[::1]:8080"),
    ];
    for (typed, normal) in cases {
        let tokens = builder(typed, SECRET).build().unwrap();
        assert_eq!(tokens.base_url(), normal);
        assert_eq!(tokens.config().endpoint.url.to_string(), format!("{normal}{TOKEN_PATH}"));
    }
}

#[test]
fn the_token_url_can_be_set_alone() {
    let tokens =
        from_env(&[BASE, WITH_SECRET, ("CLEAR_TOKEN_URL", "http://127.0.0.1:80/t")]).unwrap();
    assert_eq!(tokens.config().endpoint.url, "http://127.0.0.1/t");
    assert!(!tokens.scope().covers("http", "127.0.0.1"));
}

#[test]
fn plain_http_needs_loopback_or_a_choice() {
    let remote = "http://localhost.example.com";
    let builders = [
        builder(remote, SECRET),
        builder("https://a.test", SECRET).token_url(remote),
        builder("https://a.test", SECRET).allow_origin(remote),
    ];
    for builder in builders {
        assert!(builder.clone().build().unwrap_err().to_string().contains("must use https"));
        builder.allow_http().build().unwrap();
    }
}

#[test]
fn a_bad_variable_is_named_and_never_quoted() {
    let with_userinfo = format!("https://me:{}@a.test", &SECRET[..4]);
    let (two_lines, bad_redis) = (format!("{SECRET}\n{SECRET}"), format!("redis://:{SECRET}@host"));
    let cases = [
        ("CLEAR_BASE_URL", ["", " \"\" ", SECRET, "api.clear.in", "ftp://a.test"]),
        (
            "CLEAR_BASE_URL",
            [&with_userinfo, "https://a.test:x", "https://a.test?Zm9v", "https://", "/a"],
        ),
        ("CLEAR_CLIENT_SECRET", ["", "''", &two_lines, "Zm9v…", "Zm9v\u{7}x"]),
        ("CLEAR_TOKEN_QUOTA", ["0/day", "-1/day", "10/week", "/day", SECRET]),
        ("CLEAR_TOKEN_STORE", ["s3://Zm9v", "cache:6379", "redis:/Zm9v", "~/no-home", &bad_redis]),
        ("CLEAR_CLIENT_SECRET_FILE", [SECRET; 5]),
        ("CLEAR_REFUSAL_STATUSES", ["200", "401, 429", "4xx", ",", SECRET]),
        ("CLEAR_STORE_OUTAGE", ["true", "wait, continue", "go on", "0", SECRET]),
        ("CLEAR_TOKEN_TIMEOUT", ["0", "-5s", "soon", "99999999999999999999", SECRET]),
        ("CLEAR_TOKEN_HEADERS", ["Zm9v", "a b: Zm9v", ": Zm9v", "a: Zm9v, b", "a: Zm9v\u{7}"]),
        ("CLEAR_ALLOW_HTTP", ["true", "1", "*", "a/Zm9v", SECRET]),
        ("CLEAR_ACCESS_TOKEN", [&two_lines, "Zm9v…", "Zm9v\u{7}x", &two_lines, &two_lines]),
    ];
    for (name, values) in cases {
        for value in values {
            let error = from_env(&[BASE, WITH_SECRET, (name, value)]).expect_err(value);
            let text = format!("{error} {error:?}");
            assert_eq!(error.kind(), ErrorKind::Config);
            assert!(text.contains(name) && !text.contains("Zm9v"), "{text}");
        }
    }
    let missing = from_env(&[BASE, ("CLEAR_CLIENT_SECRET_FILE", SECRET)]).unwrap_err().to_string();
    assert!(
        missing.starts_with("CLEAR_CLIENT_SECRET_FILE cannot be read") && !missing.contains("Zm9v")
    );
}

#[test]
fn refusal_statuses_are_read_as_people_list_them() {
    for list in ["401, 403", "403 401", "401;403,", "[401,403]", "\"401,403\"\r\n", "401|403|403"] {
        let tokens = from_env(&[BASE, WITH_SECRET, ("CLEAR_REFUSAL_STATUSES", list)]).unwrap();
        let is_refusal =
            |it: &u16| tokens.config().refusal_statuses.contains(&(*it).try_into().unwrap());
        assert_eq!((100..1000).filter(is_refusal).collect::<Vec<_>>(), [401, 403], "{list}");
    }
}

#[test]
fn plain_http_is_allowed_to_the_named_hosts_only() {
    let allows = |url| {
        let hosts = ("CLEAR_ALLOW_HTTP", "Fake-Clear, http://other:8080/");
        from_env(&[("CLEAR_BASE_URL", url), WITH_SECRET, hosts]).is_ok()
    };
    assert_eq!(
        ["http://fake-clear", "http://fake-clear:81", "http://other:8080"].map(allows),
        [true; 3]
    );
    assert_eq!(
        ["http://fake-clear.test", "http://other", "http://api.clear.in"].map(allows),
        [false; 3]
    );
}

#[test]
fn a_bad_argument_is_named() {
    let good = || builder("https://a.test", SECRET);
    let cases = [
        (builder("", SECRET), "the base URL is empty"),
        (builder("https://a.test", "\n"), "the client secret is empty"),
        (good().initial_token(" ", None), "the initial token is empty"),
        (
            builder("https://a.test/integration/v1/authz/token/", SECRET),
            "the base URL must not end with the token endpoint's path",
        ),
        (good().quota(Quota::per_hour(0)), "the quota must be above zero"),
    ];
    for (builder, expected) in cases {
        assert_eq!(builder.build().unwrap_err().to_string(), expected);
    }
}

#[test]
fn the_store_follows_the_variable() {
    let shared = |value| {
        let variables = [BASE, WITH_SECRET, ("HOME", "/home/a"), ("CLEAR_TOKEN_STORE", value)];
        from_env(&variables)
            .map(|tokens| tokens.has_shared_store())
            .map_err(|error| error.to_string())
    };
    assert_eq!(shared(" "), Ok(false));
    for folder in ["tokens", "/var/a:b", "./a:b", r"C:\tokens", "~/tokens", "./memory", "redis/a"] {
        assert_eq!(shared(folder), Ok(true), "{folder}");
    }
    let mistakes = [
        ("unknown scheme", &["s3://a", "file:///a", "a/b://c"][..]),
        ("not expanded", &["$HOME/a", "${HOME}/a", r"%APPDATA%\a"]),
        ("not look like", &["Memory", "localhost", "redis//:pw@a", "pw@a", "a:6379", "redis:/a"]),
        ("not look like", &["10.0.0.1", "10.0.0.1/2", "[::1]:6379"]),
    ];
    for (problem, values) in mistakes {
        for value in values {
            assert!(shared(value).expect_err(value).contains(problem), "{value}");
        }
    }
    let without = "CLEAR_TOKEN_STORE is a Redis URL, which needs clear-auth's `redis` feature";
    let expected = if cfg!(feature = "redis") { Ok(true) } else { Err(without.to_owned()) };
    assert_eq!(shared("REDIS://:pass@cache:6379/2?prefix=a:"), expected);

    for url in ["redis://cache?prefx=a", "redis://cache?prefix=a&db=2"] {
        let error = shared(url).expect_err(url);
        assert_eq!(error.contains("unknown option"), cfg!(feature = "redis"), "{error}");
    }

    let path = Env(&|_| Some("/home/a".into())).path(&Setting::new("", "~/tokens"));
    assert_eq!(path.unwrap(), Path::new("/home/a/tokens"));
}

#[test]
fn the_header_follows_the_longest_prefix() {
    let tokens = builder("https://a.test/ksa", SECRET)
        .header_for("one-integration/v2/", HeaderName::from_static("x-own"))
        .build()
        .unwrap();
    let paths =
        ["/einv", "/one-integration/v1", "/ksa/one-integration/v1", "/one-integration/v2/a"];
    assert_eq!(
        paths.map(|path| tokens.scope().header(path).unwrap()),
        ["x-cleartax-auth-token", "x-clear-auth-token", "x-clear-auth-token", "x-own"],
    );
}

proptest! {
    #![proptest_config(property::config())]

    #[test]
    fn a_secret_survives_how_it_was_saved(
        secret in "[A-Za-z0-9/+=@]{1,90}",
        (before, quote, after) in ("\u{FEFF}?[ \t]{0,2}", "[\"']?", " ?(\r?\n){0,2}"),
        encoding in 0..3,
    ) {
        let text = format!("{before}{quote}{secret}{quote}{after}");
        let bytes: Vec<u8> = match encoding {
            0 => text.clone().into(),
            1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        };
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let in_file = ("CLEAR_CLIENT_SECRET_FILE", file.path().to_str().unwrap());

        prop_assert_eq!(&secret_of(&from_env(&[BASE, in_file]).unwrap()), &secret);
        prop_assert_eq!(&secret_of(&from_env(&[BASE, (WITH_SECRET.0, &text)]).unwrap()), &secret);
    }

    #[test]
    fn a_url_is_refused_or_has_a_stable_normal_form(url in "\\PC{0,20}|(?i)https?://[a-z.:0-9@/\\[\\]%?]{0,12}") {
        match builder(&url, SECRET).allow_http().build() {
            Ok(tokens) => {
                let again = builder(tokens.base_url(), SECRET).allow_http().build().unwrap();
                prop_assert_eq!(again.base_url(), tokens.base_url());
            }
            Err(error) => prop_assert!(error.to_string().starts_with("the base URL ")),
        }
    }

    #[test]
    fn a_quota_is_read_back(limit in 1..=u32::MAX, hourly: bool, gap in " {0,2}", shout: bool) {
        let quota = if hourly { Quota::per_hour(limit) } else { Quota::per_day(limit) };
        let text = quota.to_string().replace('/', &format!("{gap}/{gap}"));
        let text = if shout { text.to_uppercase() } else { text };
        let tokens = from_env(&[BASE, WITH_SECRET, ("CLEAR_TOKEN_QUOTA", &text)]).unwrap();
        prop_assert_eq!(tokens.config().quota, quota);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_secret_from_a_pipe_keeps_its_value() {
    use std::{
        os::fd::AsRawFd,
        process::{Command, Stdio},
    };

    let mut echo = Command::new("echo").arg("piped").stdout(Stdio::piped()).spawn().unwrap();
    let pipe = echo.stdout.take().unwrap();
    echo.wait().unwrap();
    let secret = crate::Secret::from_file(format!("/dev/fd/{}", pipe.as_raw_fd()));
    for _ in 0..2 {
        assert_eq!(secret.expose().await.unwrap(), "piped");
    }
}
