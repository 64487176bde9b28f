//! What the proxy tells its operator: counts, messages, a line for each request, and its steps if somebody watches.

mod access_log;
mod diagnostic_log;
mod log_format;
mod log_line;
mod metrics;
mod story;
mod trace;
mod traffic;

pub(crate) use access_log::AccessLog;
pub(crate) use diagnostic_log::DiagnosticLog;
pub(crate) use log_format::LogFormat;
pub(crate) use log_line::Entry;
pub(crate) use metrics::{Count, Distribution, Histogram, Metrics, Outcome, Phase};
pub(crate) use story::{Story, X_REQUEST_ID};
pub(crate) use trace::{Filter, Tracer, telling_fields};
pub(crate) use traffic::{CLIENT_LEFT, STATUSES, Tally, Traffic};
