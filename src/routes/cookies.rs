//! What a route makes of a request's cookies, and of the fields that it keeps a copy for.

use aws_lc_rs::digest::{Context, SHA256};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderName};

use super::Route;
use crate::semantics::caching::vary::ROUTE_KEY;
use crate::semantics::fields::identity::{cookie_name, cookies, is_analytics, is_token_field, names_of_cookies_set};
use crate::semantics::fields::{joined, value};
use crate::support::wildcard;

/// Cookies' names, in which `*` stands for any text.
#[derive(Clone, Debug, Default)]
pub(crate) struct CookieNames(pub Vec<String>);

impl CookieNames {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_any_in(&self, request: &HeaderMap) -> bool {
        !self.is_empty() && cookies(request).any(|cookie| self.has(cookie))
    }

    pub fn is_any_set_by(&self, response: &HeaderMap) -> bool {
        names_of_cookies_set(response).any(|name| self.has(name))
    }

    fn has(&self, cookie: &[u8]) -> bool {
        let name = String::from_utf8_lossy(cookie_name(cookie));
        self.0.iter().any(|pattern| wildcard::matches(pattern, &name))
    }

    pub(super) fn remove_from(&self, request: &mut HeaderMap) {
        if self.is_any_in(request) {
            let kept = cookies(request).filter(|cookie| !self.has(cookie)).collect::<Vec<_>>().join(&b"; "[..]);
            set_cookies(request, kept);
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct CookieRules {
    pub ignore: CookieNames,
    pub bypass: CookieNames,
    /// If set, those that no list names are removed.
    pub keep: Option<CookieNames>,
    pub key: CookieNames,
    pub unkeyed: CookieNames,
    /// An answer that sets only these is stored without them.
    pub strip_set: CookieNames,
}

impl CookieRules {
    /// The cookies in a `Cookie` line of which nothing says whether they matter.
    pub fn unknown_in<'a>(&'a self, line: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let is_known = |cookie: &[u8]| {
            [&self.key, &self.unkeyed, &self.strip_set].into_iter().chain(&self.keep).any(|names| names.has(cookie))
                || is_analytics(cookie_name(cookie))
        };
        line.split(|&byte| byte == b';').map(<[u8]>::trim_ascii).filter(move |it| !it.is_empty() && !is_known(it))
    }

    /// Whether `response` sets cookies, and only those that may be stripped.
    pub fn strips_all_set_by(&self, response: &HeaderMap) -> bool {
        !self.strip_set.is_empty()
            && response.contains_key(SET_COOKIE)
            && response.get_all(SET_COOKIE).iter().all(|line| self.strip_set.has(line.as_bytes()))
    }
}

/// Fields and cookies that the origin is sent, but that do not make a request personal.
#[derive(Clone, Debug, Default)]
pub(crate) struct SetAside(Option<Box<HeaderMap>>);

impl SetAside {
    pub fn forget_cookies(&mut self) {
        self.0.iter_mut().for_each(|fields| drop(fields.remove(COOKIE)));
    }

    pub fn put_back(&self, request: &mut HeaderMap) {
        for (name, field) in self.0.iter().flat_map(|fields| fields.iter()) {
            request.append(name, field.clone());
            if name == COOKIE {
                set_cookies(request, joined(request, COOKIE, b"; "));
            }
        }
    }
}

impl Route {
    /// Leaves a request that the store may answer with only the cookies that make it personal. The values for which
    /// there is a copy each become one field, on which every answer varies.
    pub fn sort_out_cookies(&self, request: &mut HeaderMap) -> SetAside {
        let (rules, key_headers, is_keyed) = (&self.cookies, &self.key_headers, self.is_keyed());
        if !is_keyed && ((rules.keep.is_none() && rules.unkeyed.is_empty()) || !request.contains_key(COOKIE)) {
            return SetAside::default();
        }
        let (mut keyed, mut unkeyed, mut personal) = (Vec::new(), Vec::new(), Vec::new());
        for cookie in cookies(request) {
            if rules.key.has(cookie) {
                keyed.push(cookie);
            } else if rules.unkeyed.has(cookie) {
                // Some origins would read a second cookie in it.
                let is_plain = cookie.iter().all(|byte| byte.is_ascii_graphic() && !b",\"\\".contains(byte));
                if is_plain { &mut unkeyed } else { &mut personal }.push(cookie);
            } else if rules.keep.as_ref().is_none_or(|keep| keep.has(cookie)) {
                personal.push(cookie);
            }
        }
        // Stable, since the order of one name's values may matter.
        keyed.sort_by_key(|cookie| cookie_name(cookie));
        let key = is_keyed.then(|| digest(&keyed, key_headers, request));

        let (mut aside, personal) = (HeaderMap::new(), personal.join(&b"; "[..]));
        set_cookies(&mut aside, [keyed, unkeyed].concat().join(&b"; "[..]));
        set_cookies(request, personal);
        for name in key_headers.iter().filter(|name| is_token_field(name) && *name != AUTHORIZATION) {
            aside.extend(request.get_all(name).iter().map(|field| (name.clone(), field.clone())));
            request.remove(name);
        }
        request.extend(key.map(|key| (ROUTE_KEY, value(key))));
        SetAside((!aside.is_empty()).then(|| Box::new(aside)))
    }
}

/// The values may be secrets, and their senders may be looking for a collision.
fn digest(cookies: &[&[u8]], names: &[HeaderName], request: &HeaderMap) -> String {
    let mut context = Context::new(&SHA256);
    let mut add = |name: &HeaderName, field: &[u8]| {
        [name.as_str().as_bytes(), b":", field, b"\n"].into_iter().for_each(|piece| context.update(piece));
    };
    cookies.iter().for_each(|cookie| add(&COOKIE, cookie));
    names.iter().for_each(|name| request.get_all(name).iter().for_each(|field| add(name, field.as_bytes())));
    BASE64_URL_SAFE_NO_PAD.encode(context.finish())
}

fn set_cookies(request: &mut HeaderMap, line: Vec<u8>) {
    if line.is_empty() {
        request.remove(COOKIE)
    } else {
        request.insert(COOKIE, value(line))
    };
}
