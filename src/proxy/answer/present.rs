//! Turns a whole response into the answer that one request asked for: all of it, a range, a 304.

use http::header::{AGE, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, EXPIRES};
use http::{HeaderMap, Method, Response, StatusCode, Version};
use hyper::body::Body as _;

use super::body::Body;
use super::multipart::Multipart;
use super::{Outlined, Reason, Report, Served, case_map};
use crate::proxy::request::Ask;
use crate::semantics::NotStored;
use crate::semantics::caching::conditional;
use crate::semantics::fields::checksums;
use crate::semantics::fields::range::{self, Selection};
use crate::store::{Object, Reader};
use crate::support::clock::Timestamp;
use crate::support::failure::Failure;
use crate::telemetry::Outcome;
use crate::upstream::Answer;

/// A complete response whose body can be read from the store.
pub(in crate::proxy) struct FullResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub reader: Reader,
    pub outline: Option<Box<Outlined>>,
}

impl FullResponse {
    /// `headers` are those to send. `None` if the body can no longer be read.
    pub fn of(object: &Object, headers: HeaderMap) -> Option<Self> {
        let outlined = || Box::new(Outlined { description: object.description.clone(), run: None });
        let outline = object.is_outline().then(outlined);
        Some(Self { status: object.description.status, headers, reader: object.read()?, outline })
    }

    pub fn serve(mut self, ask: &Ask, report: Report) -> Served {
        let outline = self.outline.take();
        let origin_sent_part = outline.is_some() || report.origin_status == Some(StatusCode::PARTIAL_CONTENT);
        Served { response: self.answer(ask, origin_sent_part), report, tunnel: None, outline }
    }

    fn answer(self, ask: &Ask, origin_sent_part: bool) -> Response<Body> {
        let Self { mut status, mut headers, mut reader, .. } = self;
        if ask.has_copy_of(status, &headers) {
            return not_modified(headers);
        }
        let length = reader.remaining();
        let ranged = status == StatusCode::OK
            && ask.is_ranged()
            && conditional::allows_range(&ask.headers, &headers)
            // It may expect the same content in another coding, whose bytes are not these.
            && conditional::is_expected(&ask.headers, headers.get(ETAG).map(|tag| tag.as_bytes()))
            && (origin_sent_part || conditional::has_ranges(&ask.headers, &headers));
        let body = match length.filter(|_| ranged).map(|length| (range::select(&ask.headers, length), length)) {
            None | Some((Selection::Whole, _)) => Body::Stored(reader),
            Some((Selection::Unsatisfiable, length)) => {
                status = StatusCode::RANGE_NOT_SATISFIABLE;
                conditional::trim_for_not_modified(&mut headers);
                // A cache further on must not keep this in the object's place.
                headers.remove(CACHE_CONTROL);
                headers.remove(EXPIRES);
                checksums::remove_those_of_the_content(&mut headers);
                headers.insert(CONTENT_RANGE, range::unsatisfied_range(length));
                Body::EMPTY
            }
            Some((Selection::Parts(parts), length)) => {
                status = StatusCode::PARTIAL_CONTENT;
                if parts[0] != (0..length) {
                    checksums::remove_those_of_the_content(&mut headers);
                }
                if let [part] = &parts[..] {
                    headers.insert(CONTENT_RANGE, range::content_range(part, length));
                    reader.seek(part.clone());
                    Body::Stored(reader)
                } else {
                    let (multipart, media_type) = Multipart::new(reader, parts, length, headers.get(CONTENT_TYPE));
                    headers.insert(CONTENT_TYPE, media_type);
                    Body::Parts(Box::new(multipart))
                }
            }
        };
        // hyper states the length of a body that it sends.
        match body.size_hint().exact().filter(|_| status != StatusCode::NO_CONTENT) {
            Some(length) if length == 0 || ask.method == Method::HEAD => headers.insert(CONTENT_LENGTH, length.into()),
            _ => headers.remove(CONTENT_LENGTH),
        };
        response(status, headers, if ask.method == Method::HEAD { Body::EMPTY } else { body })
    }
}

/// A fresh answer, or a stale one that the client said it would take. `headers` is an empty map to build in.
pub(in crate::proxy) fn hit(ask: &Ask, object: &Object, now: Timestamp, headers: HeaderMap) -> Served {
    let report = match object.freshness().ttl(ask.arrived) {
        1.. => Report::new(Outcome::Hit, None),
        _ if object.freshness().is_current_for(&ask.demands) => Report::new(Outcome::Hit, Some(Reason::Checked)),
        _ => Report::new(Outcome::Stale, None),
    };
    let report = Report { ttl: Some(object.freshness().ttl(now)), ..report };
    from_store(ask, object, now, headers, report).unwrap_or_else(|| Served::failure(&Failure::unreadable()))
}

/// `None` if the body can no longer be read.
pub(in crate::proxy) fn from_store(
    ask: &Ask,
    object: &Object,
    now: Timestamp,
    mut headers: HeaderMap,
    report: Report,
) -> Option<Served> {
    object.write_headers(&mut headers);
    headers.insert(AGE, object.freshness().age(now).into());
    let whole = FullResponse::of(object, headers)?.in_coding_for(ask, object.description.coding, &object.copies);
    Some(whole.serve(ask, Report { size: object.length(), cost: Some(object.fetch_time()), ..report }))
}

/// Streams an answer to the one client that asked, at that client's pace. `saw_conditions` says that the origin has
/// seen the client's own, so that its answer stands.
pub(in crate::proxy) fn relay(ask: &Ask, answer: Box<Answer>, why: NotStored, saw_conditions: bool) -> Served {
    let Answer { mut head, letter_case, body, .. } = *answer;
    let would_keep = matches!(why, NotStored::TooLarge | NotStored::NoRoom | NotStored::NotAdmitted)
        && head.status == StatusCode::OK;
    let mut report = Report::new(Outcome::Pass, Some(Reason::NotStored(why)));
    (report.size, report.cost) = (body.size_hint().exact().filter(|_| would_keep), Some(body.took()));
    let response = if !saw_conditions && ask.has_copy_of(head.status, &head.headers) {
        report.origin_status = Some(head.status);
        not_modified(head.headers)
    } else {
        // hyper would write an origin's HTTP/1.0 out as ours, and stop chunking.
        head.version = Version::HTTP_11;
        if ask.version != Version::HTTP_2
            && let Some(case_map) = case_map::of(&letter_case)
        {
            head.extensions.extend(case_map);
        }
        Response::from_parts(head, Body::Relayed(Box::new(body)))
    };
    Served { response, report, tunnel: None, outline: None }
}

fn not_modified(mut headers: HeaderMap) -> Response<Body> {
    conditional::trim_for_not_modified(&mut headers);
    response(StatusCode::NOT_MODIFIED, headers, Body::EMPTY)
}

pub(in crate::proxy) fn response(status: StatusCode, headers: HeaderMap, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}
