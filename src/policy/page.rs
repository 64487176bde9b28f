//! Pages of results, such as a search's.

use std::ops::Range;

use xxhash_rust::xxh3::Xxh3Default;

/// Where an object stands in a series that people read in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// A hash that the pages of one series share.
    pub topic: u64,
    /// From 1.
    pub number: u32,
}

impl Page {
    /// Reads the number from the query parameter `parameter`; the rest of `url` is the topic. A URL
    /// with a query but no number is page 1. One with no query is not a page.
    pub(crate) fn of(url: &str, parameter: &str) -> Option<Self> {
        let (path, query) = url.split_once('?')?;
        let mut topic = Xxh3Default::new();
        for piece in
            [path].into_iter().chain(query.split('&').filter(|piece| piece.split('=').next() != Some(parameter)))
        {
            topic.update(piece.as_bytes());
            topic.update(b"&");
        }
        let number = number_in(url, parameter).map_or(Some(1), |digits| url[digits].parse().ok())?;
        Some(Self { topic: topic.digest(), number: number.max(1) })
    }

    /// The URL of the page after the one at `url`, which has a query.
    pub(crate) fn next_url(url: &str, parameter: &str) -> Option<String> {
        let Some(digits) = number_in(url, parameter) else { return Some(format!("{url}&{parameter}=2")) };
        let next = url[digits.clone()].parse::<u32>().ok()?.checked_add(1)?;
        Some(format!("{}{next}{}", &url[..digits.start], &url[digits.end..]))
    }
}

/// Where the value of `parameter` stands in `url`.
fn number_in(url: &str, parameter: &str) -> Option<Range<usize>> {
    let mut start = url.find('?')? + 1;
    url[start..].split('&').find_map(|piece| {
        let end = start + piece.len();
        start = end + 1;
        piece.strip_prefix(parameter)?.strip_prefix('=').map(|value| end - value.len()..end)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_of_one_search_share_a_topic_wherever_the_number_stands() {
        let [first, second, third, other] =
            ["/s?q=a", "/s?q=a&page=2", "/s?page=3&q=a", "/s?q=b&subpage=2"].map(|url| Page::of(url, "page").unwrap());
        assert_eq!([first.number, second.number, third.number, other.number], [1, 2, 3, 1]);
        assert!(first.topic == second.topic && second.topic == third.topic && first.topic != other.topic);
        assert_eq!([Page::of("/logo.png", "page"), Page::of("/s?page=last", "page")], [None, None]);
    }
}
