//! A request as the store sees it, and which stored responses it may have.

use std::hash::{DefaultHasher, Hash, Hasher};

use http::HeaderMap;

use crate::semantics::caching::recoding;
use crate::semantics::caching::vary::ROUTE_KEY;
use crate::semantics::{Coding, Demands, Offer, Variant};
use crate::store::object::{Description, Object};
use crate::support::clock::Timestamp;

#[derive(Clone, Copy)]
pub(crate) struct Query<'a> {
    pub key: &'a str,
    pub headers: &'a HeaderMap,
    pub demands: &'a Demands,
    pub loopback_client: bool,
    /// Set if it may be given a copy in another coding.
    pub offer: Option<Offer>,
    /// It seeks something to make that copy of.
    pub in_any_coding: bool,
    /// When the request came. What was fresh then may answer it, however long it has waited since.
    pub arrived: Timestamp,
}

impl Query<'_> {
    /// Whether a response, just as it is, is for this request, fresh or not.
    pub fn selects(&self, description: &Description) -> bool {
        (self.may_see(description) && description.variant.matches(self.headers))
            || (self.in_any_coding && self.selects_in_any_coding(description))
    }

    pub(in crate::store) fn selects_in_any_coding(&self, description: &Description) -> bool {
        description.coding.and(self.offer).is_some()
            && self.may_see(description)
            && description.variant.matches_in_any_coding(self.headers)
    }

    fn may_see(&self, description: &Description) -> bool {
        let is_expected = || {
            !description.status.is_success()
                || recoding::is_expected_in_any_coding(self.headers, &description.headers())
        };
        description.audience.admits(self.demands, self.loopback_client)
            && (!self.demands.expects_tag || is_expected())
            && (!self.demands.has_route_key || description.variant.has_route_key())
    }

    /// Whether an object is for this request, as it is or by a copy that it has, fresh or not.
    pub fn can_have(&self, object: &Object) -> bool {
        let is_there = |coding| Some(coding) == object.description.coding || object.copies.has(coding);
        if self.wanted_coding(object).is_some_and(is_there) {
            self.selects_in_any_coding(&object.description)
        } else {
            self.selects(&object.description)
        }
    }

    pub fn wanted_coding(&self, object: &Object) -> Option<Coding> {
        let stored = object.description.coding?;
        recoding::wanted(self.offer?, stored, object.length(), self.demands.has_range)
    }

    /// The coding of a copy that this request wants, and that is yet to be made.
    pub fn missing_copy(&self, object: &Object) -> Option<Coding> {
        self.wanted_coding(object).filter(|&coding| {
            Some(coding) != object.description.coding
                && object.content.is_whole_in_memory()
                && object.copies.is_worth_making(coding, self.arrived)
        })
    }

    pub fn accepts(&self, object: &Object) -> bool {
        self.can_have(object) && self.finds_fresh(object)
    }

    /// Whether it would accept an answer that is just arriving, but for its route's check on each use.
    pub fn takes_as_it_arrives(&self, object: &Object) -> bool {
        self.can_have(object) && object.freshness().lifetime_waived
    }

    pub fn finds_fresh(&self, object: &Object) -> bool {
        object.freshness().satisfies(self.demands, self.arrived)
    }

    pub fn takes_while_revalidating(&self, object: &Object) -> bool {
        object.freshness().serves_while_revalidating(self.demands, self.arrived)
    }

    /// Equal for requests that are likely to be given the same answer, if it varies as `like` does.
    pub(in crate::store) fn group(&self, like: Option<&Variant>) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.loopback_client, self.demands.has_authorization).hash(&mut hasher);
        if self.demands.has_route_key {
            self.headers.get(ROUTE_KEY).hash(&mut hasher);
        }
        if let Some(variant) = like {
            variant.hash_request(self.headers, &mut hasher);
        }
        hasher.finish()
    }
}
