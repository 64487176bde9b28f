//! Whether two bodies are the same page, apart from what changes each time that one is made. Pure.

use memchr::memmem;

/// From this length on, a word with a digit in it is taken for a nonce, an id or a time.
const SHORTEST_NONCE: usize = 8;
const SHORTEST_RANDOM_LETTERS: usize = 20;
/// A shorter value may be in a page by chance.
const SHORTEST_ECHO: usize = 6;

/// `sent` has values that only the visitor sent. They may look like nonces, but a page that repeats one depends on it.
pub(super) fn are_alike<'a>(guests: &[u8], visitors: &[u8], mut sent: impl Iterator<Item = &'a [u8]>) -> bool {
    let is_echoed = |value: &[u8]| {
        value.len() >= SHORTEST_ECHO && memmem::find(visitors, value).is_some() && memmem::find(guests, value).is_none()
    };
    guests == visitors || (!sent.any(is_echoed) && Lasting::of(guests).eq(Lasting::of(visitors)))
}

/// The words and signs of a body, less its nonces, times and comments. An address is never left out.
struct Lasting<'a> {
    rest: &'a [u8],
    in_comment: bool,
    in_script: bool,
}

impl<'a> Lasting<'a> {
    fn of(body: &'a [u8]) -> Self {
        Self { rest: body, in_comment: false, in_script: false }
    }

    fn take_while(&mut self, is_wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let length = self.rest.iter().take_while(|&&byte| is_wanted(byte)).count();
        self.rest.split_off(..length).unwrap_or_default()
    }

    fn skip_base64(&mut self) {
        self.take_while(|byte| byte.is_ascii_alphanumeric() || b"+/=_-".contains(&byte));
    }

    fn changes_by_itself(&self, word: &[u8]) -> bool {
        if !word.iter().any(u8::is_ascii_digit) {
            return word.len() >= SHORTEST_RANDOM_LETTERS && word.iter().all(u8::is_ascii_alphabetic);
        }
        // A price has two decimals, and the time that a page took has more.
        let is_duration = || word.iter().rposition(|&byte| byte == b'.').is_some_and(|at| word.len() - at > 3);
        self.in_script || word.len() >= SHORTEST_NONCE || word.contains(&b':') || is_duration()
    }
}

impl<'a> Iterator for Lasting<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        loop {
            let word = self.take_while(|byte| byte.is_ascii_alphanumeric() || b".:".contains(&byte));
            if word.is_empty() {
                match self.rest {
                    [b'<', b'!', b'-', b'-', ..] => self.in_comment = !self.in_script,
                    [b'-', b'-', b'>', ..] => self.in_comment = false,
                    [b'<', tag @ ..] if tag.starts_with(b"script") => self.in_script = !self.in_comment,
                    [b'<', tag @ ..] if tag.starts_with(b"/script") => self.in_script = false,
                    _ => {}
                }
                let sign = self.rest.split_off(..1)?;
                if !self.in_comment {
                    return Some(sign);
                }
            } else if is_like_an_address(word) {
                return Some(word);
            } else if self.in_comment {
                continue;
            } else if word == b"nonce" && matches!(self.rest, [b'=' | b'-' | b'"', ..]) {
                self.take_while(|byte| b"=\"':".contains(&byte));
                self.skip_base64();
            } else if !self.changes_by_itself(word) {
                return Some(word);
            } else if word.len() >= SHORTEST_NONCE {
                // The rest of a UUID, say.
                self.take_while(|byte| byte.is_ascii_alphanumeric() || b"+=_-".contains(&byte));
            }
        }
    }
}

fn is_like_an_address(word: &[u8]) -> bool {
    let count = |sign| word.iter().filter(|&&byte| byte == sign).count();
    count(b'.') >= 3 || count(b':') >= 4 || word.windows(2).any(|pair| pair == b"::")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn alike(guests: &str, visitors: &str) -> bool {
        are_alike(guests.as_bytes(), visitors.as_bytes(), [&b"k7f3a9c2e1"[..]].into_iter())
    }

    #[test]
    fn nonces_times_and_comments_do_not_set_pages_apart() {
        for (first, second) in [
            ("<script nonce=\"a+B/c==\">", "<script nonce=\"Zz9/+x==\">"),
            ("<input value=\"3f9a01bc77\">", "<input value=\"00c1d2e3f4\">"),
            ("made at 9:59:59 in 0.123 s", "made at 10:00:00 in 1.5077 s"),
            ("id 123e4567-e89b-12d3-a456-426614174000.", "id 9f1c0d2e-0000-4abc-8def-0123456789ab."),
            ("<!-- 12 queries, cached --><p>", "<!-- 9 queries --><p>"),
            ("<script>set({\"time\":98})</script>", "<script>set({\"time\":104})</script>"),
        ] {
            assert!(alike(first, second), "{first}");
        }
    }

    #[test]
    fn words_prices_addresses_and_the_visitors_own_values_do() {
        for (first, second) in [
            ("Hello", "Hallo"),
            ("<script></script>9.99", "<script></script>8.99"),
            ("0 items", "3 items"),
            ("User:192.0.2.10", "User:192.0.2.11"),
            ("<!-- 2001:db8::1 -->", "<!-- 2001:db8::2 -->"),
            ("<script>ip='192.0.2.10'</script>", "<script>ip='192.0.2.11'</script>"),
            ("ref 0000000000", "ref k7f3a9c2e1"),
            ("<p>", "<p><b>"),
        ] {
            assert!(!alike(first, second), "{first}");
        }
    }
}
