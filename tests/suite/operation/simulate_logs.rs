//! `tenure simulate` on the logs of today's servers.

use std::io::{Read, Write};

use serde_json::{Value, json};

use crate::kit::*;
use crate::operation::command_line::complaint;
use crate::operation::simulate::file;

/// Site, path, size and fetch time. With 300 bytes LRU hits only the third, unless the sites or queries are merged.
const REQUESTS: [(&str, &str, u32, u32); 6] = [
    ("a.test", "/x?p=1", 100, 400),
    ("b.test", "/x?p=1", 200, 100),
    ("a.test", "/x?p=1", 100, 400),
    ("a.test", "/x?p=2", 200, 100),
    ("b.test", "/x?p=1", 200, 100),
    ("a.test", "/x?p=1", 100, 500),
];
/// Requests, misses and seconds saved.
const EXPECTED: &str = "6 5 0.400";

const COMBINED: &str = r#"192.0.2.1 - - [<clf>] "GET <uri> HTTP/1.1" 200 <size> "-" "Agent \"x\" rt=9.000 c.test""#;
const NGINX: &str = "<host> <combined> <s>";

/// One line for each request, with what is in angle brackets filled in.
fn spell(layout: &str) -> Vec<String> {
    let line = |(at, (host, uri, size, ms)): (usize, (&str, &str, u32, u32))| {
        let (path, query) = uri.split_once('?').unwrap();
        let values = [
            ("combined", COMBINED.to_owned()),
            ("clf", format!("31/Jan/2026:13:00:0{at} +0100")),
            ("iso", format!("2026-01-31T12:00:0{at}Z")),
            ("epoch", format!("176986080{at}")),
            ("at", at.to_string()),
            ("host", host.into()),
            ("uri", uri.into()),
            ("path", path.into()),
            ("query", query.into()),
            ("size", size.to_string()),
            ("ms", ms.to_string()),
            ("s", format!("0.{ms}")),
        ];
        values.iter().fold(layout.to_owned(), |line, (name, value)| line.replace(&format!("<{name}>"), value)) + "\n"
    };
    REQUESTS.into_iter().enumerate().map(line).collect()
}

/// The result, and the notes on standard error.
fn replay(contents: &[impl AsRef<[u8]>], options: &[&str]) -> (String, String) {
    let files: Vec<_> = contents.iter().map(file).collect();
    let mut command = tenure(&["simulate", "--policy", "lru", "--size", "300", "--format", "json"]);
    let output = command.args(files.iter().map(|file| file.path())).args(options).output().unwrap();
    let notes = String::from_utf8(output.stderr).unwrap();
    let row = &serde_json::from_slice::<Value>(&output.stdout).expect(&notes)[0];
    (format!("{} {} {:.3}", row["requests"], row["misses"], row["saved_seconds"].as_f64().unwrap_or(0.0)), notes)
}

#[track_caller]
fn assert_read_as(title: &str, content: &str, options: &[&str]) {
    let (result, notes) = replay(&[content], options);
    assert!(result == EXPECTED && notes.contains(title) && !notes.contains("bad line"), "{result}: {notes}{content}");
}

#[test]
fn each_servers_log_is_read_with_its_hosts_queries_and_fetch_times() {
    for (title, layout) in [
        ("nginx", NGINX),
        ("nginx", r#"<host>:443 <combined> "198.51.100.1, 198.51.100.2" 7.000 0.000, <s> ."#),
        ("nginx", "<host> <combined> 7.000 <s> 0.001 0.002"),
        ("nginx", "<host> <combined> 7.000 0.001, 0.001 0.000, <s> 0.002"),
        ("nginx", "<host> <combined> <s> service=web ttl=long"),
        ("nginx", r#"<combined> rt=7.000 uct="0.001" urt="- : <s>" host=<host>"#),
        ("nginx", r#"192.0.2.1 - - [<iso>] "<host>" "GET <uri> HTTP/2.0" 200 <size> "-" "x" TLSv1.3 MISS <s> -"#),
        (
            "ingress-nginx",
            "<combined> 91 7.000 [ns-<host>-80] [] 192.0.2.5:80, 192.0.2.6:80 0, <size> 0.000, <s> 502, 200 ab",
        ),
        ("Traefik", r#"<combined> 7 "<host>@docker" "http://192.0.2.5:80" <ms>ms"#),
        ("Envoy", r#"[<iso>] "GET <uri> HTTP/2" 200 - 0 <size> 7000 <ms> "-" "a b" "id" "<host>" "192.0.2.5:80""#),
        (
            "Istio",
            r#"[<iso>] "GET <uri> HTTP/2" 200 - via_upstream - "-" 0 <size> <ms> - "-" "a b" "id" "<host>" "-" out"#,
        ),
        (
            "HAProxy",
            r#"Jan 31 12:00:00 lb haproxy[1]: 192.0.2.1:5 [31/Jan/2026:12:00:0<at>.000] fe~ be/s 0/0/0/<ms>/7000 200 <size> - - ---- 1/1/0/0/0 0/0 {a b|<host>} "GET <uri> HTTP/1.1""#,
        ),
        (
            "AWS",
            r#"h2 <iso> app/lb/1 192.0.2.1:5 192.0.2.5:80 0.001 <s> 0.000 200 200 34 <size> "GET https://<host>:443<uri> HTTP/2.0" "a b" - -"#,
        ),
        (
            "AWS",
            r#"<iso> lb 192.0.2.1:5 192.0.2.5:80 0.001 <s> 0.000 200 200 0 <size> "GET http://<host>:80<uri> HTTP/1.1" "a""#,
        ),
        (
            "JSON",
            r#"{"time_local":"<clf>","host":"<host>","uri":"/index.php","request":"GET <uri> HTTP/1.1","status":"200","body_bytes_sent":"<size>","agent":"\x22","request_time":"<s>","upstream_response_time":""}"#,
        ),
        (
            "Caddy",
            r#"{"ts":<epoch>.5,"msg":"handled request","request":{"method":"GET","host":"<host>","uri":"<uri>","headers":{"Host":["c"]}},"bytes_read":0,"duration":<s>,"size":<size>,"status":200}"#,
        ),
        (
            "Caddy JSON log, in Caddy's console",
            "2026/01/31 12:00:0<at>.000\t\x1b[34mINFO\x1b[0m\thttp.log.access\thandled request\t{\"request\": {\"method\": \"GET\", \"host\": \"<host>\", \"uri\": \"<uri>\"}, \"duration\": <s>, \"size\": <size>, \"status\": 200, \"resp_headers\": {}}",
        ),
        (
            "span 5s",
            "<iso> box heroku[router]: at=info method=GET path=\"<uri>\" host=<host> dyno=web.1 service=<ms>ms status=200 bytes=<size>",
        ),
        (
            "latency as the request time (taken as seconds)",
            r#"{"key":"k","url":"http://<host><uri>","service":"web","status":"ok","code":200,"latency":<s>,"request":{"size":9},"response":{"bytes":<size>},"request_headers":{"cache-control":"max-age=0"}}"#,
        ),
        (
            "Cloudflare",
            r#"{"ClientRequestHost":"<host>","ClientRequestURI":"<uri>","EdgeResponseBytes":<size>,"EdgeResponseStatus":200,"EdgeStartTimestamp":<epoch>000000000,"EdgeEndTimestamp":<epoch><ms>000000}"#,
        ),
        (
            "Traefik JSON",
            r#"{"DownstreamContentSize":<size>,"DownstreamStatus":200,"Duration":<ms>000000,"RequestHost":"<host>","RequestMethod":"GET","RequestPath":"<uri>","StartUTC":"<iso>"}"#,
        ),
        (
            "Envoy JSON",
            r#"{"start_time":"<iso>","method":"GET","path":"<uri>","response_code":200,"response_flags":"-","bytes_sent":<size>,"duration":<ms>,"upstream_service_time":null,"authority":"<host>"}"#,
        ),
        (
            "Cloudflare",
            r#"{"ClientRequestHost":"<host>","ClientRequestMethod":"GET","ClientRequestURI":"<uri>","EdgeResponseBytes":<size>,"EdgeResponseStatus":200,"EdgeStartTimestamp":<epoch>000000000,"OriginResponseDurationMs":<ms>}"#,
        ),
    ] {
        assert_read_as(title, &spell(layout).concat(), &[]);
    }
}

#[test]
fn logs_with_a_header_are_read_by_it() {
    for (title, header, layout) in [
        (
            "taken as milliseconds",
            "#Version: 1.0\n#Fields: date time cs-method cs-uri-stem cs-uri-query cs-host sc-status sc-bytes time-taken",
            "2026-01-31 12:00:0<at> GET <path> <query> <host> 200 <size> <ms>",
        ),
        (
            "CloudFront",
            "#Fields: date time x-edge-location sc-bytes cs-method cs(Host) cs-uri-stem sc-status cs-uri-query x-host-header time-taken",
            "2026-01-31\t12:00:0<at>\tLHR\t<size>\tGET\td1.test\t<path>\t200\t<query>\t<host>\t<s>",
        ),
        (
            "6 with a method other than GET",
            "id,Date,Method,Host,Request,Status,Bytes,Response time (s),Note",
            "<at>,31/01/2026 12:00:0<at>,GET,<host>,<uri>,200 OK,<size> B,<s>,\"two\nlines\"\n9,,POST,,/form,200,9,1,",
        ),
    ] {
        assert_read_as(title, &format!("{header}\n{}", spell(layout).concat()), &[]);
    }
}

#[test]
fn a_traces_headings_have_fixed_units_which_are_reported() {
    for (heading, value, unit) in [
        ("cost", "<ms>", "milliseconds"),
        ("latency", "<ms>.0", "milliseconds"),
        ("costs", "<s>", "seconds"),
        ("LATENCYS", "<s>", "seconds"),
    ] {
        let rows = spell(&format!("<host><uri>,<size>,{value}")).concat();
        assert_read_as(&format!("(taken as {unit})"), &format!("key,size,{heading}\n{rows}"), &[]);
    }
    assert_eq!(replay(&["key,size,costs\na,1,40\na,1,40\n"], &[]).0, "2 1 40.000");
    assert_eq!(replay(&["key,size,latency\na,1,2.25\na,1,2.25\n"], &[]).0, "2 1 0.002");
}

#[test]
fn a_column_that_is_not_what_its_name_suggests_is_left_out() {
    for (heading, value, note) in [
        ("day", "Mon", r#"day is not used as the date, since it has values such as "Mon""#),
        ("day", "<ms>", "day is not used"),
        ("hour", "3", "hour is not used"),
        ("method", "lru", "method is not used"),
        ("status", "active", "status is not used"),
        ("code", "<at><size>", "code is not used"),
        ("ttl", "long", "ttl is not used"),
        ("cache", "disk", "cache is not used"),
        ("fetch", "yes", "fetch is not used"),
        ("service", "web", "CSV"),
        ("content_length", "9", "length as the size"),
    ] {
        let rows = spell(&format!("<host><uri>,<size>,<ms>,{value}")).concat();
        assert_read_as(note, &format!("id,length,latency,{heading}\n{rows}"), &[]);
    }
    assert_eq!(replay(&["key,size,service\na,1,7\na,1,7\n"], &[]).0, "2 1 0.000");
}

#[test]
fn a_time_is_a_clock_or_a_duration_as_its_values_show() {
    for (headings, values, note) in [
        ("timestamp,time", "<iso>,<ms>", "span 5s"),
        ("timestamp,Time (s)", "<epoch>,<s>", "span 5s"),
        ("date,time", "<iso>,<ms>ms", "span 5s"),
        ("Time (ms)", "<ms>", "Time (ms) as the request time"),
        ("created_at,time,cost", "2020-01-01,<at>,<ms>", "span 5s"),
        ("time_ms,cost", "<at>,<ms>", "span 5ms"),
        ("time,cost", "2026013112<at>000,<ms>", "span 50m"),
        ("time,cost", "4605<at>.5,<ms>", "span 5s"),
        ("date,cost", "4605<at>.5,<ms>", "span 5days"),
        ("date,hour,cost", "2026-01-31,12:00:0<at>,<ms>", "span 5s"),
        ("date,hour,cost", "20260131,<at>,<ms>", "span 5h"),
        ("date,cost", "2026-01-1<at>,<ms>", "the times are whole days"),
    ] {
        let rows = spell(&format!("<host><uri>,<size>,{values}")).concat();
        assert_read_as(note, &format!("key,size,{headings}\n{rows}"), &[]);
    }
    let notes = |step: f64| {
        let rows: String = (0..121).map(|at| format!("{:.8},a,1\n", 46_053.5 + f64::from(at) * step)).collect();
        replay(&[format!("time,key,size\n{rows}")], &[]).1
    };
    assert!(notes(1.0 / 86_400.0).contains("span 2m\n"), "a spreadsheet's days");
    assert!(notes(0.001_234_56).contains("all requests fall within a second"));
}

#[test]
fn haproxys_urls_and_paths_name_the_same_objects() {
    let line = |target: &str| {
        format!(
            "192.0.2.1:5 [31/Jan/2026:12:00:00.000] fe be/s 0/0/0/7/7 200 9 - - ---- 1/1/0/0/0 0/0 \"GET {target} HTTP/1.1\"\n"
        )
    };
    let (result, notes) = replay(&[["/x", "https://a.test/x"].map(line).concat(), line("https://A.test:443/x")], &[]);
    assert!(result == "3 1 0.014" && !notes.contains("several hosts"), "{result}: {notes}");
    let (result, notes) = replay(&[["https://a.test/x", "https://b.test/x", "/x"].map(line).concat()], &[]);
    assert!(result == "3 2 0.007" && notes.contains("several hosts"), "{result}: {notes}");
}

#[test]
fn a_log_is_found_after_much_other_output() {
    let start = "2026/01/31 12:00:00 [notice] 1#1: start worker process\n".repeat(1000);
    assert_eq!(replay(&[start + &spell(NGINX).concat()], &[]).0, EXPECTED);
}

#[test]
fn a_har_file_or_a_list_is_read_however_it_is_indented() {
    let entry = r#"{"startedDateTime":"<iso>","time":<ms>,"cache":{},"request":{"method":"GET","url":"https://<host><uri>"},
        "response":{"status":200,"bodySize":-1,"headers":[{"name":"cache-control","value":"max-age=60"}],"content":{"size":<size>}}}"#;
    let mut entries: Vec<Value> = spell(entry).iter().map(|entry| serde_json::from_str(entry).unwrap()).collect();
    entries[0]["response"]["content"]["text"] = "a\"}]\\".repeat(400_000).into();
    let har = json!({"log": {"pages": [{"startedDateTime": "2026-01-31T12:00:00Z"}], "entries": entries}});
    for content in [format!("{har}"), format!("{har:#}"), format!("{:#}", json!(entries))] {
        let (result, notes) = replay(&[content], &[]);
        assert!(
            result == EXPECTED && notes.contains("HAR") && notes.contains("lifetimes of 3 of 3"),
            "{result}: {notes}"
        );
        assert!(!notes.contains("bad line"), "{notes}");
    }
}

#[test]
fn a_log_is_read_inside_what_collected_it() {
    let json = r#"{"time":"<iso>","url":"https:\/\/<host><uri>","size":<size>,"duration_ms":<ms>}"#;
    for layout in [NGINX, json] {
        for prefix in [
            "Feb  1 12:00:00 box.test web[12]: ",
            "2026-01-31T12:00:00+0000 box.test web[12]: ",
            "2026-01-31T12:00:00.5Z stdout F ",
            "2026-01-31T12:00:00.5Z ",
            "web-1  | ",
            "\x1b[36mweb-1  | \x1b[0m",
        ] {
            assert_read_as(", in ", &spell(&format!("{prefix}{layout}")).concat(), &[]);
        }
        for member in ["log", "MESSAGE"] {
            let wrap = |line: &String| format!("{}\n", json!({member: line, "time": "2026-01-31T12:00:00Z"}));
            assert_read_as(", in ", &spell(layout).iter().map(wrap).collect::<String>(), &[]);
        }
    }
}

#[test]
fn a_format_string_is_taken_as_the_servers_settings_have_it() {
    for (format, layout) in [
        (r#"%v %h %l %u %t "%r" %>s %b "%{Referer}i" "%{User-Agent}i" %D"#, "<host> <combined> <ms>000"),
        (
            r#"LogFormat "%{%Y-%m-%d %T}t\t%{Host}i \"%m %U%q\" %s %B %{ms}T" own"#,
            "2026-01-31 12:00:0<at>\t<host> \"GET <uri>\" 200 <size> <ms>",
        ),
        (
            "$time_local $request $status $bytes_sent $upstream_response_time $host",
            "<clf> GET <uri> HTTP/1.1 200 <size> 0.000, <s> <host>",
        ),
        (
            "log_format own '$msec|$scheme://$host$uri$is_args$args|'\n  '$body_bytes_sent|${request_time}s';",
            "<epoch>.000|https://<host><uri>|<size>|<s>s",
        ),
    ] {
        assert_read_as("the format given", &spell(layout).concat(), &["--log-format", format]);
    }
    let (result, notes) = replay(&[spell("<host>:80 <combined>").concat()], &["--log-format", "vhost_combined"]);
    assert_eq!(result, "6 5 0.000", "{notes}");
    let own = spell(r#"{"link":"http://<host><uri>","sent":<size>,"spent":<ms>000}"#).concat();
    assert_read_as("link as the key", &own, &["--field", "link=url,sent=size,spent=duration_us"]);
}

#[test]
fn files_give_one_result_in_any_order_and_compression() {
    let lines = spell(NGINX);
    let mut xz = lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
    xz.write_all([&lines[1][..], &lines[3]].concat().as_bytes()).unwrap();
    let mut bzip2 = Vec::new();
    bzip2::read::BzEncoder::new(lines[2].as_bytes(), bzip2::Compression::fast()).read_to_end(&mut bzip2).unwrap();
    let parts = [Vec::new(), lines[4..].concat().into(), xz.finish().unwrap(), bzip2, lines[0].clone().into()];
    assert_eq!(replay(&parts, &[]).0, EXPECTED);

    let (result, notes) = replay(&[[&lines[2..], &lines[..2]].concat().concat()], &[]);
    assert!(result == EXPECTED && notes.contains("goes back in one place"), "{result}: {notes}");
    assert!(replay(&[&lines[0], &lines[0]], &[]).1.contains("may be counted twice"));
}

#[test]
fn a_hit_in_the_logging_cache_costs_what_its_miss_did_and_a_static_file_what_it_took() {
    let line =
        |path: &str, times: &str| format!("- - - [31/Jan/2026:12:00:00 +0000] \"GET {path} HTTP/1.1\" 200 9 {times}\n");
    let (page, again, file) =
        (line("/", "rt=5.000 urt=2.000"), line("/", "rt=0.001 urt=-"), line("/a", "rt=0.004 urt=-"));
    assert_eq!(replay(&[[&page[..], &again, &file, &file].concat()], &[]).0, "4 2 2.004");
    let edge = |ms| format!(r#"{{"url":"/","size":9,"EdgeResponseStatus":200,"OriginResponseDurationMs":{ms}}}"#);
    assert_eq!(replay(&[[2000, 0].map(edge).join("\n")], &[]).0, "2 1 2.000");
    assert_eq!(replay(&[line("/", "rt=2.000 cache=MISS") + &line("/", "rt=0.001 cache=HIT")], &[]).0, "2 1 2.000");
}

#[test]
fn a_cdns_hit_is_known_by_a_flag_or_by_the_status_of_any_tier() {
    let google = |more| format!(r#"{{"httpRequest":{{"requestUrl":"https://a.test/","responseSize":"9",{more}}}}}"#);
    assert_eq!(
        replay(&[[r#""latency":"2s""#, r#""latency":"0.002s","cacheHit":true"#].map(google).join("\n")], &[]).0,
        "2 1 2.000"
    );
    for (name, miss, hit) in [
        ("cacheStatus", "0", "1"),
        ("cache_hit", "false", "true"),
        ("x_cache", "MISS, MISS", "MISS, HIT"),
        ("fastly_info_state", "MISS-CLUSTER", "HIT-STALE"),
        ("cf-cache-status", "EXPIRED", "HIT"),
    ] {
        let line = |(ms, status)| json!({"url": "/", "size": 9, "duration_ms": ms, name: status}).to_string();
        assert_eq!(replay(&[[(2000, miss), (1, hit)].map(line).join("\n")], &[]).0, "2 1 2.000", "{name}");
    }
}

#[test]
fn lifetimes_come_from_the_log_and_else_from_the_flag() {
    let requests = [0, 5, 10, 15].map(|time| format!("{time},a,1,1000,10\n{time},b,1,100,\n{time},c,1,10,0\n"));
    let log = [format!("time,key,size,cost,ttl\n{}", requests.concat())];
    for (options, expected, note) in [
        (&[][..], "12 7 2.300", "lifetimes of 2 of 3 objects; the others never expire"),
        (&["--ttl", "6s"], "12 8 2.200", "the others live for 6s"),
        (&["--field", "ttl="], "12 3 3.330", "there are no lifetimes, so nothing expires"),
        (&["--origin-connections", "9"], "12 7 2.300", "lifetimes of 2 of 3"),
    ] {
        let (result, notes) = replay(&log, options);
        assert!(result == expected && notes.contains(note), "{options:?}: {result}: {notes}");
    }
    let private = spell(r#"{"url":"<uri>","size":1,"sent_http_cache_control":"max-age=9, private"}"#).concat();
    assert_eq!(replay(&[private], &[]).0, "6 6 0.000");
}

#[test]
fn it_says_what_it_left_out_and_warns_of_what_would_mislead() {
    let others = [
        NGINX.replace("<combined>", &COMBINED.replace("GET", "POST")),
        NGINX.replace("<combined>", &COMBINED.replace("200", "404")),
    ];
    let (_, notes) = replay(&[[NGINX, &others[0], &others[1]].map(|layout| spell(layout).concat()).concat()], &[]);
    for note in [
        "fields used: request, vhost as the host, status, bytes as the size, request_time as the request time, time\n",
        "left out 12 requests: 6 with a method other than GET, 6 answered with an error",
        "most lines were dropped; the results are for 6 of 18",
    ] {
        assert!(notes.contains(note), "{notes}");
    }
    for (layout, note) in [
        (
            "<epoch> <ms> 192.0.2.1 TCP_MISS/200 <size> GET http://<host><path>? - - -",
            "queries were stripped from 6 URLs",
        ),
        (r#"{"uri":"<path>","size":<size>}"#, "no URL has a query"),
        (r#"{"uri":"<uri>","size":<size>,"date":"01/02/2026 12:00"}"#, "add --day-first"),
        ("<combined>", "names no host"),
        (
            r#"[<clf>] - 200 200 - GET https <host> "<uri>" [Client 192.0.2.1] [Length <size>] [Gzip -]"#,
            "6 requests for 3 objects (Nginx Proxy Manager",
        ),
    ] {
        let (_, notes) = replay(&[spell(layout).concat()], &[]);
        assert!(notes.contains(note), "{notes}");
    }
    let (_, notes) = replay(&["key,url,size,sent\nk,/a,1,2\n"], &["--field", "nope=url,SENT=size"]);
    assert!(notes.contains("by key, not by url; if that is wrong, add --field key="), "{notes}");
    assert!(notes.contains(r#"--field names "nope", but"#) && !notes.contains("SENT"), "{notes}");
}

#[test]
fn a_refusal_shows_the_line_and_the_way_out() {
    let ids: String = (0..30).map(|id| format!("{id},/a,5\n")).collect();
    for (content, options, expected) in [
        (
            "# mine\n/a|200|5\n".into(),
            &[][..],
            r#"line 2 is "/a|200|5"; give nginx's or Apache's format string with --log-format"#,
        ),
        (r#"{"link":"/a","size":5}"#.into(), &[], r#"but the key is missing; line 1 is "{\"link"#),
        (
            "/a 5\n".into(),
            &["--log-format", "%U|%b"],
            r#"no line fits --log-format: a field is missing, and line 1 is "/a 5""#,
        ),
        ("/a 5\n".into(), &["--log-format", "$uri $status"], "--log-format: it has no size"),
        ("#Fields: date cs-uri-stem\n".into(), &[], "add Bytes Sent"),
        ("id,link,status,size\n1,/a,200,5\n".into(), &[], "--field link=url"),
        (format!("id,link,size\n{ids}"), &[], "its id seems to number requests"),
        ("key,size\na,5\n\"b,5\nc,5\n".into(), &[], "a quote is still open"),
        (String::new(), &["--field", "link=address"], "expected NAME=KNOWN"),
    ] {
        let said = complaint(tenure(&["simulate"]).arg(file(content).path()).args(options));
        assert!(said.contains(expected), "{said}");
    }
}

#[test]
fn each_range_of_a_url_is_an_object_of_its_own() {
    let log = |layout: &str| {
        let spans = ["0-99", "100-199", "0-99", "200-299", "100-199"].into_iter().enumerate();
        let line = |(at, span)| {
            let start =
                format!(r#"[games] 192.0.2.1 / - - - [31/Jan/2026:13:00:0{at} +0000] "GET /a HTTP/1.1" 206 100"#);
            layout.replace("<start>", &start).replace("<span>", span) + "\n"
        };
        spans.map(line).collect::<String>()
    };
    for layout in [
        r#"<start> "-" "-" "MISS" "cdn.test" "bytes=<span>""#,
        r#"<start> "-" "-" bytes=<span>"#,
        r#"<start> "-" "-" "bytes <span>/900""#,
        r#"{"url":"/a","status":206,"size":100,"http_range":"bytes=<span>"}"#,
        r#"{"request":{"uri":"/a","headers":{"Range":["bytes=<span>"]}},"status":206,"size":100}"#,
    ] {
        let (result, notes) = replay(&[log(layout)], &[]);
        assert!(result.starts_with("5 3 ") && !notes.contains("no range"), "{layout}: {result}: {notes}");
    }
    let (result, notes) = replay(&[log("<start>")], &[]);
    assert!(result.starts_with("5 1 ") && notes.contains("names no range for 5 requests"), "{result}: {notes}");
    let skipping = complaint(tenure(&["simulate", "--skip-ranges"]).arg(file(log("<start>")).path()));
    assert!(skipping.contains("5 for part of an object"), "{skipping}");
}

#[test]
fn of_apt_cacher_ngs_log_only_what_went_to_clients_is_replayed() {
    let log = "1769860800|I|120|192.0.2.1|debrep/pool/a.deb\n\
               1769860800|O|100|192.0.2.1|debrep/pool/a.deb\n\
               1769860801|E|90|192.0.2.1|debrep/pool/b.deb [HTTP error, code: 404]\n\
               1769860802|O|100|2001:db8::2|debrep/pool/a.deb\n";
    let (result, notes) = replay(&[log], &[]);
    assert!(result.starts_with("2 1 ") && notes.contains("apt-cacher-ng"), "{result}: {notes}");
    assert!(!notes.contains("bad line") && !notes.contains("dropped"), "{notes}");
}
