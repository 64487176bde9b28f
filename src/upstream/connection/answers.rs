//! A name's latest answers, and what they say about an address: whether the name has left it, or merely takes turns.
//!
//! Some name servers give a different part of a pool each time. So one answer that lacks an address proves nothing.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// An address that is in none of this many answers is gone, however much they vary.
const ANSWERS_KEPT: usize = 10;
const MOST_ADDRESSES: usize = 16;

#[derive(Default)]
pub(super) struct Answers {
    /// The latest first. An empty one says that the name does not exist.
    answers: VecDeque<Arc<[SocketAddr]>>,
    /// The name server varies their order, to spread the load.
    is_shuffled: bool,
    turn: usize,
}

impl Answers {
    pub fn push(&mut self, mut addresses: Vec<SocketAddr>) {
        alternate_families(&mut addresses);
        addresses.truncate(MOST_ADDRESSES);
        let answer = match self.answers.front() {
            Some(latest) if **latest == addresses => latest.clone(),
            latest => {
                self.is_shuffled |= latest.is_some_and(|latest| are_alike(latest, &addresses));
                addresses.into()
            }
        };
        self.answers.truncate(ANSWERS_KEPT - 1);
        self.answers.push_front(answer);
    }

    pub fn has_addresses(&self) -> bool {
        self.answers.front().is_some_and(|latest| !latest.is_empty())
    }

    /// The latest addresses, in the order in which to try them. If the name server would vary that, so does this.
    pub fn next_order(&mut self) -> Vec<SocketAddr> {
        let latest = self.answers.front().map_or(&[][..], |latest| latest);
        let (mut order, others): (Vec<_>, Vec<_>) =
            latest.iter().partition(|address| address.is_ipv6() == latest[0].is_ipv6());
        if self.is_shuffled && !order.is_empty() {
            self.turn = (self.turn + 1) % order.len();
            order.rotate_left(self.turn);
        }
        order.extend(others);
        alternate_families(&mut order);
        order
    }

    pub fn has_left(&self, ip: IpAddr) -> bool {
        let lacks = |answer: &&Arc<[SocketAddr]>| answer.iter().all(|address| address.ip() != ip);
        match self.answers.iter().take_while(lacks).count() {
            0 => false,
            ANSWERS_KEPT => true,
            _ => {
                let repeats = self.changes().take_while(|is_change| !is_change).count();
                repeats >= if self.changes().filter(|&is_change| is_change).count() > 1 { 2 } else { 1 }
            }
        }
    }

    /// Whether the latest answer is the first to differ, so that one more will tell a move from a turn.
    pub fn is_in_doubt(&self) -> bool {
        let mut changes = self.changes();
        changes.next() == Some(true) && !changes.any(|is_change| is_change)
    }

    /// For each answer, whether it differs from the one before.
    fn changes(&self) -> impl Iterator<Item = bool> {
        self.answers.iter().zip(self.answers.iter().skip(1)).map(|(later, earlier)| !are_alike(later, earlier))
    }
}

fn are_alike(one: &[SocketAddr], other: &[SocketAddr]) -> bool {
    one.len() == other.len() && one.iter().all(|address| other.contains(address))
}

/// RFC 8305 §4: keeps the resolver's order within each family, and takes turns between them.
fn alternate_families(addresses: &mut [SocketAddr]) {
    let first_is_v6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let mut seen = [0, 0];
    addresses.sort_by_cached_key(|address| {
        let family = usize::from(address.is_ipv6() != first_is_v6);
        seen[family] += 1;
        (seen[family], family)
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is an answer, and each digit in it an address. From 6 up they are IPv6.
    fn after(words: &str) -> Answers {
        let mut answers = Answers::default();
        words.split(' ').for_each(|word| answers.push(addresses(word)));
        answers
    }

    fn addresses(word: &str) -> Vec<SocketAddr> {
        let text = |digit| if digit < '6' { format!("192.0.2.{digit}:0") } else { format!("[2001:db8::{digit}]:0") };
        word.chars().filter(char::is_ascii_digit).map(|digit| text(digit).parse().unwrap()).collect()
    }

    #[test]
    fn a_name_has_left_an_address_once_its_answers_settle_without_it() {
        for (words, has_left) in [
            ("1 1 2", false),
            ("1 1 2 2", true),
            ("12 12 2 2", true),
            ("1 - -", true),
            ("12 21 12", false),
            ("1 2 1", false),
            ("1 2 3 4 5 2 3", false),
            ("1 2 1 2 2", false),
            ("1 2 1 2 2 2", true),
            ("1 2 3 2 3 2 3 2 3 2", false),
            ("1 2 3 2 3 2 3 2 3 2 3", true),
        ] {
            assert_eq!(after(words).has_left([192, 0, 2, 1].into()), has_left, "{words}");
        }
    }

    #[test]
    fn only_a_first_change_is_worth_a_second_look() {
        assert_eq!(
            ["1 1", "1 2", "1 2 2", "1 2 3"].map(|words| after(words).is_in_doubt()),
            [false, true, false, false]
        );
    }

    #[test]
    fn families_alternate_and_addresses_take_turns_only_if_the_name_server_has_them_do_so() {
        let (mut fixed, mut shuffled) = (after("6781 6781"), after("6781 7861"));
        assert_eq!([(); 2].map(|()| fixed.next_order()), ["6178", "6178"].map(addresses));
        assert_eq!([(); 3].map(|()| shuffled.next_order()), ["8167", "6178", "7186"].map(addresses));
    }
}
