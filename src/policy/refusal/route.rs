//! Which requests the 401 rule treats as calls of one route.

use http::Method;

use super::Established;

/// What a request calls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route<'a> {
    pub method: &'a Method,
    pub path: &'a [u8],
}

/// A hash of a route. A collision costs at most a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RouteId(pub u64);

/// What the record files a route's guesses under.
///
/// One path can work for one process and always refuse another, as when the two file for different
/// legal entities. Their guesses are kept apart, so that the second cannot discredit the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RouteKey {
    pub id: RouteId,
    /// The route had worked for the process that made the guess, and that process did not have to defer to
    /// an established one.
    pub has_worked: bool,
}

impl RouteKey {
    pub fn new(id: RouteId, has_worked: bool, established: Established) -> Self {
        Self { id, has_worked: has_worked && established != Established::AnotherReplica }
    }
}

impl RouteId {
    /// Stands for whichever route the app meant in a call to `report_refused`.
    pub const REPORTED: Self = Self(0);
    /// Stands for the route of a replica that could not replace the token, and asks another to.
    pub const ON_ANOTHER_REPLICA: Self = Self(1);
}

impl Route<'_> {
    /// The same for paths that differ only in their ids, such as `/status/17` and `/status/a9`. A
    /// segment with a digit is taken for an id, unless it is a version such as `v2`.
    pub fn id(self) -> RouteId {
        // FNV-1a, because ids are stored, and the standard hasher may change between Rust releases.
        let mut hash = 0xcbf2_9ce4_8422_2325_u64;
        let mut write = |bytes: &[u8]| {
            for &byte in bytes {
                hash = (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
            }
        };
        write(self.method.as_str().as_bytes());
        for segment in self.path.split(|&byte| byte == b'/') {
            let is_id = segment.iter().any(u8::is_ascii_digit) && !matches!(segment, [b'v', _]);
            write(if is_id { b"0" } else { segment });
            write(b"/");
        }
        RouteId(hash)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(line: &str) -> RouteId {
        let (method, path) = line.split_once(' ').unwrap();
        Route { method: &method.parse().unwrap(), path: path.as_bytes() }.id()
    }

    /// Ids are stored in the record, where a build that hashed differently would not find them.
    #[test]
    fn an_id_is_the_same_in_every_build() {
        assert_eq!(id("GET /status/17"), RouteId(0xbcb9_4dc6_64b8_2616));
    }

    #[test]
    fn only_ids_are_ignored() {
        let routes = [
            &["GET /status/17", "GET /status/a9", "GET /status/0c1f-77e2"][..],
            &["PUT /status/17"],
            &["GET /status/17/file", "GET /status/8/file"],
            &["GET /status/17/file/1", "GET /status/8/file/22"],
            &["GET /einv/v2/eInvoice/generate"],
            &["GET /einv/v3/eInvoice/generate"],
            &["GET /einv/v2/eInvoice/generatf"],
            &["GET /status/"],
            &["GET /"],
            &["GET "],
        ];
        let all =
            routes.iter().enumerate().flat_map(|(n, same)| same.iter().map(move |line| (n, line)));
        for (n, line) in all.clone() {
            for (m, other) in all.clone() {
                assert_eq!(id(line) == id(other), n == m, "{line}, {other}");
            }
        }
    }
}
