//! Wording that complaints about a file share, whether they come from its first lines or from all of it.

pub(super) const ID_IS_NO_KEY: &str =
    "its id seems to number requests, not objects; name the column of URLs, as in --field link=url or --field id=key";

pub(super) fn excerpt(line: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(&line[..line.len().min(200)]))
}
