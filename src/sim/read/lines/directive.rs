//! Turns what `--log-format` is given into a format string in nginx's syntax.

use crate::sim::read::formats::NICKNAMES;

/// Apache's directives, with their argument in lower case.
const APACHE: &[(&str, char, &str)] = &[
    ("", 't', "[$time]"),
    ("", 'r', "${request}"),
    ("", 'm', "${method}"),
    ("", 'U', "${path}"),
    ("", 'q', "${query}"),
    ("", 's', "${status}"),
    ("", 'b', "${bytes}"),
    ("", 'B', "${bytes}"),
    ("", 'O', "${bytes_sent}"),
    ("", 'v', "${server_name}"),
    ("", 'V', "${vhost}"),
    ("", 'D', "${duration_us}"),
    ("", 'T', "${elapsed_s}"),
    ("s", 'T', "${elapsed_s}"),
    ("ms", 'T', "${duration_ms}"),
    ("us", 'T', "${duration_us}"),
    ("sec", 't', "${time}"),
    ("msec", 't', "${time}"),
    ("usec", 't', "${time}"),
    ("host", 'i', "${http_host}"),
    ("x-forwarded-for", 'i', "${forwarded_for}"),
    ("range", 'i', "${http_range}"),
    ("content-range", 'o', "${content_range}"),
    ("cache-control", 'o', "${cache_control}"),
    ("x-cache", 'o', "${cache_status}"),
    ("cache-status", 'e', "${cache_status}"),
];

/// `given` is nginx's or Apache's format string, alone or with the directive around it, or a common one's name.
pub fn format_string(given: &str) -> Result<String, String> {
    let given = given.trim();
    let given = NICKNAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(given)).map_or(given, |known| known.1);
    let format = match given.split_once(char::is_whitespace) {
        Some(("log_format", rest)) => strings(rest).concat(),
        Some((word, rest)) if word.eq_ignore_ascii_case("LogFormat") => strings(rest).concat(),
        _ if given.starts_with('\'') => strings(given).concat(),
        _ => given.to_owned(),
    };
    let format = format.replace("\\\"", "\"").replace("\\t", "\t").replace("\\n", "");
    if format.contains('$') { Ok(format) } else { from_apache(&format) }
}

/// The quoted strings in `text`, with their escapes left in.
fn strings(text: &str) -> Vec<String> {
    let (mut strings, mut characters) = (Vec::new(), text.chars());
    while let Some(quote) = characters.find(|c| "'\"".contains(*c)) {
        let mut is_escaped = false;
        let is_inside = |&c: &char| {
            let was_escaped = is_escaped;
            is_escaped = c == '\\' && !was_escaped;
            was_escaped || c != quote
        };
        strings.push(characters.by_ref().take_while(is_inside).collect());
    }
    strings
}

fn from_apache(mut rest: &str) -> Result<String, String> {
    let mut format = String::new();
    while let Some((before, directive)) = rest.split_once('%') {
        let directive = directive.trim_start_matches(|c: char| "<>!,".contains(c) || c.is_ascii_digit());
        let (argument, directive) = match directive.strip_prefix('{') {
            Some(inside) => inside.split_once('}').ok_or("a %{ is not closed")?,
            None => ("", directive),
        };
        let argument = argument.trim_start_matches("begin:").trim_start_matches("end:");
        let mut letters = directive.chars();
        let letter = letters.next().ok_or("it ends in the middle of a directive")?;
        if letter == '^' {
            letters.nth(1);
        }
        let known = APACHE.iter().find(|known| known.0.eq_ignore_ascii_case(argument) && known.1 == letter);
        format += before;
        format += &match (known, letter) {
            (Some((.., variable)), _) => (*variable).into(),
            (None, 't') => from_strftime(argument),
            (None, '%') => "%".into(),
            (None, _) => "${_}".into(),
        };
        rest = letters.as_str();
    }
    Ok(format + rest)
}

fn from_strftime(layout: &str) -> String {
    let has = |letters: &str| letters.chars().any(|letter| layout.contains(&format!("%{letter}")));
    let name = if has("THs") {
        "time"
    } else if has("FDde") {
        "date"
    } else {
        "_"
    };
    let inner = layout.trim_matches(['[', ']']);
    layout.replacen(inner, &format!("${{{name}/{}}}", inner.matches(' ').count()), 1)
}
