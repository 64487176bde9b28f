//! What the proxy tells its operator: counts, messages, and a line for each request.

mod access_log;
mod diagnostic_log;
mod log_format;
mod log_line;
mod metrics;

pub(crate) use access_log::AccessLog;
pub(crate) use diagnostic_log::DiagnosticLog;
pub(crate) use log_format::LogFormat;
pub(crate) use log_line::Entry;
pub(crate) use metrics::{Count, Distribution, Histogram, Metrics, Outcome, Phase};
