//! Which paths name one version of a file.

use crate::support::wildcard;

/// Patterns for a path's last segment, or for as many as they have. `#` stands for a number, and a `!` in front makes
/// an exception.
#[derive(Clone, Debug, Default)]
pub(crate) struct Versioned {
    patterns: Vec<String>,
    exceptions: Vec<String>,
}

impl Versioned {
    pub fn new(patterns: &[String]) -> Self {
        let mut versioned = Self::default();
        for pattern in patterns {
            match pattern.strip_prefix('!') {
                Some(exception) => versioned.exceptions.push(without_numbers(exception)),
                None => versioned.patterns.push(without_numbers(pattern)),
            }
        }
        versioned
    }

    pub fn covers(&self, path: &str) -> bool {
        if self.patterns.is_empty() {
            return false;
        }
        let path = without_numbers(path);
        let fits = |pattern: &String| {
            let mut segments = path.rsplit('/');
            pattern.rsplit('/').all(|piece| segments.next().is_some_and(|segment| wildcard::matches(piece, segment)))
        };
        self.patterns.iter().any(fits) && !self.exceptions.iter().any(fits)
    }
}

/// With one `#` for each run of digits.
fn without_numbers(text: &str) -> String {
    let mut result = String::with_capacity(text.len());
    for letter in text.chars().map(|letter| if letter.is_ascii_digit() { '#' } else { letter }) {
        if !(letter == '#' && result.ends_with('#')) {
            result.push(letter);
        }
    }
    result
}
