//! Parsers for the values of flags that several subcommands have.

use std::{
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    time::Duration,
};

use jiff::{Span, SpanRelativeTo};

/// Reads `host:port`, or a bare port on loopback.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    if let Ok(port) = text.parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    // Where a name has both kinds of address, more clients can reach the IPv4 one.
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("not an address")
}

/// Reads a time such as `90s`, `15m` or `1d`, or a bare number of seconds.
pub fn duration_or_zero(text: &str) -> Result<Duration, &'static str> {
    let span = text.parse::<Span>().or_else(|_| format!("{text}s").parse());
    let time = span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    // The upper limit keeps a deadline within what a clock can hold.
    let time = time.ok().filter(|time| !time.is_negative() && time.as_secs() <= u32::MAX.into());
    time.map(|time| time.unsigned_abs()).ok_or("not a time")
}

/// The same, for a time limit.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    duration_or_zero(text).ok().filter(|time| !time.is_zero()).ok_or("not a time above zero")
}
