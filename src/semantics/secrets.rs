//! The parts of a URL whose names say that they hold a secret. It errs towards yes.

use std::borrow::Cow;
use std::ops::Range;

use percent_encoding::percent_decode;

use super::fields::split_at;

/// Where each such value is, in order: in the query, or among the `;parameters` of the path.
pub fn in_url(url: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let (path, query) = split_at(url, b'?');
    let after_semicolon = split_at(path, b';').1.into_iter().flat_map(|rest| rest.split(|byte| b";/".contains(byte)));
    let parameters = after_semicolon.chain(query.into_iter().flat_map(|query| query.split(|&byte| byte == b'&')));
    parameters.filter_map(move |parameter| {
        let (name, Some(value)) = split_at(parameter, b'=') else { return None };
        let start = value.as_ptr().addr() - url.as_ptr().addr();
        (names_a_secret(name) || has_one_inside(value)).then_some(start..start + value.len())
    })
}

/// A value may be a URL itself, as in `/login?next=%2Freset%3Ftoken%3D1`.
fn has_one_inside(value: &[u8]) -> bool {
    let decoded = Cow::from(percent_decode(value));
    let mut parameters = decoded.split(|byte| b"?&;#".contains(byte)).map(|parameter| split_at(parameter, b'='));
    parameters.any(|(name, value)| value.is_some() && names_a_secret(name))
}

fn names_a_secret(name: &[u8]) -> bool {
    const PARTS: [&str; 9] =
        ["token", "secret", "passw", "signature", "credential", "session", "apikey", "_key", "-key"];
    const NAMES: [&str; 8] = ["key", "sig", "auth", "authorization", "code", "jwt", "pass", "pwd"];
    let contains = |word: &str| name.windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes()));
    PARTS.into_iter().any(contains) || NAMES.iter().any(|word| name.eq_ignore_ascii_case(word.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_found_in_the_query_in_the_path_and_in_a_url_within_the_url() {
        for (url, expected) in [
            ("/a?x=1&API_KEY=s;t?u&pass=&y=2", &["s;t?u", ""][..]),
            ("/cart;jsessionid=s/next;v=1?authorization=t", &["s", "t"]),
            ("/login?next=%2Freset%3Ftoken%3Ds&then=/a?b=c;sig=t", &["%2Freset%3Ftoken%3Ds", "/a?b=c;sig=t"]),
            ("/token=1/a;b=c?q=secret&next=%2Ftoken%3Fa%3Db&passage=2&token", &[]),
        ] {
            assert_eq!(in_url(url.as_bytes()).map(|value| &url[value]).collect::<Vec<_>>(), expected, "{url}");
        }
    }
}
