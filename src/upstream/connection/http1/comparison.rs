//! Holds our reading of an answer to hyper's reading of the same bytes, for the property tests and the fuzzer.

use bytes::Bytes;
use http::{HeaderMap, Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::answer::{Limits, Reader};

const LIMITS: Limits = Limits { bytes: 1 << 13, fields: 20 };

/// A whole answer: its status, fields, body and trailers.
type Reading = (StatusCode, HeaderMap, Vec<u8>, Option<HeaderMap>);

/// `input` arrives `piece` bytes at a time, and then the connection closes.
fn ours(input: &[u8], piece: usize) -> Option<Reading> {
    let (mut reader, mut pieces) = (Reader::new(LIMITS), input.chunks(piece).map(Bytes::copy_from_slice));
    let head = loop {
        match reader.head(false).ok()? {
            Some(head) if head.status().is_informational() && head.status() != 101 => {}
            Some(head) => break head.into_parts().0,
            None => reader.push(pieces.next()?),
        }
    };
    let (mut body, mut trailers) = (Vec::new(), None);
    while !reader.has_ended() {
        match reader.frame().ok()?.map(|frame| frame.into_data()) {
            Some(Ok(data)) => body.extend(data),
            Some(Err(frame)) => trailers = frame.into_trailers().ok(),
            None if let Some(piece) = pieces.next() => reader.push(piece),
            None => reader.end_at_close().then_some(())?,
        }
    }
    Some((head.status, head.headers, body, trailers))
}

fn hypers(input: &[u8]) -> Option<Reading> {
    let (near, mut far) = tokio::io::duplex(1 << 20);
    let origin = async {
        far.read_u8().await.ok()?;
        far.write_all(input).await.ok()?;
        far.shutdown().await.ok()
    };
    let client = async {
        let mut builder = hyper::client::conn::http1::Builder::new();
        builder.max_headers(LIMITS.fields).max_header_size(LIMITS.bytes);
        builder.allow_spaces_after_header_name_in_responses(true).allow_obsolete_multiline_headers_in_responses(true);
        let (mut sender, connection) = builder.handshake(TokioIo::new(near)).await.ok()?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(Request::new(Empty::<Bytes>::new())).await.ok()?.into_parts();
        let body = body.collect().await.ok()?;
        let trailers = body.trailers().cloned();
        Some((head.status, head.headers, body.to_bytes().into(), trailers))
    };
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async { tokio::join!(origin, client).1 })
}

/// However `input` is cut up it reads the same, and if hyper can read it too, the two find the same body.
pub(crate) fn exercise(input: &[u8]) {
    let whole = ours(input, input.len().max(1));
    assert_eq!(ours(input, input.len() % 7 + 1), whole);
    if let Some(((status, _, body, _), theirs)) = whole.zip(hypers(input)) {
        assert_eq!((status, body), (theirs.0, theirs.2));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::testing::seeded;

    fn answers() -> impl Strategy<Value = String> {
        let start =
            "(HTTP/1\\.1 10[03] Go on\r\n(Link: a\r\n)?\r\n)?HTTP/1\\.[011] (200|200|204|304|404|999)( [A-Za-z]{0,3})?";
        let fields = "(\r?\n[Xx]-[ab] ?: {0,2}[a-z,]{1,4}( ?\r\n[ \t][a-z]{1,2})? ?){0,4}\r\n";
        let framing =
            "(Content-Length: (0|3|3|3, 3|3,4|-3|\\+3|9{20})\r\n){0,2}(Transfer-Encoding: (gzip, )?[Cc]hunked\r\n)?";
        let chunks =
            "\r\n(0{0,2}(2 ?(;a=b)?\r\n[a\r\n]{2}|[aA]\r\n[0-9]{10})\r\n){0,3}(0\r\n(Sum: [0-9]\r\n){0,2}(\r\n)?)?";
        (start, fields, framing, chunks)
            .prop_map(|(start, fields, framing, chunks)| start + &fields + &framing + &chunks)
    }

    proptest! {
        #![proptest_config(seeded(600))]

        #[test]
        fn an_answer_reads_as_it_does_to_hyper(answer in answers(), piece in 1..40_usize) {
            prop_assert_eq!(ours(answer.as_bytes(), piece), hypers(answer.as_bytes()));
        }

        #[test]
        fn a_damaged_answer_is_refused_or_has_the_body_that_hyper_finds(
            answer in answers(),
            at in any::<prop::sample::Index>(),
            damage in "[\r\n :;0a\0é]{0,2}",
        ) {
            let (mut input, at) = (answer.clone().into_bytes(), at.index(answer.len()));
            input.splice(at..=at, damage.bytes());
            exercise(&input);
        }
    }

    #[test]
    fn a_connection_is_reused_only_after_an_answer_that_ends_where_it_says_and_allows_it() {
        let is_reusable = |input: &'static str| {
            let mut reader = Reader::new(LIMITS);
            reader.push(input.into());
            reader.head(false).unwrap().unwrap();
            while reader.frame().unwrap().is_some() {}
            reader.is_reusable()
        };
        assert!(is_reusable("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\na"));
        assert!(is_reusable("HTTP/1.0 304 Same\r\nConnection: Keep-Alive\r\nContent-Length: 9\r\n\r\n"));
        for input in [
            "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\naHTTP/1.1 200 OK\r\n\r\n",
            "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\na",
            "HTTP/1.1 204 None\r\nConnection: keep-alive, close\r\n\r\n",
            "HTTP/1.0 204 None\r\n\r\n",
            "HTTP/1.1 200 OK\r\n\r\n",
        ] {
            assert!(!is_reusable(input), "{input}");
        }
    }

    #[test]
    fn a_line_that_never_ends_is_refused_at_the_limit() {
        let chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
        for start in ["HTTP/1.1 200 OK\r\nA: ".into(), format!("{chunked}1;"), format!("{chunked}0\r\nA: ")] {
            let mut reader = Reader::new(LIMITS);
            reader.push((start + &"a".repeat(LIMITS.bytes)).into());
            assert!(reader.head(false).and_then(|_| reader.frame()).is_err());
        }
    }
}
