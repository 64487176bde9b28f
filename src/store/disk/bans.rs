//! Purges that the disk tier has accepted and not finished carrying out. Whatever one covers is
//! treated as gone already.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::files::format::Record;
use crate::store::key::url_of;
use crate::store::object::hash_key;
use crate::store::purge::target::Purge;
use crate::support::clock::Timestamp;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Ban {
    pub purge: Purge,
    pub run: u64,
    pub serial: u64,
    /// When, in milliseconds since 1970.
    pub time: i64,
}

impl Ban {
    /// A run stores nothing until earlier runs' bans have been carried out, so any other run's record is older.
    pub fn covers(&self, record: &Record) -> bool {
        (record.run != self.run || record.serial < self.serial)
            && self.purge.target.covers(&record.key, &record.description.tags)
    }

    /// The key hashes under which it is filed. Those of no single URL are under zero.
    fn index_keys(&self) -> Vec<(u64, u64, u64)> {
        let keys = self.purge.target.keys().map_or(vec![0], |keys| keys.map(|key| hash_key(&key)).into());
        keys.into_iter().map(|key| (key, self.run, self.serial)).collect()
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Fate {
    Spared,
    /// Its record has been changed to say so.
    Stale,
    Gone,
}

#[derive(Default)]
pub(super) struct Bans(BTreeMap<(u64, u64, u64), Arc<Ban>>);

impl FromIterator<Ban> for Bans {
    fn from_iter<I: IntoIterator<Item = Ban>>(bans: I) -> Self {
        let mut all = Self::default();
        bans.into_iter().for_each(|ban| all.add(&Arc::new(ban)));
        all
    }
}

impl Bans {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, ban: &Arc<Ban>) {
        self.0.extend(ban.index_keys().into_iter().map(|index_key| (index_key, ban.clone())));
    }

    pub fn retire(&mut self, ban: &Ban) {
        ban.index_keys().iter().for_each(|index_key| drop(self.0.remove(index_key)));
    }

    pub fn retire_other_runs(&mut self, run: u64) {
        self.0.retain(|_, ban| ban.run == run);
    }

    pub fn judge(&self, record: &mut Record) -> Fate {
        let index_key = |key: u64| self.0.range((key, 0, 0)..=(key, u64::MAX, u64::MAX)).map(|(_, ban)| ban);
        let covering = index_key(0).chain(index_key(hash_key(url_of(&record.key)))).filter(|ban| ban.covers(record));
        match covering.min_by_key(|ban| (ban.purge.soft, ban.time)) {
            None => Fate::Spared,
            Some(ban) if ban.purge.soft => {
                record.description = record.description.expired(Timestamp(ban.time));
                Fate::Stale
            }
            Some(_) => Fate::Gone,
        }
    }
}
