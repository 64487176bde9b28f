//! Follows the requests on an HTTP/1 connection, to find each head before hyper parses it. Pure.
//!
//! It judges nothing: hyper alone decides what is valid and how long a body is. Bytes are passed only up to the end of
//! a head, so hyper has framed the body before any of it is looked at. Nothing but a target is ever changed, and only
//! from a byte that hyper would refuse to its `%XX`, which cannot end a line or a word.

use std::mem::take;

use percent_encoding::percent_encode_byte;

use crate::semantics::fields::letter_case::{LetterCase, unusual_name};

/// What hyper made of the last head.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::server) enum BodyFraming {
    Length(u64),
    Chunked,
    Tunnel,
}

/// What to do with the start of the input.
#[derive(Debug, PartialEq)]
pub(super) enum Step {
    Pass(usize),
    /// Percent-encode one byte.
    Encode,
    /// It ends within a UTF-8 character.
    ReadMore,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Place {
    #[default]
    Start,
    Method,
    Path,
    Query,
    /// In the fields of a head, or of trailers. `blank` is whether the line is empty so far.
    Line {
        blank: bool,
        trailers: bool,
    },
    AfterHead,
    Body {
        left: u64,
        chunked: bool,
    },
    ChunkSize {
        size: u64,
        in_digits: bool,
    },
    /// No more is looked at.
    Opaque,
}

const CHUNK: Place = Place::ChunkSize { size: 0, in_digits: true };

#[derive(Default)]
pub(super) struct Framing {
    place: Place,
    /// What has passed of the latest head, unless its names are known to be in Title-Case.
    head: Vec<u8>,
}

impl Framing {
    pub fn opaque() -> Self {
        Self { place: Place::Opaque, head: Vec::new() }
    }

    pub fn is_between_requests(&self) -> bool {
        self.place == Place::Start
    }

    pub fn follow(&mut self, body_framing: BodyFraming) {
        self.place = match (self.place, body_framing) {
            (Place::AfterHead, BodyFraming::Length(0)) => Place::Start,
            (Place::AfterHead, BodyFraming::Length(left)) => Place::Body { left, chunked: false },
            (Place::AfterHead, BodyFraming::Chunked) => CHUNK,
            _ => Place::Opaque,
        };
    }

    /// `input` is not empty.
    pub fn step(&mut self, input: &[u8]) -> Step {
        let mut all_title_case = self.place == Place::Start;
        if self.place == Place::Start {
            // RFC 9112 §2.2: empty lines may precede a request.
            if let blank @ 1.. = input.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count() {
                return Step::Pass(blank);
            }
            self.place = Place::Method;
        }
        let is_in_head =
            matches!(self.place, Place::Method | Place::Path | Place::Query | Place::Line { trailers: false, .. });
        let step = self.advance(input, &mut all_title_case);
        if let (true, Step::Pass(length)) = (is_in_head, &step)
            && !(all_title_case && self.place == Place::AfterHead)
        {
            self.head.extend_from_slice(&input[..*length]);
        }
        step
    }

    /// Of a head that has just ended, unless Title-Case is known to be right.
    pub fn take_letter_case(&mut self) -> Option<LetterCase> {
        (self.place == Place::AfterHead && !self.head.is_empty()).then(|| LetterCase(take(&mut self.head).into()))
    }

    /// Goes as far as the end of a head or a body, or the first byte that cannot pass.
    fn advance(&mut self, input: &[u8], all_title_case: &mut bool) -> Step {
        let mut at = 0;
        while let rest @ [first, ..] = &input[at..] {
            let (length, place) = match self.place {
                Place::Start | Place::AfterHead if at > 0 => break,
                // hyper wants more of what we took for a whole head.
                Place::Start | Place::AfterHead | Place::Opaque => (rest.len(), Place::Opaque),
                Place::Method => match rest.iter().position(|&byte| byte == b' ') {
                    Some(space) => (space + 1, Place::Path),
                    None => (rest.len(), Place::Method),
                },
                place @ (Place::Path | Place::Query) => match in_target(rest, place) {
                    Ok(next) => next,
                    Err(step) if at == 0 => return step,
                    Err(_) => break,
                },
                Place::Line { blank: true, trailers } if *first == b'\n' => {
                    (1, if trailers { Place::Start } else { Place::AfterHead })
                }
                place @ Place::Line { blank: true, .. } if *first == b'\r' => (1, place),
                Place::Line { blank, trailers } => {
                    *all_title_case = *all_title_case && (!blank || unusual_name(rest).is_none());
                    let end = memchr::memchr(b'\n', rest);
                    (end.map_or(rest.len(), |end| end + 1), Place::Line { blank: end.is_some(), trailers })
                }
                Place::Body { left, chunked } => match left.checked_sub(rest.len() as u64) {
                    Some(left @ 1..) => (rest.len(), Place::Body { left, chunked }),
                    _ => (left as usize, if chunked { CHUNK } else { Place::Start }),
                },
                Place::ChunkSize { size, in_digits } => (1, in_chunk_size(*first, size, in_digits)),
            };
            (at, self.place) = (at + length, place);
        }
        Step::Pass(at)
    }
}

/// The length of the head that `input` begins with, and what hyper will be given for it. `None` if it is unfinished.
pub(in crate::server) fn first_head(input: &[u8]) -> Option<(usize, Vec<u8>)> {
    let (mut framing, mut head, mut at) = (Framing::default(), Vec::new(), 0);
    while framing.place != Place::AfterHead {
        let rest = input.get(at..).filter(|rest| !rest.is_empty())?;
        at += match framing.step(rest) {
            Step::Pass(length) => {
                head.extend(&rest[..length]);
                length
            }
            Step::Encode => {
                head.extend(percent_encode_byte(rest[0]).bytes());
                1
            }
            Step::ReadMore => return None,
        };
    }
    Some((at, head))
}

/// How much can pass, and where that leads. What `http::Uri` takes stays as it is, since it is part of a cache key.
fn in_target(input: &[u8], place: Place) -> Result<(usize, Place), Step> {
    let is_plain = |byte: &&u8| matches!(byte, b'#'..=b';' | b'=' | b'@'..=b'_' | b'a'..=b'~');
    match (input.iter().take_while(is_plain).count(), input[0], place) {
        (plain @ 1.., ..) => Ok((plain, place)),
        (_, b'<' | b'>', _) | (_, b'`', Place::Path) | (_, b'"', Place::Query) => Err(Step::Encode),
        (_, b'?', _) => Ok((1, Place::Query)),
        (_, ..=b' ', _) => Ok((0, Place::Line { blank: false, trailers: false })),
        (_, ..=0x7f, _) => Ok((1, place)),
        (_, lead, _) => match str::from_utf8(&input[..input.len().min(lead.leading_ones() as usize)]) {
            Ok(character) => Ok((character.len(), place)),
            Err(error) => Err(error.error_len().map_or(Step::ReadMore, |_| Step::Encode)),
        },
    }
}

fn in_chunk_size(byte: u8, size: u64, in_digits: bool) -> Place {
    match (byte, char::from(byte).to_digit(16).filter(|_| in_digits)) {
        (b'\n', _) if size == 0 => Place::Line { blank: true, trailers: true },
        (b'\n', _) => Place::Body { left: size.saturating_add(2), chunked: true },
        (_, Some(digit)) => Place::ChunkSize { size: size.saturating_mul(16).saturating_add(digit.into()), in_digits },
        (_, None) => Place::ChunkSize { size, in_digits: false },
    }
}

/// What hyper is given of `input` that arrives `piece` bytes at a time, if it frames the bodies so.
#[cfg(any(test, fuzzing))]
fn passed(input: &[u8], piece: usize, framings: &[BodyFraming]) -> Vec<u8> {
    let (mut framing, mut framings) = (Framing::default(), framings.iter().cycle());
    let (mut held, mut output) = (Vec::new(), Vec::new());
    for piece in input.chunks(piece) {
        held.extend(piece);
        while !held.is_empty() {
            match framing.step(&held) {
                Step::Pass(length) => output.extend(held.drain(..length)),
                Step::Encode => output.extend(format!("%{:02X}", held.remove(0)).bytes()),
                Step::ReadMore => break,
            }
            if framing.place == Place::AfterHead {
                framing.follow(*framings.next().unwrap());
            }
        }
    }
    output
}

/// The first byte picks how the bodies are framed, and in what pieces the rest arrives.
#[cfg(fuzzing)]
pub(crate) fn exercise(data: &[u8]) {
    let Some((&choice, input)) = data.split_first() else { return };
    let mut framings = [BodyFraming::Length(0), BodyFraming::Chunked, BodyFraming::Length(5), BodyFraming::Tunnel];
    framings.rotate_left(usize::from(choice % 4));
    // It ends any character that is still being waited for.
    let input = [input, b"    "].concat();
    let whole = passed(&input, input.len(), &framings);
    assert_eq!(passed(&input, usize::from(choice / 4) + 1, &framings), whole);
    let separators = |bytes: &[u8]| bytes.iter().copied().filter(|&byte| byte <= b' ').collect::<Vec<_>>();
    assert_eq!(separators(&whole), separators(&input), "no line or word may be added or lost");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_targets_change_however_the_bytes_arrive() {
        let requests = |target: &[u8]| {
            let line = [b"PUT ", target, b" HTTP/1.1\r\n"].concat();
            let decoy = b"\r\n\r\nGET /<\xe9> \r\n\r\n";
            let sized = [&line[..], b"A: <\xe9>\n\n", decoy, b"\r\n"].concat();
            let chunked = [&line[..], b"\r\n011 ;a=f\r\n", decoy, b"\r\n0\r\nB: < >\r\n\r\n"].concat();
            [&sized[..], &chunked, &line, b"\r\n", decoy].concat()
        };
        let sent = requests(b"/\"`<\xc3\xa9\xe9?\"`>\xf0\x9f\x98\x80\xff\xe2\x82");
        let expected = requests("/\"%60%3Cé%E9?%22`%3E😀%FF%E2%82".as_bytes());
        for piece in 1..=sent.len() {
            let output = passed(&sent, piece, &[BodyFraming::Length(17), BodyFraming::Chunked, BodyFraming::Tunnel]);
            assert_eq!(output.escape_ascii().to_string(), expected.escape_ascii().to_string(), "{piece}");
        }
    }

    #[test]
    fn a_visible_byte_is_encoded_just_if_it_would_be_refused() {
        for (start, byte) in ["/", "/?"].into_iter().flat_map(|start| (b'!'..=0xff).map(move |byte| (start, byte))) {
            let target = [start.as_bytes(), &[byte]].concat();
            let output = passed(&[b"GET ", &target[..], b" "].concat(), 99, &[]);
            let output = output[4..].trim_ascii_end();
            assert_eq!(output == target, byte == 0x7f || http::Uri::try_from(&target[..]).is_ok(), "{byte}");
            assert_eq!(http::Uri::try_from(output).is_ok(), byte != 0x7f, "{byte}");
        }
    }

    #[test]
    fn a_head_is_found_only_once_it_is_whole() {
        let input = b"\r\nGET /<\xc3\xa9 HTTP/1.1\r\nhost: a\r\n\r\nGET /next";
        let length = input.len() - "GET /next".len();
        for cut in 0..=input.len() {
            let whole = (length, "\r\nGET /%3Cé HTTP/1.1\r\nhost: a\r\n\r\n".into());
            assert_eq!(first_head(&input[..cut]), (cut >= length).then_some(whole), "{cut}");
        }
    }

    #[test]
    fn unusual_spellings_are_found_however_the_head_arrives() {
        let unusual = |fields: &str, piece: usize| {
            let (mut framing, head) = (Framing::default(), format!("GET /a:b HTTP/1.1\r\n{fields}\r\n"));
            head.as_bytes().chunks(piece).for_each(|piece| assert_eq!(framing.step(piece), Step::Pass(piece.len())));
            framing.take_letter_case().map(|case| case.unusual().collect::<Vec<_>>().join(&b' '))
        };
        assert_eq!(unusual("X-B3-Id: aB\r\n", 99), None);
        for piece in 1..99 {
            assert_eq!(unusual("ETag: 1\r\nHost: a\r\nx-id: 1\r\n", piece).unwrap(), b"ETag x-id");
        }
    }
}
