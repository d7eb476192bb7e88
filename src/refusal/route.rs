//! Which requests count as calls of one route.

/// What a request calls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route<'a> {
    pub method: &'a [u8],
    pub path: &'a [u8],
}

/// A hash of a route. Collisions cost at most a token, so it only needs to be quick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RouteId(pub(super) u64);

impl Route<'_> {
    /// The same for paths that differ only in their ids, such as `/status/17` and `/status/a9`.
    pub fn id(self) -> RouteId {
        let mut hash = self.method_hash();
        let mut rest = self.path;
        while let Some((before, after)) = split_at_id(rest) {
            (hash, rest) = (absorb(hash, before), after);
        }
        RouteId(absorb(hash, rest))
    }

    /// Equals [`id`](Self::id) if the path holds no id, and takes a fraction of its time.
    #[inline(always)]
    pub(super) fn literal_id(self) -> RouteId {
        RouteId(absorb(self.method_hash(), self.path))
    }

    /// The length and first letter tell the standard methods apart.
    #[inline(always)]
    fn method_hash(self) -> u64 {
        (self.method.len() as u64) << 8 | u64::from(self.method.first().copied().unwrap_or(0))
    }
}

/// What stands before and after the first id: a segment with a digit, unless it is like `v2`.
fn split_at_id(path: &[u8]) -> Option<(&[u8], &[u8])> {
    let is_slash = |byte: &u8| *byte == b'/';
    let mut end = 0;
    loop {
        let digit = end + path[end..].iter().position(u8::is_ascii_digit)?;
        let start = path[..digit].iter().rposition(is_slash).map_or(0, |slash| slash + 1);
        end = path[digit..].iter().position(is_slash).map_or(path.len(), |it| digit + it);
        if !matches!(path[start..end], [b'v', _]) {
            return Some((&path[..start], &path[end..]));
        }
    }
}

#[inline(always)]
fn absorb(hash: u64, bytes: &[u8]) -> u64 {
    let mix =
        |hash: u64, word: u64| (hash.rotate_left(26) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let (mut hash, mut rest) = (hash ^ (bytes.len() as u64) << 32, bytes);
    while let Some((word, after @ [_, ..])) = rest.split_first_chunk() {
        (hash, rest) = (mix(hash, u64::from_le_bytes(*word)), after);
    }
    // The last word may overlap the one before, which spares a loop over the odd bytes.
    let last = match bytes.last_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    mix(hash, last)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(line: &str) -> Route<'_> {
        let (method, path) = line.split_once(' ').unwrap();
        Route { method: method.as_bytes(), path: path.as_bytes() }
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
                assert_eq!(route(line).id() == route(other).id(), n == m, "{line}, {other}");
            }
        }
        let plain = route("PUT /einv/v2/eInvoice/generate");
        assert_eq!(plain.literal_id(), plain.id());
    }
}
