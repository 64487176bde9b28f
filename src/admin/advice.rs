//! `/advice`: what to change, as a file of settings or as JSON for the dashboard.

use std::sync::Arc;

use http::StatusCode;

use super::parameters::Parameters;
use super::{Admin, Page, Refused, bad_request, json, off_the_runtime, page};
use crate::advice::{Situation, StoreEstimate};
use crate::store::Tier;

pub(super) async fn answer(admin: &Arc<Admin>, mut query: Parameters) -> Result<Page, Refused> {
    let format = query.take("format");
    query.finish()?;
    let settings = admin.control.settings();
    if !settings.advice {
        return Err(Refused(StatusCode::NOT_FOUND, "no evidence is collected, because advice is set to false".into()));
    }
    let situation = Situation {
        now: admin.clock.uptime(),
        could_use_preset: settings.is_reverse() && settings.preset.is_none(),
        hosts_with_presets: settings.hosts_with_presets(),
        has_routes: !settings.routes.is_empty(),
        intercepted: settings.intercept_in_short(),
        store: estimate(admin),
    };
    let observer = admin.observer.clone();
    let advice = off_the_runtime(move || observer.advise(&situation)).await?;
    match format.as_deref() {
        None | Some("toml") => Ok(page(StatusCode::OK, "text/plain; charset=utf-8", advice.to_toml())),
        Some("json") => Ok(json(&serde_json::json!(advice))),
        Some(_) => Err(bad_request("format must be toml or json")),
    }
}

fn estimate(admin: &Admin) -> Option<StoreEstimate> {
    let ((tier, more), settings, sample) = (admin.store.estimates()?, admin.control.settings(), admin.sample());
    let (key, capacity) =
        if tier == Tier::Disk { ("disk_size", settings.disk_size.0) } else { ("memory", settings.memory.0) };
    let used = admin.store.usage().into_iter().find(|(other, _)| *other == tier)?.1.bytes;
    Some(StoreEstimate {
        key,
        capacity,
        used,
        more,
        requests: sample.requests.iter().sum(),
        seconds: sample.cost.iter().sum(),
    })
}
