use super::{Address, Host, Location};

/// The hosts, the user, the password, the database and the table.
fn meaning(url: &str, variables: &[(&str, &str)]) -> Result<String, String> {
    let variable = |name: &str| Some(variables.iter().find(|it| it.0 == name)?.1.to_owned());
    let Address { servers, login, table, .. } =
        Address::parse(&Location::new("it", url), &variable).map_err(|error| error.to_string())?;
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
