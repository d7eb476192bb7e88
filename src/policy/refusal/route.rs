//! Which requests count as calls of one route.

use std::hash::{DefaultHasher, Hash, Hasher};

use http::Method;

/// What a request calls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route<'a> {
    pub method: &'a Method,
    pub path: &'a [u8],
}

/// A hash of a route. A collision costs at most a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RouteId(pub(super) u64);

impl Route<'_> {
    /// The same for paths that differ only in their ids, such as `/status/17` and `/status/a9`.
    pub fn id(self) -> RouteId {
        let mut hasher = DefaultHasher::new();
        self.method.hash(&mut hasher);
        for segment in self.path.split(|&byte| byte == b'/') {
            let is_id = segment.iter().any(u8::is_ascii_digit) && !matches!(segment, [b'v', _]);
            hasher.write(if is_id { b"0" } else { segment });
            hasher.write_u8(b'/');
        }
        RouteId(hasher.finish())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(line: &str) -> RouteId {
        let (method, path) = line.split_once(' ').unwrap();
        Route { method: &method.parse().unwrap(), path: path.as_bytes() }.id()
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
            routes.iter().enumerate().flat_map(|(n, same)| same.iter().map(move |it| (n, it)));
        for (n, line) in all.clone() {
            for (m, other) in all.clone() {
                assert_eq!(id(line) == id(other), n == m, "{line}, {other}");
            }
        }
    }
}
