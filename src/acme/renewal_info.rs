//! When the authority would have a certificate renewed (RFC 9773). It moves that forward before it revokes one.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use instant_acme::CertificateIdentifier;

use super::client::{Client, Problem};
use crate::semantics::target::Url;

const USUAL_INTERVAL: Duration = Duration::from_secs(6 * 3600);
const INTERVAL_AFTER_TROUBLE: Duration = Duration::from_secs(3600);
const INTERVALS: Range<Duration> = Duration::from_secs(60)..Duration::from_secs(86_400);

/// `None` if the authority does not offer this.
pub(super) async fn window(
    client: &Client,
    directory: &Url,
    id: &CertificateIdentifier<'_>,
) -> Result<Option<Range<SystemTime>>, Problem> {
    let directory = client.get_json(directory.as_str()).await?;
    let Some(base) = directory["renewalInfo"].as_str() else { return Ok(None) };
    let info = client.get_json(&format!("{}/{id}", base.trim_end_matches('/'))).await?;
    let time = |name| parse_time(info["suggestedWindow"][name].as_str()?);
    let window = time("start").zip(time("end")).map(|(start, end)| start..end).filter(|window| !window.is_empty());
    Ok(Some(window.ok_or("the authority's window is not valid")?))
}

/// Until it is asked again, going by its last answer (§4.3.2).
pub(super) fn interval(client: &Client) -> Duration {
    let last = client.last();
    let usual = if last.is_trouble { INTERVAL_AFTER_TROUBLE } else { USUAL_INTERVAL };
    last.retry_after.unwrap_or(usual).clamp(INTERVALS.start, INTERVALS.end)
}

/// RFC 3339. `humantime` takes no offset from UTC.
fn parse_time(text: &str) -> Option<SystemTime> {
    let Some((local, [sign @ (b'+' | b'-'), ..])) =
        text.split_at_checked(text.len().checked_sub(6)?).map(|(local, offset)| (local, offset.as_bytes()))
    else {
        return humantime::parse_rfc3339(text).ok();
    };
    let (hours, minutes) = text[local.len() + 1..].split_once(':')?;
    let offset = Duration::from_secs(hours.parse::<u64>().ok()? * 3600 + minutes.parse::<u64>().ok()? * 60);
    let local = humantime::parse_rfc3339_weak(local).ok()?;
    if *sign == b'+' { local.checked_sub(offset) } else { local.checked_add(offset) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_with_any_offset() {
        let noon = humantime::parse_rfc3339("2026-01-01T12:00:00Z").ok();
        for text in ["2026-01-01T12:00:00.0Z", "2026-01-01T17:30:00+05:30", "2026-01-01T04:00:00.000-08:00"] {
            assert_eq!(parse_time(text), noon, "{text}");
        }
        assert_eq!(["", "soon", "2026-01-01T12:00:00+aa:00", "éééé"].map(parse_time), [None; 4]);
    }
}
