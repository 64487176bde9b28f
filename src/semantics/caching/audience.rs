//! Who may be given a stored answer. Its [variant](super::vary) then says which of them it suits.

use super::demands::Demands;

/// The set of those who are left out. The only operation on it leaves more out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Audience(u8);

impl Audience {
    pub const EVERYONE: Self = Self(0);
    /// The origin has not allowed its use for requests with `Authorization` (RFC 9111 §3.5).
    pub const WITHOUT_AUTHORIZATION: Self = Self(1);
    /// The origin has not said that it may be shared. It was made for an anonymous request, and serves only those.
    pub const ANONYMOUS: Self = Self(2);
    /// It came from an address that only loopback clients may reach.
    pub const LOOPBACK: Self = Self(4);

    /// Those who are in both.
    #[must_use]
    pub fn narrowed(self, to: Self) -> Self {
        Self(self.0 | to.0)
    }

    #[must_use]
    pub fn narrowed_if(self, condition: bool, to: Self) -> Self {
        if condition { self.narrowed(to) } else { self }
    }

    /// Whether all of it is in `other` too.
    pub fn is_within(self, other: Self) -> bool {
        self.narrowed(other) == self
    }

    pub fn admits(self, demands: &Demands, is_loopback_client: bool) -> bool {
        let is_outside = [
            (Self::WITHOUT_AUTHORIZATION, demands.has_authorization),
            (Self::ANONYMOUS, demands.is_personal()),
            (Self::LOOPBACK, !is_loopback_client),
        ];
        !is_outside.into_iter().any(|(group, is_outside)| is_outside && self.is_within(group))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn a_narrowed_audience_admits_just_those_whom_both_admit() {
        let requests = ["", "cookie: a=1", "authorization: Basic x", "x-api-key: k"].map(|it| Demands::of(&fields(it)));
        for (a, b) in (0..8).flat_map(|a| (0..8).map(move |b| (Audience(a), Audience(b)))) {
            for (demands, is_loopback) in requests.iter().flat_map(|it| [(it, false), (it, true)]) {
                let admits = |audience: Audience| audience.admits(demands, is_loopback);
                assert_eq!(admits(a.narrowed(b)), admits(a) && admits(b), "{a:?} {b:?} {demands:?}");
            }
        }
        assert_eq!(requests.map(|it| Audience::ANONYMOUS.admits(&it, true)), [true, false, false, false]);
    }
}
