//! The codings that this cache can make, and how much a client likes each (RFC 9110 §12.5.3).

use http::HeaderMap;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};

use super::{members, weighted};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coding {
    Zstd,
    Brotli,
    Gzip,
    Identity,
}

impl Coding {
    /// The best first.
    pub const ALL: [Self; 4] = [Self::Zstd, Self::Brotli, Self::Gzip, Self::Identity];

    pub fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Brotli => "br",
            Self::Gzip => "gzip",
            Self::Identity => "identity",
        }
    }

    /// `None` if it has another, or more than one.
    pub fn of(response: &HeaderMap) -> Option<Self> {
        let mut applied = members(response, CONTENT_ENCODING);
        applied.next().map_or(Some(Self::Identity), Self::named).filter(|_| applied.next().is_none())
    }

    fn named(name: &[u8]) -> Option<Self> {
        let name = if name.eq_ignore_ascii_case(b"x-gzip") { b"gzip" } else { name };
        Self::ALL.into_iter().find(|coding| coding.name().as_bytes().eq_ignore_ascii_case(name))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// Of each coding, in thousandths.
    weights: [u16; 4],
    /// One that it accepts, and in which it holds a copy that it means to go on with.
    pub named: Option<Coding>,
}

/// Identity is acceptable unless it is refused, but anything that is asked for is better.
const UNNAMED: [u16; 4] = [0, 0, 0, 1];

impl Offer {
    /// One who states none is given none, though the RFC would allow any.
    pub fn of(request: &HeaderMap) -> Self {
        let mut lines = request.get_all(ACCEPT_ENCODING).into_iter();
        // What browsers send is known by sight, since every hit comes this way.
        let weights = match (lines.next().map(|line| line.as_bytes()), lines.next()) {
            (None, _) => UNNAMED,
            (Some(b"gzip, deflate, br, zstd"), None) => [1000, 1000, 1000, 1],
            (Some(b"gzip, deflate, br"), None) => [0, 1000, 1000, 1],
            (Some(b"gzip, deflate" | b"gzip"), None) => [0, 0, 1000, 1],
            _ => Self::parse(request),
        };
        Self { weights, named: None }
    }

    pub fn naming(self, coding: Option<Coding>) -> Self {
        Self { named: coding.filter(|&coding| self.accepts(coding)), ..self }
    }

    fn parse(request: &HeaderMap) -> [u16; 4] {
        let (mut named, mut others) = ([None::<u16>; 4], None);
        for (name, weight) in members(request, ACCEPT_ENCODING).map(weighted) {
            match Coding::named(name) {
                Some(coding) => {
                    let known = &mut named[coding as usize];
                    *known = Some(weight.min(known.unwrap_or(weight)));
                }
                None if name == b"*" => others = Some(weight),
                None => {}
            }
        }
        // Those who send `*` seldom have the newer decoders.
        let unnamed = others.map_or(UNNAMED, |weight| [weight.min(1), weight.min(1), weight, weight]);
        std::array::from_fn(|at| named[at].unwrap_or(unnamed[at]))
    }

    pub fn accepts(self, coding: Coding) -> bool {
        self.weights[coding as usize] > 0
    }

    /// The coding that the client likes best. Among equals, compressing once more would gain too little.
    pub fn best(self, stored: Coding) -> Option<Coding> {
        let top = self.weights.into_iter().max().filter(|&top| top > 0)?;
        let as_it_is = (stored != Coding::Identity).then_some(stored);
        as_it_is.into_iter().chain(Coding::ALL).find(|&coding| self.weights[coding as usize] == top)
    }
}

#[cfg(test)]
mod tests {
    use super::Coding::*;
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn weights_decide_and_then_what_is_stored_and_then_what_is_best() {
        for (offer, stored, best) in [
            ("gzip, deflate, br, zstd", Identity, Some(Zstd)),
            ("gzip, deflate, br, zstd", Gzip, Some(Gzip)),
            ("gzip, deflate, br", Zstd, Some(Brotli)),
            ("gzip, deflate", Identity, Some(Gzip)),
            ("gzip", Brotli, Some(Gzip)),
            ("gzip;q=0.5, BR", Gzip, Some(Brotli)),
            ("x-gzip;q=0.1", Identity, Some(Gzip)),
            ("gzip;q=0.5, identity", Gzip, Some(Identity)),
            ("gzip, gzip;q=0", Gzip, Some(Identity)),
            ("deflate", Gzip, Some(Identity)),
            ("", Gzip, Some(Identity)),
            ("*", Identity, Some(Gzip)),
            ("*;q=0", Identity, None),
        ] {
            let request = fields(&format!("accept-encoding: {offer}"));
            assert_eq!(Offer::of(&request).weights, Offer::parse(&request), "{offer}");
            assert_eq!(Offer::of(&request).best(stored), best, "{offer}");
        }
    }
}
