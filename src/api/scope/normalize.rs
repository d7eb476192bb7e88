//! The spellings of a path that servers and proxies take for the same one.

/// Whether `path` starts with `prefix` in any letter case. `/gsp` is under `/gsp/` too.
pub(super) fn is_under(path: &[u8], prefix: &str) -> bool {
    let starts =
        path.get(..prefix.len()).is_some_and(|it| it.eq_ignore_ascii_case(prefix.as_bytes()));
    starts || prefix.strip_suffix('/').is_some_and(|it| path.eq_ignore_ascii_case(it.as_bytes()))
}

/// The byte after the first slash, if [`normalize`] surely leaves it there. It is a quick test: only
/// an empty first segment, a dot segment or an escape can move that byte.
#[inline(always)]
pub(super) fn fixed_initial(path: &str) -> Option<u8> {
    let initial = *path.as_bytes().get(1)?;
    (initial.is_ascii_alphanumeric() && !contains_either(path, *b".%")).then_some(initial)
}

#[inline(always)]
fn contains_either(path: &str, [first, second]: [u8; 2]) -> bool {
    memchr::memchr2(first, second, path.as_bytes()).is_some()
}

/// The path with needless escapes decoded, backslashes turned, `;parameters` dropped, and empty and
/// dot segments resolved. `None` if it has none of those, so that an ordinary path costs no allocation.
pub(super) fn normalize(path: &str) -> Option<Vec<u8>> {
    let bytes = path.as_bytes();
    let is_odd = |at: usize| match bytes[at] {
        b'%' => needless_escape(&bytes[at..]).is_some(),
        b'/' | b'.' => at > 0 && bytes[at - 1] == b'/',
        byte => matches!(byte, b';' | b'\\'),
    };
    let may_be_odd =
        contains_either(path, *b".%") || contains_either(path, *b";\\") || path.contains("//");
    if !may_be_odd || !(0..bytes.len()).any(is_odd) {
        return None;
    }
    let (mut decoded, mut rest) = (Vec::new(), bytes);
    while let Some(&first) = rest.first() {
        let (byte, len) = needless_escape(rest).map_or((first, 1), |byte| (byte, 3));
        decoded.push(byte);
        rest = &rest[len..];
    }
    let mut segments = Vec::new();
    for segment in decoded.split(|byte| b"/\\".contains(byte)) {
        match segment.split(|&byte| byte == b';').next().unwrap_or_default() {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    Some([&b"/"[..], &segments.join(&b'/')].concat())
}

/// The byte of an escape such as `%67` at the start of `text`, if it could have stood for itself.
fn needless_escape(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let byte = u8::try_from(digit(high)? * 16 + digit(low)?).ok()?;
    (byte.is_ascii_alphanumeric() || b"-._~/\\".contains(&byte)).then_some(byte)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::property;

    proptest! {
        #![proptest_config(property::config())]

        #[test]
        fn an_odd_spelling_is_noticed_wherever_it_stands(
            before in "(/[a-z]{1,9}){0,9}",
            odd in "/\\./|//|/x/\\.\\./|/;v=1/|%2[fF]|\\\\",
            after in "[a-z]{1,40}",
        ) {
            let plain = format!("{before}/{after}");
            prop_assert_eq!(normalize(&plain), None);
            prop_assert_eq!(normalize(&format!("/a{before}{odd}{after}")), Some(format!("/a{plain}").into()));
        }

        #[test]
        fn no_spelling_moves_a_fixed_initial(
            path in "/(a|g|/|;|\\\\){1,30}(/\\.\\.|/%2e%2e|/\\.|%67){0,9}(/[ag]{1,30})?",
        ) {
            if let (Some(initial), Some(normal)) = (fixed_initial(&path), normalize(&path)) {
                prop_assert_eq!(normal.get(1), Some(&initial));
            }
        }
    }
}
