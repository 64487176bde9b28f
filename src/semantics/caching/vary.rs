//! Which requests a stored response may answer (RFC 9111 §4.1).

use std::cmp::Reverse;
use std::hash::{Hash, Hasher};

use bytes::{Buf, BufMut};
use http::header::{
    ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, CONTENT_LANGUAGE, CONTENT_TYPE, COOKIE, VARY,
};
use http::{HeaderMap, HeaderName, StatusCode};
use thin_vec::ThinVec;

use super::guessed::is_html;
use crate::semantics::fields::codings::Codings;
use crate::semantics::fields::identity::is_token_field;
use crate::semantics::fields::request_kind::RequestKind;
use crate::semantics::fields::{joined, members, number, split_at, split_list, weighted};
use crate::support::codec::{get_text, put_text};

/// A request field of our own, which stands for the values that a route keeps a copy for. No client can send it.
pub(crate) const ROUTE_KEY: HeaderName = HeaderName::from_static("tenure-key");

/// The request fields that chose a response, normalised. Empty if it suits every request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Variant(ThinVec<Selector>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Selector {
    Encoding {
        offered: Codings,
        chosen: Codings,
    },
    Language {
        offered: Option<Box<[u8]>>,
        chosen: Box<[u8]>,
    },
    Kind {
        offered: Box<[u8]>,
        chosen: Box<[u8]>,
    },
    Field {
        name: HeaderName,
        value: Option<Box<[u8]>>,
    },
    /// The origin did not ask for this one.
    Guess(RequestKind),
}

impl Variant {
    /// `None` if no later request can be known to match, as with `Vary: *`.
    pub fn of(request: &HeaderMap, response: &HeaderMap) -> Option<Self> {
        let mut names = members(response, VARY)
            .map(|name| HeaderName::from_bytes(name).ok().filter(|name| name != "*"))
            .collect::<Option<Vec<_>>>()?;
        let coding = Codings::applied(response);
        // Origins that compress often forget to say that they vary.
        if coding != Some(Codings::IDENTITY) {
            names.push(ACCEPT_ENCODING);
        }
        names.extend(request.get(ROUTE_KEY).map(|_| ROUTE_KEY));
        names.sort_unstable_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        let selector = |name: HeaderName| match coding {
            Some(chosen) if name == ACCEPT_ENCODING => {
                Selector::Encoding { offered: Codings::accepted(request), chosen }
            }
            _ if name == ACCEPT_LANGUAGE => Selector::Language {
                offered: normalised(request, &name),
                chosen: joined(response, CONTENT_LANGUAGE, b",").to_ascii_lowercase().into(),
            },
            _ => Selector::Field { value: normalised(request, &name), name },
        };
        Some(Self(names.into_iter().map(selector).collect()))
    }

    /// Takes a document to have been chosen by `Accept`, as package hosts often do without saying so. Some answer 404
    /// if they have no kind that the client accepts.
    pub fn add_kind(&mut self, request: &HeaderMap, status: StatusCode, response: &HeaderMap) {
        let Some(field) = response.get(CONTENT_TYPE) else { return };
        let chosen = split_at(field.as_bytes(), b';').0.to_ascii_lowercase();
        let is_document = [&b"json"[..], b"jws", b"html"].iter().any(|ending| chosen.ends_with(ending));
        if is_document && matches!(status.as_u16(), 200 | 404) && self.names().all(|name| name != ACCEPT) {
            self.0.push(Selector::Kind { offered: accepted_kinds(request), chosen: chosen.into() });
        }
    }

    /// For a page that the origin did not expect to be shared, and whose `Vary` may therefore be incomplete.
    pub fn narrow_for_a_guess(&mut self, request: &HeaderMap, response: &HeaderMap) {
        let kind = RequestKind::of(request);
        if (kind.prefers_data() || !is_html(response)) && !self.names().any(|name| name == ACCEPT) {
            self.0.push(Selector::Field { name: ACCEPT, value: normalised(request, &ACCEPT) });
        }
        self.0.push(Selector::Guess(kind));
    }

    pub fn is_guessed(&self) -> bool {
        matches!(self.0.last(), Some(Selector::Guess(_)))
    }

    pub fn matches(&self, request: &HeaderMap) -> bool {
        self.fits(request, false)
    }

    pub fn matches_in_any_coding(&self, request: &HeaderMap) -> bool {
        self.fits(request, true)
    }

    fn fits(&self, request: &HeaderMap, in_any_coding: bool) -> bool {
        self.0.iter().all(|selector| match selector {
            Selector::Encoding { .. } if in_any_coding => true,
            // What the origin chose from a larger offer, it would choose from a smaller one too. And an origin
            // that compresses at all has gzip, so once that was offered, a longer offer gains little.
            &Selector::Encoding { offered, chosen } => {
                let accepted = Codings::accepted(request);
                let is_as_good = offered.includes(accepted) || offered.includes(Codings::GZIP);
                accepted == offered || (is_as_good && accepted.includes(chosen))
            }
            Selector::Language { offered, chosen } => {
                normalised(request, &ACCEPT_LANGUAGE) == *offered || would_get(request, offered.as_deref(), chosen)
            }
            Selector::Kind { offered, chosen } => {
                let accepted = accepted_kinds(request);
                let (wanted, passed_over) = (first_kinds(&accepted), first_kinds(offered));
                let is_no_better = |kind: &&[u8]| *kind == &**chosen || passed_over.contains(kind);
                accepted == *offered || (wanted.contains(&&**chosen) && wanted.iter().all(is_no_better))
            }
            Selector::Field { name, value } => normalised(request, name) == *value,
            Selector::Guess(kind) => RequestKind::of(request) == *kind,
        })
    }

    pub fn suits_all(&self) -> bool {
        self.0.is_empty()
    }

    /// False for what was stored before its route kept a copy for each value.
    pub fn has_route_key(&self) -> bool {
        self.0.iter().any(|selector| matches!(selector, Selector::Field { name, .. } if name == ROUTE_KEY))
    }

    /// Whether it is for one visitor's cookies or credentials.
    pub fn is_personal(&self) -> bool {
        self.0.iter().any(|selector| match selector {
            Selector::Field { name, value: Some(_) } => {
                name == COOKIE || name == AUTHORIZATION || (is_token_field(name) && name != ROUTE_KEY)
            }
            _ => false,
        })
    }

    /// Whether, stored later, it leaves no request for `older` to answer.
    pub fn hides(&self, older: &Self) -> bool {
        self.suits_all() || self == older
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32(self.0.len() as u32);
        let mut put = |kind: u8, first: &[u8], second: Option<&[u8]>| {
            out.put_slice(&[kind, second.is_some().into()]);
            [Some(first), second].into_iter().flatten().for_each(|text| put_text(out, text));
        };
        for selector in &self.0 {
            match selector {
                Selector::Encoding { offered, chosen } => put(b'e', &[offered.0, chosen.0], None),
                Selector::Language { offered, chosen } => put(b'l', chosen, offered.as_deref()),
                Selector::Kind { offered, chosen } => put(b'k', chosen, Some(offered)),
                Selector::Field { name, value } => put(b'f', name.as_ref(), value.as_deref()),
                Selector::Guess(kind) => put(b'g', &[kind.0], None),
            }
        }
    }

    pub fn decode(input: &mut &[u8]) -> Option<Self> {
        let selectors = (0..input.try_get_u32().ok()?).map(|_| {
            let (kind, has_second, first) = (input.try_get_u8().ok()?, input.try_get_u8().ok()?, get_text(input)?);
            let second = if has_second == 1 { Some(get_text(input)?.into()) } else { None };
            match (kind, first) {
                (b'e', &[offered, chosen]) => {
                    Some(Selector::Encoding { offered: Codings(offered), chosen: Codings(chosen) })
                }
                (b'l', chosen) => Some(Selector::Language { offered: second, chosen: chosen.into() }),
                (b'k', chosen) => Some(Selector::Kind { offered: second?, chosen: chosen.into() }),
                (b'g', &[flags]) => Some(Selector::Guess(RequestKind(flags))),
                (b'f', name) => Some(Selector::Field { name: HeaderName::from_bytes(name).ok()?, value: second }),
                _ => None,
            }
        });
        selectors.collect::<Option<_>>().map(Self)
    }

    /// Hashes what `request` says in the fields that this variant looks at.
    pub fn hash_request(&self, request: &HeaderMap, hasher: &mut impl Hasher) {
        self.is_guessed().then(|| RequestKind::of(request)).hash(hasher);
        for name in self.names() {
            match name {
                ACCEPT_ENCODING => match Codings::accepted(request) {
                    accepted if accepted.includes(Codings::GZIP) => Codings::GZIP.hash(hasher),
                    accepted => accepted.hash(hasher),
                },
                name => normalised(request, &name).hash(hasher),
            }
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let length = |value: &Option<Box<[u8]>>| value.as_ref().map_or(0, |value| value.len());
        let text = |selector: &Selector| match selector {
            Selector::Encoding { .. } | Selector::Guess(_) => 0,
            Selector::Language { offered, chosen } => length(offered) + chosen.len(),
            Selector::Kind { offered, chosen } => offered.len() + chosen.len(),
            Selector::Field { name, value } => name.as_str().len() + length(value),
        };
        size_of_val(&*self.0) + self.0.iter().map(text).sum::<usize>()
    }

    pub fn names(&self) -> impl Iterator<Item = HeaderName> {
        self.0.iter().filter_map(|selector| match selector {
            Selector::Encoding { .. } => Some(ACCEPT_ENCODING),
            Selector::Language { .. } => Some(ACCEPT_LANGUAGE),
            Selector::Field { name, .. } => Some(name.clone()),
            Selector::Guess(_) => None,
            Selector::Kind { .. } => Some(ACCEPT),
        })
    }
}

/// A field with the differences that mean nothing taken out. `None` if it is absent.
fn normalised(request: &HeaderMap, name: &HeaderName) -> Option<Box<[u8]>> {
    request.get(name)?;
    let value = match *name {
        COOKIE | AUTHORIZATION => joined(request, name, b"\n"),
        ACCEPT_LANGUAGE => languages(request)
            .into_iter()
            .flat_map(|(Reverse(weight), tag)| [tag, format!(";{weight},").into_bytes()])
            .flatten()
            .collect(),
        _ => members(request, name).collect::<Vec<_>>().join(&b','),
    };
    Some(value.into())
}

/// RFC 9110 §12.5.1: a request that does not say accepts any.
fn accepted_kinds(request: &HeaderMap) -> Box<[u8]> {
    normalised(request, &ACCEPT).map_or(b"*/*".as_slice().into(), |kinds| kinds.to_ascii_lowercase().into())
}

/// Those in a list of media ranges that have its greatest weight.
fn first_kinds(accepted: &[u8]) -> Vec<&[u8]> {
    let most = split_list(accepted).map(|member| weighted(member).1).max().filter(|&most| most > 0);
    split_list(accepted).map(weighted).filter(|&(_, weight)| Some(weight) == most).map(|(kind, _)| kind).collect()
}

/// The languages asked for, best first.
fn languages(request: &HeaderMap) -> Vec<(Reverse<u16>, Vec<u8>)> {
    let mut languages: Vec<_> = members(request, ACCEPT_LANGUAGE)
        .map(weighted)
        .map(|(tag, weight)| (Reverse(weight), tag.to_ascii_lowercase()))
        .collect();
    languages.sort_unstable();
    languages
}

/// Whether the client accepts `chosen`, and likes nothing as well but what the origin has been `offered` in vain.
fn would_get(request: &HeaderMap, offered: Option<&[u8]>, chosen: &[u8]) -> bool {
    let earlier = || {
        let members = offered.unwrap_or_default().split(|&byte| byte == b',').map(|member| split_at(member, b';'));
        members.filter_map(|(tag, weight)| Some((tag, number(weight?)?)))
    };
    // The origin may have stopped at any form of the language, and never have looked at what came after.
    let is_related = |tag: &[u8]| tag == b"*" || split_at(tag, b'-').0 == split_at(chosen, b'-').0;
    let stop = earlier().find(|(tag, _)| is_related(tag)).map_or(0, |(_, weight)| weight);
    let is_alone_at_stop = earlier().filter(|&(_, weight)| weight == stop).count() == 1;
    let was_in_vain = |wanted: &[u8]| {
        let was_tried = |weight| weight > stop || (weight == stop && weight > 0 && is_alone_at_stop);
        wanted != b"*" && earlier().any(|(tag, weight)| tag == wanted && was_tried(weight))
    };
    let languages = languages(request);
    languages
        .iter()
        .find(|(weight, tag)| !tag.is_empty() && tag == chosen && weight.0 > 0)
        .is_some_and(|(rank, _)| languages.iter().all(|(other, tag)| other > rank || tag == chosen || was_in_vain(tag)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    fn shares(first: &str, response: &str, second: &str) -> bool {
        Variant::of(&fields(first), &fields(response)).unwrap().matches(&fields(second))
    }

    #[test]
    fn equivalent_offers_share_a_copy_and_nobody_gets_a_coding_they_refused() {
        let browser = "accept-encoding: gzip, deflate, br, zstd";
        for (coding, second, shared) in [
            ("gzip", "accept-encoding: ZSTD,br;q=0.9,deflate, x-gzip", true),
            ("gzip", "accept-encoding: gzip, deflate, br", true),
            ("gzip", "accept-encoding: gzip;q=0, deflate, br, zstd", false),
            ("gzip", "accept-encoding: identity", false),
            ("gzip", "", false),
            ("br", "accept-encoding: gzip, deflate", false),
            ("identity", "", true),
            ("identity", "accept-encoding: gzip, *;q=0", false),
        ] {
            let response = format!("vary: accept-encoding\ncontent-encoding: {coding}");
            assert_eq!(shares(browser, &response, second), shared, "{coding} for {second:?}");
        }
        assert!(shares("accept-encoding: gzip, deflate, br", "content-encoding: br", browser));
        assert!(!shares("accept-encoding: br", "vary: accept-encoding", browser), "the origin may have only gzip");
        assert!(!shares("", "vary: accept-encoding", browser), "the origin may compress for a browser");
        assert!(!shares(browser, "content-encoding: gzip", ""), "even without Vary");
        assert!(!shares("", "content-encoding: gzip", "accept-encoding: identity"));
        assert!(!shares("accept-encoding: lz1", "content-encoding: lz1", "accept-encoding: lz2"));
    }

    #[test]
    fn languages_match_by_meaning() {
        let german = "vary: accept-language\ncontent-language: de";
        assert!(shares("accept-language: de-CH, en;q=0.5", german, "accept-language: EN;q=0.50,de-ch"));
        assert!(shares("accept-language: de-CH", german, "accept-language: de, en;q=0.5"));
        assert!(!shares("accept-language: de-CH", german, "accept-language: de;q=0.5, en"));
    }

    #[test]
    fn a_document_suits_only_those_who_would_prefer_no_kind_that_was_not_on_offer() {
        for (first, chosen, second, shared) in [
            ("accept: a/list+json, a/one+json", "a/list+json", "accept: a/one+json", false),
            ("accept: a/one+json", "a/one+json", "accept: a/list+json, a/one+json", false),
            ("accept: a/list+json, a/one+json, a/old", "a/one+json", "accept: A/One+json,a/list+json", true),
            ("accept: a/short+json, a/json;q=0.8", "a/short+json", "accept: */*", false),
            ("accept: */*", "a/json; charset=utf-8", "accept: a/json, */*;q=0.1", true),
            ("accept: */*", "a/json", "accept: a/json;q=0", false),
            ("accept: */*", "a/json", "", true),
            ("accept: */*", "a/zip", "accept: a/json", true),
        ] {
            let (mut variant, mut record) = (Variant::default(), Vec::new());
            variant.add_kind(&fields(first), StatusCode::OK, &fields(&format!("content-type: {chosen}")));
            variant.encode(&mut record);
            assert_eq!(
                Variant::decode(&mut &record[..]).unwrap().matches(&fields(second)),
                shared,
                "{first}, {second}"
            );
        }
    }

    #[test]
    fn a_language_is_shared_with_those_whose_better_choices_the_origin_has_passed_over() {
        for (first, second, shared) in [
            ("en-US,en;q=0.9", "en-US,en;q=0.5,de;q=0.3", true),
            ("nl,fr;q=0.9,en;q=0.5", "fr,en;q=0.1", true),
            ("en-US,en;q=0.9", "en-GB,en;q=0.9", false),
            ("en-US,en;q=0.9", "en-US,de;q=0.9,en;q=0.8", false),
            ("en-US,en;q=0.9", "en-US,en;q=0", false),
            ("en-US,fr;q=0.9,en;q=0.5", "fr,en;q=0.5", false),
            ("de,en", "de,en;q=0.5", false),
            ("de;q=0", "de,en;q=0.5", false),
        ] {
            let [first, second] = [first, second].map(|offer| format!("accept-language: {offer}"));
            assert_eq!(
                shares(&first, "vary: accept-language\ncontent-language: en", &second),
                shared,
                "{first}; {second}"
            );
        }
    }

    #[test]
    fn an_absent_field_matches_only_an_absent_field() {
        assert!(shares("a: 1, 2", "vary: A, b", "a: 1\na: 2"));
        assert!(!shares("a: 1", "vary: a, b", "a: 1\nb:"));
        assert!(!shares("cookie: id=1, 2", "vary: cookie", "cookie: id=1,2"));
    }
}
