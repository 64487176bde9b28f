//! The fields that vouch for a body's bytes or choose among them, in HTTP (RFC 9530) and at object stores.

use http::{HeaderMap, HeaderName};

/// Whether a client compares it with the bytes of the message that it comes in, be that a range or the whole.
fn is_of_the_content(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content-digest" | "content-md5" | "x-goog-hash" | "x-ms-content-crc64")
        || name.as_str().starts_with("x-amz-checksum-")
}

/// Whether it would be wrong for the same content in another coding.
pub fn is_checksum(name: &HeaderName) -> bool {
    is_of_the_content(name)
        || matches!(name.as_str(), "repr-digest" | "digest" | "x-ms-blob-content-md5" | "x-bz-content-sha1")
        || name.as_str().ends_with("-hash-crc64ecma")
}

/// For a head that is to go with more or fewer bytes than it came with. Checksums that are always of the whole stay.
pub fn remove_those_of_the_content(response: &mut HeaderMap) {
    while let Some(name) = response.keys().find(|name| is_of_the_content(name)).cloned() {
        response.remove(name);
    }
}

/// Whether a request's field changes which bytes are sent, or asks for their checksum, with no `Vary` to say so.
pub fn selects_bytes(name: &HeaderName) -> bool {
    name.as_str().strip_prefix("x-ms-").is_some_and(|rest| rest.starts_with("range") || rest == "structured-body")
}
