//! The workspaces that the gateway serves.
//!
//! The [`KeyTable`] leads from a program's key to a [`Workspace`], whose [`Session`] holds the token
//! manager and the client for Clear.

mod health;
mod key_rights;
mod open_sessions;
mod session;
mod shares;
mod stored_status;
mod table;
mod token_path;
mod workspace;

pub use self::{
    health::Health,
    key_rights::KeyRights,
    open_sessions::OpenSessions,
    session::{Account, REPLAY_LIMIT, Session},
    shares::{Share, Shares},
    stored_status::Freshness,
    table::{Access, Caller, KeyTable, SharedTable},
    workspace::{Generation, Workspace},
};
