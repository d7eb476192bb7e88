//! Why a command failed: a message and an exit code. Scripts depend on the codes, so they never
//! change.

use std::{io, net::SocketAddr};

use clear_auth::{Error, ErrorKind};

use crate::advice;

#[derive(Clone)]
pub struct Failure {
    pub code: u8,
    /// Empty if the failure has been reported already.
    pub message: String,
}

impl Failure {
    pub fn usage(message: impl Into<String>) -> Self {
        Self { code: 2, message: message.into() }
    }

    pub fn other(message: impl Into<String>) -> Self {
        Self { code: 1, message: message.into() }
    }

    pub fn cannot_listen(address: SocketAddr, error: &io::Error) -> Self {
        Self::other(format!("cannot listen on {address}: {error}"))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Config => 2,
            ErrorKind::SecretMissing | ErrorKind::SecretRejected | ErrorKind::IpNotAllowed => 3,
            ErrorKind::Quota => 4,
            ErrorKind::Store => 5,
            _ => 1,
        };
        Self { code, message: advice::reword(&error.to_string()).into_owned() }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::other(error.to_string())
    }
}
