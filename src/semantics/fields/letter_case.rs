//! How the sender spelled its field names. Case means nothing in HTTP (RFC 9110 §5.1), but some programs depend on it.

use bytes::Bytes;

/// Lines that each begin with a name and a colon, such as a head. A name that is not among them is in Title-Case.
#[derive(Clone, Debug, Default)]
pub struct LetterCase(pub Bytes);

impl LetterCase {
    /// The names that are not in Title-Case.
    pub fn unusual(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(0).chain(memchr::memchr_iter(b'\n', &self.0).map(|end| end + 1));
        starts.filter_map(|start| name_in(&self.0[start..])).filter(|name| !is_title_case(name))
    }
}

/// The name that `line` begins with. `None` unless a colon follows it.
pub fn name_in(line: &[u8]) -> Option<&[u8]> {
    let end = line.iter().position(|&byte| byte == b':' || byte <= b' ')?;
    (line[end] == b':').then(|| &line[..end])
}

pub fn is_title_case(name: &[u8]) -> bool {
    name.iter().copied().eq(title_case(name))
}

pub fn title_case(name: &[u8]) -> impl ExactSizeIterator<Item = u8> {
    name.iter().enumerate().map(|(at, byte)| match at == 0 || name[at - 1] == b'-' {
        true => byte.to_ascii_uppercase(),
        false => byte.to_ascii_lowercase(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_are_not_in_title_case_are_unusual() {
        let head = "HTTP/1.1 200 so: fine\r\nETag: 1\r\nX-B3-Id: a:B\r\n folded: x\r\nx-low:\nX-id: 1\r\n\r\n";
        assert!(LetterCase(head.into()).unusual().eq([&b"ETag"[..], b"x-low", b"X-id"]));
    }
}
