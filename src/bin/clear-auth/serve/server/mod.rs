pub mod connection;
pub mod listener;
mod tls;

pub use self::tls::Certificate;
