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
                let name = unusual_name(rest);
                rest = memchr::memchr(b'\n', rest).map_or(&[], |end| &rest[end + 1..]);
                if name.is_some() {
                    return name;
                }
            }
            None
        })
    }
}

/// The name that `line` begins with, if a colon follows it and it is not in Title-Case.
pub fn unusual_name(line: &[u8]) -> Option<&[u8]> {
    let (mut wrong_case, mut is_unusual) = (b'a', false);
    for (at, &byte) in line.iter().enumerate() {
        match byte {
            b':' => return is_unusual.then(|| &line[..at]),
            ..=b' ' => break,
            b'-' => wrong_case = b'a',
            _ => (is_unusual, wrong_case) = (is_unusual | (byte.wrapping_sub(wrong_case) < 26), b'A'),
        }
    }
    None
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
