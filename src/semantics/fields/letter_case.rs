//! How the sender spelled its field names. Case means nothing in HTTP (RFC 9110 §5.1), but some programs depend on it.

use bytes::Bytes;
use http::HeaderName;

/// Lines that each begin with a name and a colon, such as a head. A name that is not among them is in Title-Case.
#[derive(Clone, Debug, Default)]
pub struct LetterCase(pub Bytes);

impl LetterCase {
    /// The names that are not in Title-Case.
    pub fn unusual(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            while !rest.is_empty() {
                let name = name_in(rest);
                rest = memchr::memchr(b'\n', rest).map_or(&[], |end| &rest[end + 1..]);
                if name.is_some_and(|name| !is_title_case(name)) {
                    return name;
                }
            }
            None
        })
    }
}

/// The name that `line` begins with. `None` unless a colon follows it.
pub fn name_in(line: &[u8]) -> Option<&[u8]> {
    let end = line.iter().position(|&byte| byte == b':' || byte <= b' ')?;
    (line[end] == b':').then(|| &line[..end])
}

pub fn is_title_case(name: &[u8]) -> bool {
    let fits =
        |pair: &[u8]| if pair[0] == b'-' { !pair[1].is_ascii_lowercase() } else { !pair[1].is_ascii_uppercase() };
    !name.first().is_some_and(u8::is_ascii_lowercase) && name.windows(2).all(fits)
}

pub fn write_in_title_case(name: &HeaderName, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(name.as_ref());
    out[start..].split_mut(|&byte| byte == b'-').filter_map(<[u8]>::first_mut).for_each(u8::make_ascii_uppercase);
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
