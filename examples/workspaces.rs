//! One client for many customers, each with a secret of its own.
//!
//! The `CLEAR_` variables describe one workspace, so against the real service there is just that.

mod common;

use clear_auth::{
    ClearAuthMiddleware, TokenManager, Transport, redirect,
    testing::{FakeClear, Fault},
};
use tower::BoxError;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let mut client = reqwest::Client::builder().redirect(redirect::reqwest());
    let (mut customers, mut fakes) = (Vec::new(), Vec::new());
    if let Some(healthy) = common::fake_unless_configured().await? {
        let locked_out = FakeClear::start().await?;
        locked_out.set_fault(Some(Fault::IpNotAllowed));
        // Managers can share one transport, and one store in the same way.
        let transport = Transport::new()?;
        for (name, clear) in [("locked-out", locked_out), ("healthy", healthy)] {
            let builder = TokenManager::builder(clear.url(), clear.secret());
            customers.push(builder.name(name).transport(transport.clone()).build()?);
            fakes.push(clear);
        }
        client = client.no_proxy();
    } else {
        customers.push(TokenManager::from_env()?);
    }

    // With Tower, use `ClearAuthLayer::per_request()` and `Request::builder().extension(tokens)`.
    let client = reqwest_middleware::ClientBuilder::new(client.build()?)
        .with(ClearAuthMiddleware::per_request())
        .build();
    for tokens in customers {
        let name = tokens.status().name().to_owned();
        let request = client.get(tokens.url("/integration/v1/config/get"));
        match request.with_extension(tokens).send().await {
            Ok(response) => println!("{name}: {}", response.status()),
            Err(error) => println!("{name}: {error}"),
        }
    }
    Ok(())
}
