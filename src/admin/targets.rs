//! What a purge or a listing is to cover, from the way in which a person names it.

use super::parameters::Parameters;
use super::{Refused, bad_request};
use crate::proxy::meant_by;
use crate::routes::Routes;
use crate::semantics::spellings;
use crate::store::Target;

/// Each form under which it may be stored, the likeliest first, or none if nothing is named. With them comes any reason
/// to think that something else was meant.
pub(super) fn named_in(query: &mut Parameters, routes: &Routes) -> Result<(Vec<Target>, Option<String>), Refused> {
    let meant = query.take("url").map(|url| meant_by(&url, routes)).transpose().map_err(bad_request)?;
    let (urls, doubt) = meant.unwrap_or_default();
    let prefixes = query.take("prefix").into_iter().flat_map(|text| spellings::of(text.trim_end_matches('*')));
    let pattern = |text: String| Target::pattern(&text).map_err(bad_request);
    let kinds: [Vec<_>; 4] = [
        urls,
        prefixes.map(|prefix| pattern(prefix).map(Target::Prefix)).collect::<Result<_, _>>()?,
        query.take("tag").filter(|tag| !tag.is_empty()).map(Target::Tag).into_iter().collect(),
        query.flag("all")?.then_some(Target::All).into_iter().collect(),
    ];
    let mut given = kinds.into_iter().filter(|targets| !targets.is_empty());
    let mut distinct = Vec::new();
    for target in given.next().unwrap_or_default() {
        if !distinct.contains(&target) {
            distinct.push(target);
        }
    }
    match given.next() {
        None => Ok((distinct, doubt)),
        Some(_) => Err(bad_request("give only one of url, prefix, tag or all")),
    }
}
