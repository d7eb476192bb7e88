use super::{Address, Host, Location};

fn parse(url: &str, variables: &[(&str, &str)]) -> Result<Address, String> {
    let variable = |name: &str| Some(variables.iter().find(|pair| pair.0 == name)?.1.to_owned());
    Address::parse(&Location::new("it", url), &variable).map_err(|error| error.to_string())
}

/// The hosts, the user, the password, the database and the table.
fn meaning(url: &str, variables: &[(&str, &str)]) -> Result<String, String> {
    let Address { servers, login, table, .. } = parse(url, variables)?;
    Ok(format!(
        "{} {} {} {} {}",
        Host::list(servers.iter().map(|server| &server.host)),
        login.get_user().unwrap_or("-"),
        String::from_utf8_lossy(login.get_password().unwrap_or(b"-")),
        login.get_dbname().unwrap_or("-"),
        table.to_string().replace('"', "").replace("clear_auth_tokens", "*"),
    ))
}

#[test]
fn urls_mean_what_other_tools_take_them_for() {
    let cases = [
        ("postgres://db", "db:5432 - - - *"),
        ("postgresql://app:p%2F@s#?+s@db:6432/my%20erp", "db:6432 app p/@s#?+s my erp *"),
        (
            "postgres://app@a:1,b,[::1]:3/erp?target_session_attrs=any",
            "a:1,b:5432,[::1]:3 app - erp *",
        ),
        ("postgres:///erp?host=a,b&port=7&user=me@corp", "a:7,b:7 me@corp - erp *"),
        ("postgres://db?user=me@corp&dbname=erp", "db:5432 me@corp - erp *"),
        ("postgres://me@azure:pw@db/erp?hostaddr=10.0.0.1", "10.0.0.1:5432 me@azure pw erp *"),
        ("postgres://%2Frun%2Fpg:5/erp", "/run/pg/.s.PGSQL.5 - - erp *"),
        (
            "postgres://app:pw@/erp?host=/cloudsql/a:b:c",
            "/cloudsql/a:b:c/.s.PGSQL.5432 app pw erp *",
        ),
        ("postgresql+psycopg2://db/erp?connect_timeout=5&table=Auth.T", "db:5432 - - erp auth.t"),
        (
            "jdbc:postgresql://db/erp?user=app&password=pw&currentSchema=a,b",
            "db:5432 app pw erp a.*",
        ),
        ("postgres://app.ref@db/erp?pgbouncer=true&schema=s&table=t", "db:5432 app.ref - erp s.t"),
    ];
    for (url, expected) in cases {
        assert_eq!(meaning(url, &[]).as_deref(), Ok(expected), "{url}");
    }
}

#[test]
fn variables_fill_in_only_what_is_left_out() {
    let variables = [("PGHOST", "env"), ("PGPORT", "7"), ("PGUSER", "me"), ("PGPASSWORD", "pw")];
    assert_eq!(meaning("postgres://", &variables).unwrap(), "env:7 me pw - *");
    assert_eq!(meaning("postgres://app@db:1/erp", &variables).unwrap(), "db:1 app pw erp *");
}

#[test]
fn tls_that_is_required_is_never_dropped() {
    for option in ["sslmode=require&channel_binding=require", "ssl=true", "sslrootcert=system"] {
        let url = format!("postgres://db?{option}");
        match Address::parse(&Location::new("it", &url), &|_| None) {
            #[cfg(feature = "rustls-no-provider")]
            Ok(address) => {
                assert_eq!(
                    address.tls.negotiation(),
                    Some(tokio_postgres::config::SslMode::Require)
                );
            }
            other => assert!(other.err().unwrap().to_string().contains("`rustls` feature")),
        }
    }
}

#[test]
fn a_bad_url_gets_its_cause_and_keeps_its_password() {
    let cases = [
        ("host=db password=hunter", "no ://"),
        ("mysql://app:hunter@db", "unknown scheme"),
        ("postgres://app:12/hunter@db/erp", "percent-encoded"),
        ("postgres://app:12/a?hunter=2@db/erp", "percent-encoded"),
        ("postgres://app:a@b/c?hunter=2@db/erp?user=app", "unknown option"),
        ("postgres://app:hunter/erp", "port"),
        ("postgres://app:hunter@db?sslmode=on", "`sslmode`"),
        ("postgres://app:hunter@db?tabel=a", "`tabel`"),
        ("postgres://db?password=a&hunter", "%26"),
        ("postgres://db?table=a;drop", "`table`"),
        ("postgres://db?table=a.b.c", "`table`"),
        ("postgres://db?target_session_attrs=standby", "primary"),
        ("postgres://db?gssencmode=require", "not supported"),
        ("postgres://db?service=erp", "not supported"),
        ("postgres://?host=a,b,c&port=1,2", "length"),
        ("postgres://a,,b", "empty host"),
    ];
    for (url, cause) in cases {
        let error = meaning(url, &[]).expect_err(url);
        assert!(error.contains(cause) && !error.contains("hunter"), "{url}: {error}");
    }
}

#[test]
fn a_schema_keeps_its_case_unless_it_is_written_as_sql() {
    for (option, schema) in [
        ("schema=MyApp", "MyApp"),
        ("schema=my-app", "my-app"),
        ("currentSchema=MyApp,public", "myapp"),
        ("search_path=%22MyApp%22", "MyApp"),
    ] {
        let meaning = meaning(&format!("postgres://db?{option}"), &[]).unwrap();
        assert_eq!(meaning, format!("db:5432 - - - {schema}.*"));
    }
}

#[test]
fn the_last_of_repeated_hosts_comes_first_and_the_others_are_kept() {
    for options in ["host=a:1&host=b:2&host=c:3", "host=a&port=1&host=b&port=2&host=c&port=3"] {
        let Address { servers, fallbacks, .. } =
            parse(&format!("postgres:///erp?{options}"), &[]).unwrap();
        let lists =
            [servers, fallbacks].map(|list| Host::list(list.iter().map(|server| &server.host)));
        assert_eq!(lists, ["c:3", "a:1,b:2"]);
    }
}

#[test]
fn no_spelling_of_tls_is_weaker_than_in_its_own_client() {
    use super::options::{Options, SslMode::*};

    let cases = [
        ("postgres://db?ssl=true", ("PGSSLMODE", "prefer"), Require),
        ("postgres://db?ssl=true", ("PGSSLMODE", "disable"), Require),
        ("postgres://db?ssl=true", ("PGSSLMODE", "verify-full"), VerifyFull),
        ("postgres://db?requiressl=1", ("PGSSLMODE", "allow"), Require),
        ("postgres://db?sslmode=disable&ssl=true", ("", ""), Require),
        ("postgres://db?sslmode=verify-ca&ssl=true", ("", ""), VerifyCa),
        ("postgres://db?sslmode=verify-full&ssl=require", ("", ""), VerifyFull),
        ("postgres://db?sslmode=require&ssl=false", ("", ""), Require),
        ("postgres://db?ssl=false", ("PGSSLMODE", "require"), Disable),
        ("postgres://db?ssl=1", ("", ""), VerifyFull),
        ("jdbc:postgresql://db?ssl=true", ("PGSSLMODE", "prefer"), VerifyFull),
        ("jdbc:postgresql://db?ssl=true&sslmode=require", ("", ""), Require),
        ("jdbc:postgresql://db?sslmode=require&ssl=true", ("", ""), Require),
        ("postgres://db?sslrootcert=system", ("PGSSLMODE", "disable"), VerifyFull),
        ("postgres://db", ("PGREQUIRESSL", "1"), Require),
        ("postgres://db?sslmode=disable", ("PGREQUIRESSL", "1"), Disable),
    ];
    for (url, (name, value), expected) in cases {
        let variables = |wanted: &str| (wanted == name).then(|| value.to_owned());
        let mode = crate::store::remote::url::parse(url, |url| {
            super::url::ssl_mode(&Options::gather(&url, &variables)?)
        });
        assert_eq!(mode, Ok(expected), "{url} {name}={value}");
    }
}

#[test]
fn a_variable_that_asks_for_a_check_we_lack_is_refused_by_name() {
    let refused = [
        ("postgres://db", "PGSSLCRL", "/etc/revoked.pem"),
        ("postgres://db", "PGSSLCRLDIR", "/etc/revoked"),
        ("postgres://db", "PGREQUIREAUTH", "scram-sha-256"),
        ("postgres://db", "PGGSSENCMODE", "require"),
        ("postgres://db", "PGSSLCERTMODE", "require"),
        ("postgres://db", "PGSSLNEGOTIATION", "direct"),
        ("postgres://db", "PGSSLMODE", "on"),
        ("postgres://%2Ftmp", "PGREQUIREPEER", "postgres"),
    ];
    for (url, name, value) in refused {
        let error = meaning(url, &[(name, value)]).expect_err(name);
        assert!(error.contains(name), "{error}");
    }
    // libpq would not act on these either.
    let harmless = [
        ("postgres://db?sslmode=disable", "PGSSLCRL", "/etc/revoked.pem"),
        ("postgres://db?gssencmode=disable", "PGGSSENCMODE", "require"),
        ("postgres://db", "PGREQUIREPEER", "postgres"),
    ];
    for (url, name, value) in harmless {
        meaning(url, &[(name, value)]).expect(name);
    }
}
