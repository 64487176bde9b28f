//! Reads an origin's answers out of the bytes that it sends (RFC 9112). Pure.
//!
//! A connection is reused only if its last answer ended exactly where its framing said, so no client can be given bytes
//! that were meant for another.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version};
use httparse::{ParserConfig, Status};
use hyper::body::Frame;
use hyper::ext::ReasonPhrase;
use smallvec::SmallVec;

use crate::semantics::fields::letter_case::LetterCase;
use crate::semantics::fields::{ADDED_FIELDS, has_member, members};

/// What is wrong with an answer.
pub(super) type Malformed = &'static str;

/// They hold for a head, for trailers, and for the line before a chunk.
#[derive(Clone, Copy)]
pub(in crate::upstream) struct Limits {
    pub bytes: usize,
    pub fields: usize,
}

/// What comes next.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    Head,
    Body { left: u64 },
    BodyUntilClose,
    ChunkSize,
    Chunk { left: u64 },
    ChunkEnd,
    Trailers,
}

pub(super) struct Reader {
    limits: Limits,
    place: Place,
    /// Arrived, and not yet read.
    held: Bytes,
    /// No line has ended since `held` was last found too short, so parsing it again would be in vain.
    needs_line: bool,
    is_last: bool,
}

impl Reader {
    pub fn new(limits: Limits) -> Self {
        Self { limits, place: Place::Head, held: Bytes::new(), needs_line: false, is_last: false }
    }

    pub fn push(&mut self, arrived: Bytes) {
        self.needs_line = self.needs_line && !arrived.contains(&b'\n');
        self.held = if self.held.is_empty() { arrived } else { [&self.held[..], &arrived].concat().into() };
    }

    /// The next head, interim or final. `None` until all of it has arrived.
    pub fn head(&mut self, answers_head: bool) -> Result<Option<Response<LetterCase>>, Malformed> {
        let Some(mut head) = self.lines(parse_head)? else { return Ok(None) };
        let (status, version, headers) = (head.status(), head.version(), head.headers_mut());
        let is_coded = headers.contains_key(TRANSFER_ENCODING);
        if is_coded {
            headers.remove(CONTENT_LENGTH);
        }
        // §6.3
        self.place = match status.as_u16() {
            100..200 | 204 | 304 => Place::Head,
            _ if answers_head => Place::Head,
            _ if is_coded && version == Version::HTTP_10 => return Err("it is HTTP/1.0, and has Transfer-Encoding"),
            _ if is_coded && ends_in_chunked(headers) => Place::ChunkSize,
            _ => match stated_length(headers)? {
                Some(0) => Place::Head,
                Some(left) => Place::Body { left },
                None => Place::BodyUntilClose,
            },
        };
        // §9.3
        self.is_last |= self.place == Place::BodyUntilClose
            || status == StatusCode::SWITCHING_PROTOCOLS
            || has_member(headers, CONNECTION, "close")
            || (version == Version::HTTP_10 && !has_member(headers, CONNECTION, "keep-alive"));
        Ok(Some(head))
    }

    /// The next piece of the body. `None` if it has ended, or more must arrive.
    pub fn frame(&mut self) -> Result<Option<Frame<Bytes>>, Malformed> {
        while !self.held.is_empty() {
            match self.place {
                Place::Head => break,
                Place::BodyUntilClose => return Ok(Some(Frame::data(std::mem::take(&mut self.held)))),
                Place::Body { left } | Place::Chunk { left } => {
                    let data = self.held.split_to(left.min(self.held.len() as u64) as usize);
                    self.place = match (self.place, left - data.len() as u64) {
                        (Place::Body { .. }, 0) => Place::Head,
                        (Place::Body { .. }, left) => Place::Body { left },
                        (_, 0) => Place::ChunkEnd,
                        (_, left) => Place::Chunk { left },
                    };
                    return Ok(Some(Frame::data(data)));
                }
                Place::ChunkSize => match self.lines(parse_chunk_size)? {
                    Some(0) => self.place = Place::Trailers,
                    Some(left) => self.place = Place::Chunk { left },
                    None => break,
                },
                Place::ChunkEnd if self.held == "\r" => break,
                Place::ChunkEnd | Place::Trailers if self.held.starts_with(b"\r\n") => {
                    self.held.advance(2);
                    self.needs_line = false;
                    self.place = if self.place == Place::Trailers { Place::Head } else { Place::ChunkSize };
                }
                Place::ChunkEnd => return Err("a chunk is longer than it says"),
                Place::Trailers => {
                    let Some(trailers) = self.lines(parse_trailers)? else { break };
                    self.place = Place::Head;
                    return Ok(Some(Frame::trailers(trailers)));
                }
            }
        }
        Ok(None)
    }

    /// Takes the origin's close for the end of the body, if that is how it was to end.
    pub fn end_at_close(&mut self) -> bool {
        if self.place == Place::BodyUntilClose {
            self.place = Place::Head;
        }
        self.has_ended()
    }

    pub fn has_ended(&self) -> bool {
        self.place == Place::Head
    }

    pub fn remaining(&self) -> Option<u64> {
        match self.place {
            Place::Head => Some(0),
            Place::Body { left } => Some(left),
            _ => None,
        }
    }

    pub fn is_reusable(&self) -> bool {
        self.has_ended() && self.held.is_empty() && !self.is_last
    }

    /// What came after the last answer. It leaves no buffer behind.
    pub fn take_rest(&mut self) -> Bytes {
        std::mem::take(&mut self.held)
    }

    /// Reads what `parse` finds at the start of the input, once that is whole.
    fn lines<T>(&mut self, parse: fn(&Bytes, usize) -> Parsed<T>) -> Result<Option<T>, Malformed> {
        let is_in_vain = self.needs_line || self.held.is_empty();
        let parsed = if is_in_vain { None } else { parse(&self.held, self.limits.fields)? };
        if parsed.as_ref().map_or(self.held.len(), |&(length, _)| length) > self.limits.bytes {
            return Err("its head is too large");
        }
        self.needs_line = parsed.is_none() && !self.held.is_empty();
        Ok(parsed.map(|(length, found)| {
            self.held.advance(length);
            found
        }))
    }
}

/// How many bytes were read, and what they said. `None` if more are needed.
type Parsed<T> = Result<Option<(usize, T)>, Malformed>;

fn parse_head(input: &Bytes, most_fields: usize) -> Parsed<Response<LetterCase>> {
    let (mut on_stack, mut on_heap) = ([MaybeUninit::uninit(); 256], Vec::new());
    let room = on_stack.get_mut(..most_fields).unwrap_or_else(|| {
        on_heap.resize(most_fields, MaybeUninit::uninit());
        &mut on_heap
    });
    let mut parsed = httparse::Response::new(&mut []);
    // §5.1 and §5.2 have a proxy repair these in a response.
    let status = ParserConfig::default()
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .parse_response_with_uninit_headers(&mut parsed, input, room);
    let Status::Complete(length) = status.map_err(explain)? else { return Ok(None) };

    let mut head = Response::new(LetterCase(input.slice(..length)));
    *head.status_mut() = parsed.code.and_then(|code| code.try_into().ok()).ok_or("its status is not valid")?;
    *head.version_mut() = if parsed.version == Some(0) { Version::HTTP_10 } else { Version::HTTP_11 };
    *head.headers_mut() = fields(input, parsed.headers)?;
    if let Some(reason) = parsed.reason.filter(|&reason| Some(reason) != head.status().canonical_reason())
        && let Ok(reason) = ReasonPhrase::try_from(reason.as_bytes())
    {
        head.extensions_mut().insert(reason);
    }
    Ok(Some((length, head)))
}

fn parse_trailers(input: &Bytes, most_fields: usize) -> Parsed<HeaderMap> {
    match httparse::parse_headers(input, &mut vec![httparse::EMPTY_HEADER; most_fields]).map_err(explain)? {
        Status::Complete((length, parsed)) => Ok(Some((length, fields(input, parsed)?))),
        Status::Partial => Ok(None),
    }
}

/// §7.1
fn parse_chunk_size(input: &Bytes, _: usize) -> Parsed<u64> {
    const BAD: Malformed = "the size of a chunk is not valid";
    let (digits, rest) = input.split_at(input.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    let size = str::from_utf8(digits).ok().and_then(|digits| u64::from_str_radix(digits, 16).ok()).ok_or(BAD)?;
    let Some(end) = memchr::memchr(b'\n', rest) else { return Ok(None) };
    let extensions = rest[..end].strip_suffix(b"\r").filter(|text| !text.contains(&b'\r')).ok_or(BAD)?;
    match extensions.iter().find(|byte| !matches!(byte, b' ' | b'\t')) {
        None | Some(b';') => Ok(Some((digits.len() + end + 1, size))),
        Some(_) => Err(BAD),
    }
}

/// The values share `input`.
fn fields(input: &Bytes, parsed: &[httparse::Header<'_>]) -> Result<HeaderMap, Malformed> {
    let mut headers = HeaderMap::with_capacity(parsed.len() + ADDED_FIELDS);
    for field in parsed {
        let unfolded = || {
            let lines: SmallVec<[_; 4]> = field.value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
            HeaderValue::from_bytes(lines.join(&b' ').trim_ascii())
        };
        let value = HeaderValue::from_maybe_shared(input.slice_ref(field.value)).or_else(|_| unfolded());
        let (Ok(name), Ok(value)) = (HeaderName::from_bytes(field.name.as_bytes()), value) else {
            return Err("a field is not valid");
        };
        headers.append(name, value);
    }
    Ok(headers)
}

fn explain(error: httparse::Error) -> Malformed {
    match error {
        httparse::Error::Version => "it does not begin with HTTP/1.0 or HTTP/1.1",
        httparse::Error::Status => "its status is not valid",
        httparse::Error::TooManyHeaders => "it has too many fields",
        _ => "a field is not valid",
    }
}

fn ends_in_chunked(headers: &HeaderMap) -> bool {
    members(headers, TRANSFER_ENCODING).last().is_some_and(|coding| coding.eq_ignore_ascii_case(b"chunked"))
}

/// RFC 9110 §8.6: it may be repeated, but not contradicted.
fn stated_length(headers: &HeaderMap) -> Result<Option<u64>, Malformed> {
    let mut stated = None;
    for digits in headers.get_all(CONTENT_LENGTH).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b',')) {
        let digits = str::from_utf8(digits.trim_ascii()).ok().filter(|digits| !digits.starts_with('+'));
        let length = digits.and_then(|digits| digits.parse().ok()).filter(|&length| length <= i64::MAX as u64);
        if length.is_none() || stated.is_some_and(|earlier| Some(earlier) != length) {
            return Err("its Content-Length is not valid");
        }
        stated = length;
    }
    Ok(stated)
}
