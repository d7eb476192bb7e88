//! The ways to move a program over, as docs/gateway/moving.md writes them. A program that fetches its
//! own token is in `clients`.

use crate::{
    harness::{Group, Server, program, run},
    support::servers::{CONFIG, TOKEN_HEADER, plain_reqwest},
};

const PAGE: &str = include_str!("../../docs/gateway/moving.md");

fn block(opening: &str, index: usize) -> &'static str {
    PAGE.split(opening).nth(index + 1).unwrap().split("```").next().unwrap()
}

#[tokio::test]
async fn a_pasted_token_goes_on_working_for_programs_that_have_not_moved() {
    let group = Group::start(&["pune"]).await;
    let clear = &group["pune"];
    let token = clear.builder().build().unwrap().token().await.unwrap();
    group.file("pasted.token", token.expose());
    let config = block("```toml\n", 0).replace("https://api.clear.in", clear.url());
    group.file("clear.toml", &config);

    let gateway = group.gateway("").await;
    assert_eq!(gateway.call(token.expose()).await, 200);
    let direct = plain_reqwest().get(format!("{}{CONFIG}", clear.url()));
    assert_eq!(direct.header(TOKEN_HEADER, token.expose()).send().await.unwrap().status(), 200);

    group.file("clear.toml", config.replace("access_token_file", "# access_token_file"));
    assert!(gateway.reload().await);
    assert_eq!((gateway.call(token.expose()).await, group.token_requests()), (200, vec![1]));
    clear.revoke();
    assert_eq!((gateway.call(token.expose()).await, group.token_requests()), (200, vec![2]));
}

/// curl's `--resolve` stands in for the hosts entry, and a free port for 443.
#[tokio::test]
async fn a_hard_coded_host_leads_to_the_gateway_with_a_certificate_from_the_companys_ca() {
    let group = Group::start(&["pune"]).await;
    let make_ca =
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=Company -keyout ca.key -out ca.pem";
    let script =
        format!("{make_ca}\n{}", block("```sh\n", 0).replace("api.clear.in", "clear.test"));
    let made = run(program("sh").args(["-ec", &script]).current_dir(group.path(""))).await;
    assert_eq!(made.code, 0, "{made:?}");
    let serve = block("```sh\n", 1).replace("clear-auth ", "").replace("0.0.0.0:443", "0");
    let gateway = Server::start(crate::harness::command(&serve).current_dir(group.path(""))).await;

    let port = gateway.url.rsplit(':').next().unwrap();
    let mut curl = program("curl");
    curl.args(["-sS", "--cacert", "ca.pem", "--resolve", &format!("clear.test:{port}:127.0.0.1")]);
    // The best that Windows Server 2012 R2 has in common with the gateway.
    curl.args(["--tls-max", "1.2", "--ciphers", "ECDHE-ECDSA-AES256-GCM-SHA384"]);
    curl.args(["-H", &format!("{TOKEN_HEADER}: {}", Group::key("pune"))]);
    let ran =
        run(curl.arg(format!("https://clear.test:{port}/whose")).current_dir(group.path(""))).await;
    assert_eq!(ran.stdout, "pune", "{ran:?}");
}
