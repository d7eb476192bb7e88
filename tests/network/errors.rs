//! What the ready client says when the network fails.

use std::io;

use clear_auth::{TokenManager, Transport, TransportBuilder};
use http::Request;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket},
};
use tower::BoxError;

use crate::{
    company::Company,
    support::process::{is_child, rerun},
};

/// A server that reads a request's head, writes `reply` and hangs up.
async fn answering(reply: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(stream.read_u8().await.unwrap());
            }
            stream.write_all(reply.as_bytes()).await.unwrap();
        }
    });
    address
}

/// A port that is ours, and refuses connections for as long as the socket is held.
fn closed_port() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

/// The manager's origin is never called, so no token is needed.
async fn failure(transport: TransportBuilder, url: &str) -> BoxError {
    let tokens = TokenManager::builder("http://127.0.0.1:1", "secret");
    let client = tokens.transport(transport.build().unwrap()).build().unwrap().client().unwrap();
    let request = Request::get(format!("{url}/file?signature=hunter2")).body(String::new());
    let error = match client.send(request.unwrap()).await {
        Ok(response) => response.into_body().bytes().await.unwrap_err(),
        Err(error) => error,
    };
    for error in
        std::iter::successors(Some(&*error as &dyn std::error::Error), |&cause| cause.source())
    {
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
    }
    error
}

#[track_caller]
fn assert_says(error: &impl ToString, parts: &[&str]) {
    let text = error.to_string();
    assert!(
        parts.iter().all(|part| text.contains(part)) && !text.contains("client error"),
        "{text}"
    );
}

#[tokio::test]
async fn a_failure_names_the_host_and_the_cause() {
    let direct = || Transport::builder().no_proxy();
    let (_held, closed) = closed_port();
    let error = failure(direct(), &format!("http://me:hunter2@{closed}")).await;
    assert_says(&error, &[&format!("could not connect to {closed}: "), "refused"]);
    assert_eq!(error.downcast_ref().map(io::Error::kind), Some(io::ErrorKind::ConnectionRefused));
    let hyper = error.source().unwrap().downcast_ref();
    assert!(hyper.is_some_and(hyper_util::client::legacy::Error::is_connect));
    assert!(clear_auth::Error::find(&*error).is_none());

    let silent = answering("").await;
    let error = failure(direct(), &format!("http://{silent}")).await;
    assert_says(&error, &[&format!("got no response from {silent}: "), "closed"]);

    let brief = answering("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf").await;
    let error = failure(direct(), &format!("http://{brief}")).await;
    assert_says(&error, &[&format!("lost the response from {brief}: "), "end of file"]);

    let company = Company::start().await;
    assert_says(
        &failure(direct(), &company.url).await,
        &["to localhost:", "UnknownIssuer", "CLEAR_CA_FILE"],
    );
}

#[tokio::test]
async fn a_failure_through_a_proxy_names_it_and_its_status() {
    let ((_held, closed), company) = (closed_port(), Company::start().await);
    let cases = [
        (answering("HTTP/1.1 403 No\r\ncontent-length: 2\r\n\r\nno").await, "403 Forbidden"),
        (answering("HTTP/1.0 502 Bad\r\n\r\n<html>").await, "502 Bad Gateway"),
        (answering("HTTP/1.1 407 Who\r\n\r\n").await, "407 Proxy Authentication Required"),
        (answering("").await, "closed"),
        (closed, "refused"),
    ];
    for (proxy, cause) in cases {
        let transport = Transport::builder().proxy(format!("http://me:hunter2@{proxy}"));
        let through = format!("through the proxy http://{proxy} (set by the proxy URL)");
        assert_says(&failure(transport, &company.url).await, &["to localhost:", &through, cause]);
    }
}

#[tokio::test]
async fn a_connection_that_never_opens_times_out() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let skip_ahead = async {
        let held = listener.accept().await;
        tokio::time::pause();
        held
    };
    let (error, _held) = tokio::join!(failure(Transport::builder().no_proxy(), &url), skip_ahead);
    assert_says(&error, &["could not connect to 127.0.0.1:"]);
    assert_eq!(error.downcast_ref().map(io::Error::kind), Some(io::ErrorKind::TimedOut));
}

#[tokio::test]
async fn the_variable_at_fault_is_named() {
    if is_child() {
        let tokens = TokenManager::from_env().unwrap();
        println!("{}", tokens.token().await.unwrap_err());
        println!("{}", failure(Transport::builder(), tokens.base_url()).await);
        return;
    }
    let (company, empty) = (Company::start().await, tempfile::NamedTempFile::new().unwrap());
    let proxy = company.proxy.replace("p%40ss", "hunter2");
    let cases = [
        (("https_proxy", &*proxy), "(set by https_proxy): it answered 407"),
        (("SSL_CERT_FILE", empty.path().to_str().unwrap()), "install the ca-certificates package"),
    ];
    for ((name, value), expected) in cases {
        let mut child = rerun("errors::the_variable_at_fault_is_named");
        child.env("CLEAR_BASE_URL", &company.url).env("CLEAR_CLIENT_SECRET", "secret");
        let output = child.env(name, value).output().await.unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert_eq!(text.matches(expected).count(), 2, "{output:?}");
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[test]
fn a_proxy_password_is_never_taken_for_its_host() {
    for password in ["hun@ter/2", "12/hunter", "12?hunter", "hun@ter#2"] {
        for scheme in ["http://", ""] {
            let proxy = format!("{scheme}me:{password}@localhost:1");
            let transport = Transport::builder().proxy(proxy).build().unwrap();
            let tokens = TokenManager::builder("https://localhost:1", "s").transport(transport);
            assert_says(&tokens.build().unwrap_err(), &["credentials percent-encoded"]);
        }
    }
}
