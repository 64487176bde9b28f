//! The rules of a shared cache: may it be stored, for whom, how long, and as which variant.

pub(super) mod audience;
pub(crate) mod authorised;
pub(crate) mod conditional;
pub(super) mod demands;
pub(super) mod freshness;
pub(crate) mod guessed;
pub(super) mod not_stored;
pub(crate) mod outage;
pub(crate) mod recoding;
pub(crate) mod redirected;
mod rules;
pub(crate) mod storable;
pub(crate) mod update;
pub(crate) mod validators;
pub(crate) mod vary;
pub(crate) mod version;
