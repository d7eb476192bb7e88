//! Accepts connections, and passes the requests on them to a [`Stack`](super::message::Stack).
//!
//! The [`Listener`] gives each connection a [`Slot`], and [`connection`] serves it. Everything that
//! needs the socket is here: TLS, the limits on a slow or silent program, and when to close.

mod activity;
mod connection;
mod listener;
mod outgoing;
mod slots;
mod small_reads;
mod socket;
mod tls;
mod upload;

pub use self::{listener::Listener, slots::Slot, tls::Certificate};
