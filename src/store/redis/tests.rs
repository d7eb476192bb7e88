use super::{
    Location,
    url::{Address, Topology},
};
use crate::store::remote::Host;

/// The hosts, the first login and the database, then any service and prefix.
fn meaning(url: &str) -> Result<String, String> {
    let address = Address::parse(&Location::new("it", url)).map_err(|error| error.to_string())?;
    let login = &address.dialer.logins[0];
    let (user, password) = (login.username().unwrap_or("-"), login.password().unwrap_or("-"));
    let mut text = format!("{} {user} {password} {}", Host::list(&address.hosts), login.db());
    match &address.topology {
        Topology::Single => {}
        Topology::Cluster => text += " cluster",
        Topology::Sentinel { service, logins } => {
            text += &format!(" {service} {}", logins[0].password().unwrap_or("-"));
        }
    }
    #[cfg(feature = "rustls-no-provider")]
    text.extend(address.dialer.tls.map(|_| " tls"));
    Ok(text + &address.prefix.map(|prefix| format!(" [{prefix}]")).unwrap_or_default())
}

#[test]
fn urls_mean_what_other_tools_take_them_for() {
    let cases = [
        (" 'REDIS://cache' ", "cache:6379 - - 0"),
        ("valkey://cache:/2/", "cache:6379 - - 2"),
        ("redis://[::1]:7000/", "[::1]:7000 - - 0"),
        ("redis://secret@cache", "cache:6379 - secret 0"),
        ("redis://:@cache", "cache:6379 - - 0"),
        ("redis://app:p@s:s#w?o+r=d%@cache", "cache:6379 app p@s:s#w?o+r=d% 0"),
        ("redis://:a%2Fb%3D@cache", "cache:6379 - a/b= 0"),
        ("redis://cache?username=app&password=a+b@c", "cache:6379 app a+b@c 0"),
        ("redis://cache/1?family=6&socket_timeout=5&protocol=3", "cache:6379 - - 1"),
        ("redis://:pw@cache?prefix=a+b@c:&prefix=d", "cache:6379 - pw 0 [a b@c:]"),
        ("unix://:pw@/run/redis.sock?db=3", "/run/redis.sock - pw 3"),
        ("redis+cluster://:pw@a,b:7001,[::1]/0", "a:6379,b:7001,[::1]:6379 - pw 0 cluster"),
        ("redis+sentinel://:pw@a,b:1/main/2", "a:26379,b:1 - pw 2 main pw"),
        ("redis-sentinel://:pw@a/main?sentinelPassword=other", "a:26379 - pw 0 main other"),
    ];
    for (url, expected) in cases {
        assert_eq!(meaning(url).as_deref(), Ok(expected), "{url}");
    }
}

#[test]
fn tls_has_several_spellings() {
    for url in [
        "rediss://a?ssl_cert_reqs=required",
        "redis://a?ssl=True",
        "redis+tls://a",
        "rediss+cluster://a",
        "rediss+sentinel://a/main",
    ] {
        match meaning(url) {
            Ok(text) => assert!(text.ends_with(" tls"), "{url}"),
            Err(error) => assert!(error.contains("`rustls` feature"), "{error}"),
        }
    }
}

#[test]
fn a_bad_url_gets_its_cause_and_keeps_its_password() {
    let cases = [
        ("cache:6379,password=hunter", "no ://"),
        ("redis://:hunter/2@cache", "percent-encoded"),
        ("redis://app:12/hunter@cache", "percent-encoded"),
        ("redis://app:12?hunter=2@cache", "percent-encoded"),
        ("redis://app:a@b?hunter=2@cache", "percent-encoded"),
        ("redis://app:a@b/c?hunter=2@cache/0?user=app", "unknown option"),
        ("redis://app:hunter", "port"),
        ("redis://:hunter@", "no host"),
        ("redis://:hunter@::1", "brackets"),
        ("redis://:hunter@<host>", "placeholder"),
        ("redis://:hunter%ff@cache", "UTF-8"),
        ("redis://cache:6380,password=hunter,ssl=True", "options among its hosts"),
        ("redis://cache?password=a&hunter=2", "%26"),
        ("redis://cache?prefx=a", "`prefx`"),
        ("redis://cache?db=2", "as the path"),
        ("redis://cache/hunter", "database"),
        ("redis://a,b", "redis+cluster://"),
        ("redis+cluster://a/1", "only 0"),
        ("redis+sentinel://a", "no service"),
        ("redis-sentinel://a/0#main", "/service"),
        ("redis+srv://a", "unknown scheme"),
        ("rediss://cache/#insecure", "CLEAR_CA_FILE"),
        ("rediss://cache?skip_verify=true", "ssl_cert_reqs=none"),
        ("redis://cache?ssl_certfile=client.pem", "no TLS"),
    ];
    for (url, cause) in cases {
        let error = meaning(url).expect_err(url);
        assert!(error.contains(cause) && !error.contains("hunter"), "{url}: {error}");
    }
}
