//! All that is known about particular logs, as data: the names of fields, and the layouts of lines.

use super::meaning::Role::{self, *};

/// The names for each role, best first. Letter case and punctuation do not count.
///
/// A name may be followed by a unit, as in `duration_us` or `Size (KB)`. Here `:s` gives the unit of one that is not;
/// a time with none is judged by its values.
pub(super) const NAMES: &[(Role, &str)] = &[
    (Key, "url request_uri request_url original_uri ClientRequestURI httpRequest.requestUrl url.original url.full"),
    (Key, "http.url full_url cs-uri cache_key key"),
    (Request, "request request_line req"),
    (Path, "uri path x-envoy-origin-path request_path url_path uri_path cs-uri-stem ClientRequestPath document_uri"),
    (Path, "http.path object_id obj_id object"),
    (Id, "id"),
    (Query, "query_string query args cs-uri-query url_query uri_query request_query ClientRequestQuery"),
    (Method, "method request_method http_method cs-method ClientRequestMethod httpRequest.requestMethod"),
    (Method, "http.request.method verb"),
    (Host, "x-host-header http_host request_host ClientRequestHost authority vhost virtual_host cs-host url.domain"),
    (Host, "domain domain_name server_name site s-sitename"),
    (NamedHost, "host hostname"),
    (Service, "proxy_upstream_name router_name backend_name"),
    (Status, "status status_code response_code response_status http_status sc-status EdgeResponseStatus"),
    (Status, "DownstreamStatus httpRequest.status elb_status_code http.response.status_code http.status_code code"),
    (Size, "size object_size obj_size body_bytes_sent bytes bytes_sent sent_bytes response_size response_bytes"),
    (
        Size,
        "body_size body_bytes sc-bytes sc-content-len EdgeResponseBodyBytes EdgeResponseBytes DownstreamContentSize",
    ),
    (Size, "response.bodySize response._transferSize response.content.size httpRequest.responseSize"),
    (Size, "http.response.body.bytes bytes_read bytes_out content_length response_length file_size length"),
    (Cost, "cost fetch:ms fetch_time upstream_response_time:s upstream_time:s urt:s upstream_service_time:ms"),
    (Cost, "x-envoy-upstream-service-time:ms OriginDuration:ns OriginResponseDurationMs:ms OriginResponseTime:ns"),
    (Cost, "target_processing_time:s backend_processing_time:s upstream_duration upstream_latency origin_time"),
    (Total, "request_time:s rt:s latency duration response_time time-taken elapsed elapsed_time took"),
    (Total, "httpRequest.latency:s event.duration:ns request_duration req_time total_time load_time"),
    (Total, "EdgeTimeToFirstByteMs:ms"),
    (Time, "StartUTC EdgeStartTimestamp startedDateTime msec time timestamp ts time_iso8601 time_local start_time"),
    (Time, "datetime StartLocal event_time log_time time_utc timestamp_utc created_at"),
    (End, "EdgeEndTimestamp"),
    (Date, "date day"),
    (Hour, "hour time_of_day"),
    (Cache, "upstream_cache_status cache_status CacheCacheStatus x-edge-result-type x_cache cache ucs cs _fromCache"),
    (Cache, "httpRequest.cacheHit cache_hit is_cache_hit is_hit cached x_cache_status x_proxy_cache cf_cache_status"),
    (Cache, "x-edge-response-result-type fastly_info_state response_state cache_state cache_result vercelCache"),
    (Cache, "x-vercel-cache varnish_handling varnish_hitmiss hitmiss"),
    (Lifetime, "ttl:s lifetime:s max_age:s cache_ttl:s time_to_live:s expires_in:s"),
    (CacheControl, "upstream_http_cache_control sent_http_cache_control cache_control resp_headers.Cache-Control"),
    (CacheControl, "response.headers.Cache-Control origin_Cache-Control downstream_Cache-Control sc(Cache-Control)"),
    (Range, "sent_http_content_range content_range resp_headers.Content-Range response.headers.Content-Range"),
    (Range, "http_range range request_range byte_range request.headers.Range cs(Range) sc-range-start"),
    (Transfer, "transfer_kind"),
    (Node, "node"),
    (Room, "room"),
];

/// The headings of a trace in CSV. There they outrank all other names, and their units hold whatever the values are.
pub(super) const HEADINGS: &[(Role, &str)] = &[
    (Key, "key"),
    (Size, "size size_bytes bytes object_size obj_size length"),
    (Cost, "cost:ms costs:s"),
    (Total, "latency:ms latencys:s"),
];

/// It says when a request came in some logs, and how long it took in others.
pub(super) const CLOCK_OR_DURATION: &str = "time";
/// It is the object's in some logs, and the client's in others.
pub(super) const VAGUE_KEY: &str = "key";

/// JSON objects that hold what the client sent. Its `Cache-Control` and `Content-Length` say nothing of the answer.
pub(super) const REQUEST_FIELDS: &str = "request_headers request_header req_headers http_headers headers_in headers";
/// These may hold only what the client sent, or all that is logged.
pub(super) const REQUESTS: &str = "request req http_request";

/// A field of methods has one of these.
pub(super) const METHODS: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS CONNECT TRACE PURGE BAN PROPFIND REPORT";

/// Parts of a cache status that mean that the time logged is not the origin's.
pub(super) const HITS: [&str; 6] = ["hit", "stale", "updating", "revalidated", "unmodified", "_old"];
/// The whole of a cache status that is a flag, as Google's and Akamai's are.
pub(super) const AFFIRMATIVES: [&str; 3] = ["true", "yes", "1"];
/// A browser's cache says where it had the object instead.
pub(super) const STORES: [&str; 2] = ["disk", "memory"];

/// The kinds of transfer in apt-cacher-ng's log: to a client, from an origin, and one that failed.
pub(super) const SENT: &[u8] = b"O";
pub(super) const FETCHED: &[u8] = b"I";
pub(super) const FAILED: &[u8] = b"E";

/// A log that gives common names a meaning of its own.
pub(super) struct Dialect {
    pub title: &'static str,
    /// Names that together are found in no other log.
    pub marks: &'static [&'static str],
    /// Each name, and the one to read it as.
    pub renamed: &'static [(&'static str, &'static str)],
    /// A line has a size only if a cache may keep the answer.
    pub sizes_only_storable: bool,
    /// A fetch time of zero means that the origin was not asked.
    pub zero_is_no_fetch: bool,
}

type Renamed = &'static [(&'static str, &'static str)];

const fn dialect(title: &'static str, marks: &'static [&'static str], renamed: Renamed) -> Dialect {
    Dialect { title, marks, renamed, sizes_only_storable: false, zero_is_no_fetch: false }
}

pub(super) const DIALECTS: &[Dialect] = &[
    Dialect {
        sizes_only_storable: true,
        ..dialect("Tenure", &["outcome", "client", "url", "bytes", "ms"], &[("bytes", ""), ("status", "")])
    },
    dialect("Caddy", &["request.uri", "request.method", "duration", "msg"], &[("duration", "duration_s")]),
    dialect("Caddy", &["request.uri", "request.method", "duration", "resp_headers"], &[("duration", "duration_s")]),
    dialect("Heroku", &["dyno", "service"], &[("service", "duration_ms"), ("path", "request_uri")]),
    dialect("Traefik", &["DownstreamStatus"], &[("Duration", "duration_ns"), ("RequestPath", "request_uri")]),
    dialect("Envoy", &["response_code", "response_flags"], &[("duration", "duration_ms"), ("path", "request_uri")]),
    Dialect { zero_is_no_fetch: true, ..dialect("Cloudflare", &["EdgeResponseStatus"], &[]) },
    dialect("CloudFront", &["x-edge-location"], &[("time-taken", "duration_s")]),
    dialect("HAR", &["startedDateTime"], &[("time", "duration_ms"), ("cache", "")]),
];

/// The layouts of lines, in the syntax of nginx's `log_format`. Of those that fit, the first is taken.
///
/// A space stands for any run of blanks, and what follows the last field is ignored. `$_` is any text. `$maybe_host`
/// counts if it looks like a host's name, `$more` is any number of [loose fields](super::lines::pairs), and `$numbers`
/// is nothing but numbers.
pub(super) const LAYOUTS: &[(&str, &str)] = &[
    (
        "ingress-nginx",
        r#"$_[$time] "$request" $status $body_bytes_sent "$_" "$_" $_ $request_time [$proxy_upstream_name] [$_] $upstream_addr $upstream_response_length $upstream_response_time"#,
    ),
    ("Traefik", r#"$_[$time] "$request" $status $bytes "$_" "$_" $_ $router_name $_ ${duration_ms}ms"#),
    (
        "Istio",
        r#"[$time] "$request" $status $_ $_ $_ "$_" $_ $bytes_sent $duration_ms $upstream_service_time "$_" "$_" "$_" "$authority""#,
    ),
    (
        "Envoy",
        r#"[$time] "$request" $status $_ $_ $bytes_sent $duration_ms $upstream_service_time "$_" "$_" "$_" "$authority""#,
    ),
    (
        "HAProxy",
        r#"$_ [$time] $_ $backend_name/$_ $_/$_/$_/$upstream_time_ms/$duration_ms $status $bytes $_{$maybe_host}$_"$request""#,
    ),
    (
        "HAProxy",
        r#"$_ [$time] $_ $backend_name/$_ $_/$_/$_/$upstream_time_ms/$duration_ms $status $bytes $_"$request""#,
    ),
    ("AWS load balancer", r#"$_ $time $_ $_ $_ $_ $target_processing_time $_ $status $_ $_ $sent_bytes "$request""#),
    ("AWS load balancer", r#"$time $_ $_ $_ $_ $backend_processing_time $_ $status $_ $_ $sent_bytes "$request""#),
    ("Apache or nginx", r#"$maybe_host $maybe_host $_ $_ [$time] "$request" $status $bytes$more"#),
    ("Apache or nginx", r#"$_ $maybe_host $_ [$time] "$request" $status $bytes$more"#),
    ("Apache or nginx", r#"$_[$time] $maybe_host "$request" $status $bytes$more"#),
    ("Apache or nginx", r#"$_[$time] "$request" $status $bytes$more"#),
    ("Apache or nginx", r#"$_ $_ $_ $time "$request" $status $bytes$more"#),
    (
        "Nginx Proxy Manager",
        r#"[$time] $cache_status $upstream_status $status - $method $_ $host "$request_uri" [Client $_] [Length $bytes]"#,
    ),
    ("Squid", "$time $elapsed_ms $_ $cache_status/$status $bytes $method $url"),
    ("apt-cacher-ng", "$time|$transfer_kind|$bytes|$_|$request_uri"),
    ("name=value", "$more"),
    ("time id size", "$time $object_id $size$numbers"),
];

/// The formats that servers know by name, for `--log-format`.
pub(super) const NICKNAMES: &[(&str, &str)] = &[
    ("common", r#"%h %l %u %t "%r" %>s %b"#),
    ("combined", r#"%h %l %u %t "%r" %>s %b "%{Referer}i" "%{User-Agent}i""#),
    ("vhost_combined", r#"%v:%p %h %l %u %t "%r" %>s %O "%{Referer}i" "%{User-Agent}i""#),
];

/// What is put before a log's lines by whatever collects them. `$stamp` is a date, which serves lines that have none.
pub(super) const PREFIXES: &[(&str, &str)] = &[
    ("a container's log", "$stamp stdout $_ $message"),
    ("a container's log", "$stamp stderr $_ $message"),
    ("Docker Compose's output", "$_ | $stamp $message"),
    ("Docker Compose's output", "$_ | $message"),
    ("Caddy's console output", "${stamp/1} $_ $_ handled request $message"),
    ("Caddy's console output", "$time $_ $_ handled request $message"),
    ("kubectl's output", "[pod/$_] $message"),
    ("the journal or syslog", "$syslog_stamp $_ $_: $message"),
    ("the journal or syslog", "<$_>$syslog_stamp $_: $message"),
    ("the journal or syslog", "$stamp $_ $_: $message"),
    ("Docker's output", "$stamp $message"),
];

/// The members of JSON objects in which collectors keep a log's lines.
pub(super) const ENVELOPES: &[(&str, &str)] = &[
    ("Docker's log file", "log"),
    ("the journal", "MESSAGE"),
    ("JSON", "message"),
    ("JSON", "textPayload"),
    ("JSON", "line"),
];
