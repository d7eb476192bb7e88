pub mod access;
pub mod events;
pub mod log;
pub mod monitoring;
