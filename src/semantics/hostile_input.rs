//! Feeds arbitrary values to every parser in this module, for the property tests and the fuzzer.

use http::{HeaderMap, StatusCode};

use super::caching::storable::{CookieRule, Exchange, Rules};
use super::caching::{conditional, recoding, storable, update};
use super::fields::range::Selection;
use super::fields::{date, pattern, range};
use super::target::Url;
use super::*;
use crate::support::clock::Timestamp;

pub(crate) const NAMES: &str = "accept accept-encoding accept-language age authorization cache-control cache-status \
    cdn-cache-control connection content-encoding content-language content-length content-range content-type cookie \
    date docker-content-digest etag expires retry-after www-authenticate \
    if-modified-since if-none-match if-range last-modified location pragma range set-cookie surrogate-control \
    transfer-encoding upgrade vary";

pub(crate) fn exercise_fields(mut request: HeaderMap, mut response: HeaderMap, surrogate: bool, length: u64) {
    let now = Timestamp::from_seconds(1_800_000_000);
    let (demands, status) = (Demands::of(&request), StatusCode::OK);
    let timing = Timing::at(now);
    let exchange = Exchange { request: &request, demands: &demands, status, response: &response, timing };
    let rules = Rules {
        surrogate,
        cookies: CookieRule::Auto,
        heuristic_limit: 60,
        page_heuristic_limit: 6,
        lifetimes: storable::Lifetimes { forced: surrogate.then_some(9), ..storable::Lifetimes::NONE },
    };
    if let Ok(mut storable) = storable::assess(&exchange, &rules) {
        storable.variant.add_kind(&request, status, &response);
        assert!(storable.variant.matches(&request), "a response suits the request that it answered");
        storable.variant.matches(&response);
        storable.freshness.satisfies(&demands, now);
        storable.freshness.serves_while_revalidating(&demands, now);
        storable.freshness.covers_error(&demands, u32::MAX, now);
    }
    if let Selection::Parts(parts) = range::select(&request, length) {
        assert!(parts.iter().all(|part| part.start < part.end && part.end <= length));
        assert!(parts.iter().map(|part| u128::from(part.end - part.start)).sum::<u128>() <= length.into());
    }
    let _ = caching::authorised::assess(&exchange, surrogate, false);
    if let Some((version, span)) = caching::version::Version::carried(StatusCode::PARTIAL_CONTENT, &response, None) {
        version.ask_for(&span, &mut HeaderMap::new());
    }
    signed_url::seconds_left(StatusCode::FOUND, &response, now);
    caching::outage::pause(&response);
    registry::tag_by_digest(&mut response.clone());
    registry::Name::of(&Url::parse("http://a/v2/b/manifests/c").unwrap()).unwrap().token_url(&response);
    if let Some(stored) = Coding::of(&response) {
        let offer = Offer::of(&request);
        assert!(recoding::wanted(offer, stored, Some(length), surrogate).is_none_or(|wanted| offer.accepts(wanted)));
        recoding::held(&request, offer, &response, stored);
        recoding::relabel(&mut response.clone(), stored);
        recoding::restore_tags(&mut request, true);
    }
    conditional::is_not_modified(&request, status, &response);
    conditional::allows_range(&request, &response);
    update::confirms(&request, &response);
    update::describes(&request, length, &response);
    hop_by_hop::requested_upgrade(&request);
    hop_by_hop::is_transfer_coded(&response);
    hop_by_hop::strip(&mut request);
    assert!(!request.contains_key("connection"));
    update::merge(&mut response, &request);
    cache_status::CacheStatus::default().append_to(&mut response);
    let (mut head, ()) = http::Response::new(()).into_parts();
    head.headers = response;
    let [origin, asked] = ["https://[::1]", "http://a/"].map(|url| Url::parse(url).unwrap());
    location::make_public(&mut head, (&origin, "[::1]"), (&http::Method::GET, &asked));
}

pub(crate) fn exercise_text(text: &[u8]) {
    date::parse(text);
    registry::authorization(text);
    digest::NamedDigest::in_path(&String::from_utf8_lossy(text));
    let text = String::from_utf8_lossy(text);
    let _ = (pattern::tags(&text, false), pattern::paths(&text), pattern::hosts(&text));
    assert!(spellings::of(&text).contains(&text.to_string()));
    for url in [Url::parse(&text), Url::parse("http://a/b?c").unwrap().join(&text)].into_iter().flatten() {
        registry::Name::of(&url);
        assert_eq!(Url::parse(url.as_str()), Some(url));
    }
}

#[cfg(test)]
mod tests {
    use http::{HeaderName, HeaderValue};
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::support::testing::seeded;

    /// Pieces of real values, so that the parsers get past their first check.
    const PIECES: &str = "max-age=|s-maxage=|max-stale|min-fresh=|stale-if-error=|stale-while-revalidate=|private=|\
    no-cache|public|bytes=|bytes |0|1|99|18446744073709551615|99999999999999999999|-|/|,|;q=|+|=|\"|\\|W/|*| |gzip|\
    accept-encoding|accept-language|cookie|upgrade|Sun, |06 Nov |31 Dec |0000 |9999 |23:59:60 GMT|\
    Bearer |realm=|a/json|/v2/|/manifests/|http://|[::1]|:|..|?|#|é|(|)|^|$|.*|%|%C3";

    fn value() -> impl Strategy<Value = Vec<u8>> {
        let piece = select(PIECES.split('|').collect::<Vec<_>>()).prop_map(|piece| piece.as_bytes().to_vec());
        let noise = prop::collection::vec(any::<u8>(), 1..4);
        prop::collection::vec(prop_oneof![9 => piece, 1 => noise], 0..8).prop_map(|pieces| pieces.concat())
    }

    fn headers() -> impl Strategy<Value = HeaderMap> {
        let line = (select(NAMES.split_whitespace().collect::<Vec<_>>()), value());
        prop::collection::vec(line, 0..30).prop_map(|lines| {
            let mut headers = HeaderMap::new();
            for (name, value) in lines {
                if let Ok(value) = HeaderValue::from_bytes(&value) {
                    headers.append(HeaderName::from_static(name), value);
                }
            }
            headers
        })
    }

    proptest! {
        #![proptest_config(seeded(1500))]

        #[test]
        fn no_field_makes_a_rule_panic(
            request in headers(),
            response in headers(),
            surrogate: bool,
            length in prop_oneof![0..200_u64, Just(u64::MAX)],
        ) {
    exercise_fields(request, response, surrogate, length);
        }

        #[test]
        fn no_text_makes_a_date_or_url_parser_panic(text in value()) {
    exercise_text(&text);
    }
    }
}
