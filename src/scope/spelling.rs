//! The spellings of a path that servers and proxies take for the same one.

/// Whether `path` starts with `prefix` in any letter case. `/gsp` is under `/gsp/` too.
pub(super) fn is_under(path: &[u8], prefix: &str) -> bool {
    let starts =
        path.get(..prefix.len()).is_some_and(|it| it.eq_ignore_ascii_case(prefix.as_bytes()));
    starts || prefix.strip_suffix('/').is_some_and(|it| path.eq_ignore_ascii_case(it.as_bytes()))
}

/// A quick test that is true of every path that [`normalize`] changes, and of few others.
#[inline]
pub(super) fn may_be_odd(path: &str) -> bool {
    // With a fixed length and no early exit, this compiles to a few vector instructions.
    #[inline(always)]
    fn test(window: &[u8; 17]) -> bool {
        (0..16).fold(false, |odd, n| odd | is_odd_pair(window[n], window[n + 1]))
    }
    let mut rest = path.as_bytes();
    let Some(last) = rest.last_chunk() else {
        return rest.windows(2).any(|pair| is_odd_pair(pair[0], pair[1]));
    };
    let mut odd = test(last);
    while let Some(window) = rest.first_chunk() {
        odd |= test(window);
        rest = &rest[16..];
    }
    odd
}

#[inline(always)]
fn is_odd_pair(first: u8, second: u8) -> bool {
    let empty_or_dot_segment = (first == b'/') & ((second == b'/') | (second == b'.'));
    empty_or_dot_segment | (second == b'%') | (second == b';') | (second == b'\\')
}

/// The path with needless escapes decoded, backslashes turned, `;parameters` dropped, and empty and
/// dot segments resolved. `None` if it has none of those, so that an ordinary path costs no allocation.
pub(super) fn normalize(path: &str) -> Option<Vec<u8>> {
    let bytes = path.as_bytes();
    let is_odd = |at: usize| match bytes[at] {
        b'%' => needless_escape(&bytes[at..]).is_some(),
        byte => at > 0 && is_odd_pair(bytes[at - 1], byte),
    };
    if !may_be_odd(path) || !(0..bytes.len()).any(is_odd) {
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
    }
}
