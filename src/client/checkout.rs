//! A connection on loan from the pool, first to a request and then to the response's body.

use std::{sync::Arc, time::Duration};

use http::Response;
use hyper::body::Incoming;

use super::{
    connection::Connection,
    pool::{self, Peer},
};

/// A connection that one request is using. Dropping this gives it back to the pool, or closes it.
pub(super) struct Checkout {
    pub peer: Arc<Peer>,
    pub connection: Option<Connection>,
    /// `None` until there is a response. hyper cannot reuse the connection of a cancelled request.
    idle_limit: Option<Duration>,
    /// Whether the server refused a request that has a body, and so may never read the rest.
    upload_refused: bool,
}

impl Checkout {
    pub fn new(peer: Arc<Peer>, connection: Option<Connection>) -> Self {
        Self { peer, connection, idle_limit: None, upload_refused: false }
    }

    /// Notes what the response says about using the connection again. `has_body` is the request's.
    pub fn answered(&mut self, response: &Response<Incoming>, has_body: bool) {
        self.idle_limit = Some(pool::idle_limit(response));
        self.upload_refused = has_body && response.status().as_u16() >= 400;
        // A small response has arrived whole by now, whether or not the caller ever reads it.
        if self.connection.as_ref().is_some_and(Connection::is_ready) {
            self.release();
        }
    }

    /// Ends this request's use of the connection.
    pub fn release(&mut self) {
        let Some(connection) = self.connection.take() else { return };
        match self.idle_limit {
            Some(limit) if connection.is_ready() || !self.upload_refused => {
                self.peer.put_back(connection, limit);
            }
            _ => connection.abort(),
        }
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        self.release();
    }
}
