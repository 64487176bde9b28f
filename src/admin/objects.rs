//! Purging, listing and inspecting what is stored.

use http::StatusCode;
use http::header::SET_COOKIE;
use serde_json::{Value, json};

use super::parameters::Parameters;
use super::{Admin, Refused, bad_request, off_the_runtime, targets};
use crate::proxy::purge_everywhere;
use crate::semantics::fields::tags;
use crate::semantics::target::Url;
use crate::store::{Listing, Target, Tier};

const PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

pub(super) async fn purge(admin: &Admin, mut query: Parameters) -> Result<Value, Refused> {
    let (targets, doubt) = targets::named_in(&mut query, &admin.control.routes())?;
    if targets.is_empty() {
        return Err(bad_request("give one of url, prefix, tag or all"));
    }
    let soft = query.flag("soft")?;
    query.finish()?;
    let purged = purge_everywhere(&admin.store, admin.cluster.as_deref(), targets, soft)
        .await
        .map_err(|why| Refused(StatusCode::INTERNAL_SERVER_ERROR, why))?;
    purged.refusal(doubt).map_or(Ok(json!(purged)), |why| Err(bad_request(why)))
}

pub(super) async fn list(admin: &Admin, mut query: Parameters) -> Result<Value, Refused> {
    let tier = match query.take("tier").as_deref() {
        None | Some("memory") => Tier::Memory,
        Some("disk") => Tier::Disk,
        Some(_) => return Err(bad_request("tier must be memory or disk")),
    };
    let (targets, _) = targets::named_in(&mut query, &admin.control.routes())?;
    let target = targets.into_iter().next().unwrap_or(Target::All);
    let (first, limit) = (query.number("from")?.unwrap_or(0), query.number("limit")?.unwrap_or(PAGE));
    query.finish()?;
    if !(1..=LARGEST_PAGE).contains(&limit) {
        return Err(bad_request(format!("limit must be from 1 to {LARGEST_PAGE}")));
    }
    let store = admin.store.clone();
    let (page, next) = off_the_runtime(move || store.list(tier, &target, first, limit)).await?;
    Ok(json!({ "objects": page.iter().map(|listing| summary(admin, listing)).collect::<Vec<_>>(), "next": next }))
}

pub(super) async fn inspect(admin: &Admin, mut query: Parameters) -> Result<Value, Refused> {
    let url = query
        .take("url")
        .as_deref()
        .and_then(Url::parse)
        .ok_or_else(|| bad_request("give url, an http or https URL"))?;
    query.finish()?;
    let routes = admin.control.routes();
    let (is_bypassed, url) = (routes.all()[routes.find(&url).rules].bypass, routes.key_for(url));
    let (store, not_stored) = (admin.store.clone(), admin.store.why_not_stored(url.as_str()));
    let copies = off_the_runtime(move || store.inspect(url.as_str())).await?;
    if copies.is_empty() {
        let why = match not_stored {
            _ if is_bypassed => "its route says bypass".into(),
            Some(reason) => format!("its last answer could not be stored (detail={})", reason.label()),
            None => {
                "it has not been asked for lately in a way that can be stored, or has been purged or evicted".into()
            }
        };
        return Err(Refused(StatusCode::NOT_FOUND, format!("nothing is stored for that URL: {why}")));
    }
    let in_full = |listing: &Listing| {
        let (mut copy, headers) = (summary(admin, listing), listing.description.headers());
        let fields = headers.iter().map(|(name, value)| {
            json!([
                name.as_str(),
                if name == SET_COOKIE { "(hidden)".into() } else { String::from_utf8_lossy(value.as_bytes()) }
            ])
        });
        copy["tags"] = tags::names(&headers).map(String::from_utf8_lossy).collect();
        copy["headers"] = fields.collect();
        copy
    };
    Ok(json!({ "objects": copies.iter().map(in_full).collect::<Vec<_>>() }))
}

/// What a variant's request said is left out, since that may be someone's cookie.
pub(super) fn summary(admin: &Admin, listing: &Listing) -> Value {
    let (description, now) = (&listing.description, admin.clock.timestamp());
    json!({
        "url": listing.key,
        "tier": listing.tier.label(),
        "status": description.status.as_u16(),
        "size": listing.length,
        "hits": listing.hits,
        "cost_seconds": listing.fetch_time.as_secs_f64(),
        "age": description.freshness.age(now),
        "ttl": description.freshness.ttl(now),
        "vary": description.variant.names().map(|name| name.to_string()).collect::<Vec<_>>(),
    })
}
