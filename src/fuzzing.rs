//! The ways into our parsers for the targets in `fuzz/`. It is compiled only by cargo-fuzz.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use crate::Settings;
use crate::config::PRESETS;
use crate::routes::{Routes, edits};
use crate::semantics::Media;
use crate::semantics::fields::{identity, media, tags};
use crate::semantics::hostile_input::{NAMES, exercise_fields, exercise_text};
use crate::semantics::target::Url;

const PURGE_METHODS: [&str; 6] = ["PURGE", "BAN", "URIBAN", "PURGEKEYS", "PURGETAGS", "SOFTPURGE"];
const PURGE_FIELDS: &str = "cache-tags xkey-purge xkey-softpurge x-magento-tags-pattern x-url x-host x-content-type \
    clear-cache soft-purge x-purge-method x-other";
const ROUTE_FIELDS: &str = "cookie set-cookie content-type location surrogate-key";

static PRESET_ROUTES: LazyLock<Vec<Routes>> = LazyLock::new(|| {
    let settings = |name| Settings::from_toml(&format!("origin = 'http://app'\npreset = '{name}'")).unwrap();
    PRESETS.iter().map(|preset| settings(preset.name).route_table()).collect()
});

/// Each line is a field. Its first byte picks one of the `names`, and whether it is the request's or the response's.
fn heads(data: &[u8], names: &'static str) -> [HeaderMap; 2] {
    let (names, mut heads) = (names.split_whitespace().collect::<Vec<_>>(), [HeaderMap::new(), HeaderMap::new()]);
    for (&choice, text) in data.split(|&byte| byte == b'\n').filter_map(<[u8]>::split_first) {
        if let Ok(value) = HeaderValue::from_bytes(text) {
            heads[usize::from(choice % 2)]
                .append(HeaderName::from_static(names[usize::from(choice / 2) % names.len()]), value);
        }
    }
    heads
}

/// The first line is a byte to choose by and a path. The rest is returned.
fn request_line(data: &[u8]) -> Option<(usize, Url, &[u8])> {
    let (line, rest) = data.split_at(memchr::memchr(b'\n', data).unwrap_or(data.len()));
    let (&choice, path) = line.split_first()?;
    Some((choice.into(), Url::parse(&format!("http://site.test/{}", String::from_utf8_lossy(path)))?, rest))
}

pub fn fields(data: &[u8]) {
    data.split(|&byte| byte == b'\n').filter_map(|line| line.get(1..)).for_each(exercise_text);
    let [request, response] = heads(data, NAMES);
    exercise_fields(request, response, data.len().is_multiple_of(2), [0, 1, 100, u64::MAX][data.len() / 2 % 4]);
}

pub fn purge(data: &[u8]) {
    let Some((choice, url, rest)) = request_line(data) else { return };
    let method: Method = PURGE_METHODS[choice % PURGE_METHODS.len()].parse().unwrap();
    crate::proxy::exercise_purge(&method, &url, &heads(rest, PURGE_FIELDS)[0], &PRESET_ROUTES[0]);
}

/// What a preset's routes read of a request, its form and its answer.
pub fn route_rules(data: &[u8]) {
    let Some((choice, url, rest)) = request_line(data) else { return };
    let routes = &PRESET_ROUTES[choice % PRESET_ROUTES.len()];
    let (route, [request, response]) = (&routes.all()[routes.find(&url).rules], heads(rest, ROUTE_FIELDS));

    let mut sorted = request.clone();
    route.sort_out_cookies(&mut sorted).put_back(&mut sorted);
    for cookie in identity::cookies(&sorted) {
        assert!(identity::cookies(&request).any(|sent| sent == cookie), "the origin gets only cookies that were sent");
        let name = identity::cookie_name(cookie);
        let _ = (identity::is_analytics(name), identity::is_named_like_a_login(name));
    }
    edits::has_parameter(&route.expire_if, &url, rest);
    edits::is_refusal(&url, StatusCode::FOUND, &response);
    let _ = (Media::of(&response), media::is_compressible(&response), tags::hashes(&response));
    identity::names_of_cookies_set(&response).count();
    if let Some(location) = response.get("location").and_then(|location| location.to_str().ok()) {
        routes.restore_query(&routes.key_for(url), "utm_source=a", location);
    }
}

/// Only a route's keys, since reading the others can look names up.
pub fn route_settings(data: &[u8]) {
    if let Ok(settings) = Settings::from_toml(&format!("[[route]]\n{}", String::from_utf8_lossy(data))) {
        settings.route_table().key_for(Url::parse("http://site.test/a?b=c").unwrap());
    }
}

pub fn coded_body(data: &[u8]) {
    crate::store::exercise_codec(data);
}

pub fn framing(data: &[u8]) {
    crate::server::exercise_framing(data);
}

pub fn disk_record(data: &[u8]) {
    crate::store::exercise_record(data);
}

pub fn trace(data: &[u8]) {
    crate::sim::exercise_reader(data);
}

pub fn log_values(data: &[u8]) {
    crate::sim::exercise_values(data);
}

pub fn links(data: &[u8]) {
    crate::warm::exercise_links(data);
}

pub fn robots(data: &[u8]) {
    crate::warm::exercise_robots(data);
}

pub fn proxy_header(data: &[u8]) {
    crate::server::exercise_proxy_header(data);
}

pub fn origin_answer(data: &[u8]) {
    crate::upstream::exercise_answer(data);
}
