//! A gibibyte each way, with curl.

use std::{fs::File, sync::Arc};

use clear_auth::testing::FakeClear;
use tokio::{
    io::{self, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::{
    harness::{Fleet, KEY, Server, program, read, run},
    support::servers::TOKEN_HEADER,
};

const GIB: u64 = 1 << 30;
static BLOCK: [u8; 1 << 20] = [0; 1 << 20];

/// A Clear that refuses a dead token at once and hangs up, without reading the body.
async fn serve(stream: TcpStream, clear: Arc<FakeClear>) -> io::Result<()> {
    let (mut stream, mut head) = (BufReader::with_capacity(BLOCK.len(), stream), String::new());
    while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head).await? > 0 {}
    let answer = |status, length| {
        format!("HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n")
    };
    if !clear.token().is_some_and(|token| head.contains(&token)) {
        return stream.write_all(answer("401 Unauthorized", 0).as_bytes()).await;
    }
    if head.starts_with("GET") {
        stream.write_all(answer("200 OK", GIB).as_bytes()).await?;
        for _ in 0..GIB / BLOCK.len() as u64 {
            stream.write_all(&BLOCK).await?;
        }
        return Ok(());
    }
    if head.contains("expect: 100-continue") && !head.contains("/deaf") {
        stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n").await?;
    }
    assert_eq!(io::copy_buf(&mut (&mut stream).take(GIB), &mut io::sink()).await?, GIB);
    stream.write_all(answer("201 Created", 0).as_bytes()).await
}

/// The status, and the bytes that went up and came down.
async fn curl(gateway: &Server, path: &str, key: &str, arguments: &[&str]) -> String {
    let mut curl = program("curl");
    curl.args([
        "-sS",
        "-o/dev/null",
        "-w%{http_code} %{size_upload} %{size_download}",
        "--expect100-timeout",
        "60",
    ]);
    curl.arg(format!("-H{TOKEN_HEADER}: {key}"))
        .args(arguments)
        .arg(format!("{}{path}", gateway.url));
    let ran = run(&mut curl).await;
    assert_eq!(ran.code, 0, "{ran:?}\n{}", gateway.log());
    ran.stdout
}

fn peak_memory_mib(gateway: &Server) -> u64 {
    let status = read(format!("/proc/{}/status", gateway.child.id().unwrap()));
    let mut words = status.split_whitespace().skip_while(|&word| word != "VmHWM:");
    words.nth(1).unwrap().parse::<u64>().unwrap() / 1024
}

#[tokio::test]
async fn a_gibibyte_passes_in_bounded_memory_whenever_the_token_dies() {
    let mut fleet = Fleet::start().await;
    let (listener, clear) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), fleet.clear.clone());
    fleet.base_url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream, clear.clone()));
        }
    });
    let (gateway, file) = (fleet.gateway("").await, fleet.path("upload"));
    File::create(&file).unwrap().set_len(GIB).unwrap();
    let upload = format!("-T{}", file.display());
    let expecting = [&upload, "-HExpect: 100-continue"];

    assert!(curl(&gateway, "/file", "wrong", &expecting).await.starts_with("401 0 "));
    assert_eq!(curl(&gateway, "/file", KEY, &[]).await, format!("200 0 {GIB}"));
    let cases = [("/file", expecting), ("/file", [&upload, "-HExpect:"]), ("/deaf", expecting)];
    for (path, arguments) in cases {
        fleet.clear.revoke();
        assert_eq!(curl(&gateway, path, KEY, &arguments).await, format!("201 {GIB} 0"));
    }
    assert_eq!(fleet.token_requests(), 4);
    if cfg!(target_os = "linux") {
        assert!(peak_memory_mib(&gateway) < 80, "{} MiB", peak_memory_mib(&gateway));
    }
}

#[tokio::test]
async fn a_late_401_for_a_body_too_large_to_keep_is_passed_on() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("").await;
    let send = async || {
        // With no length, the gateway cannot know to ask first.
        let blocks = futures_util::stream::iter([&BLOCK[..]; 20].map(Ok::<_, io::Error>));
        let request = gateway.request("PUT", "/echo").body(reqwest::Body::wrap_stream(blocks));
        request.header(TOKEN_HEADER, KEY).send().await.unwrap().status()
    };
    assert_eq!(send().await, 200);
    fleet.clear.revoke();
    assert_eq!(send().await, 401);
    assert_eq!((send().await.as_u16(), fleet.token_requests()), (200, 2));
}
