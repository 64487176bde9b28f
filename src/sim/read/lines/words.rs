//! Finds where a word or a quoted string ends.

pub(super) fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

/// Where the next quote is that no backslash escapes.
pub(super) fn closing_quote(text: &[u8], mut from: usize) -> Option<usize> {
    loop {
        from += memchr::memchr2(b'"', b'\\', text.get(from..)?)?;
        if text[from] == b'"' {
            return Some(from);
        }
        from += 2;
    }
}

/// The first word or quoted string of `text`, and the rest.
pub(super) fn word(text: &[u8], is_list: bool) -> (&[u8], &[u8]) {
    if let Some(end) = text.starts_with(b"\"").then(|| closing_quote(text, 1)).flatten() {
        return (&text[1..end], &text[end + 1..]);
    }
    let mut end = 0;
    loop {
        end += text[end..].iter().take_while(|byte| !is_blank(byte)).count();
        match text.split_at(end) {
            ([.., b','], [b' ', ..]) if is_list => end += 1,
            (_, [b' ', b':', b' ', ..]) if is_list => end += 3,
            both => return both,
        }
    }
}
