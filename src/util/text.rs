//! Decodes and trims text that people have saved or pasted.
//!
//! A secret saved by Notepad or PowerShell may be UTF-16 or start with a byte-order mark, and a value in
//! an env file may keep its quotes. Sending such a value as it is would only get it rejected by Clear.

const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];

/// Decodes UTF-8, or UTF-16 in either byte order. Bad bytes become U+FFFD.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let text = match bytes {
        // Everything read here starts with ASCII, so a zero byte in the first pair means UTF-16,
        // even without a byte-order mark.
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{FEFF}').to_owned()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.chunks(2).map(|pair| match *pair {
        [first, second] => unit([first, second]),
        _ => 0xFFFD,
    });
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}

/// Strips the padding and wrapping quotes around a value.
pub(crate) fn tidy(text: &str) -> &str {
    let mut text = trim(text);
    while let Some(inner) =
        QUOTES.iter().find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close))
    {
        text = trim(inner);
    }
    text
}

/// Also trims NUL, the DOS end-of-file mark, zero-width spaces and byte-order marks.
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\0' | '\u{1A}' | '\u{200B}' | '\u{FEFF}')
    })
}
