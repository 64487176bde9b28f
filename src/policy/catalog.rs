//! Policies by name.

use std::sync::Arc;

use super::Policy;
use super::landlord::Landlord;
use super::lru::Lru;

/// What a policy is told when it is made.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Setup {
    /// The cache's budget in bytes.
    pub capacity: u64,
}

impl Setup {
    /// The setup for a cache of `capacity` bytes.
    pub fn new(capacity: u64) -> Self {
        Self { capacity }
    }
}

type Factory = Arc<dyn Fn(&Setup) -> Box<dyn Policy> + Send + Sync>;

/// The policies that `--policy` can name. The default catalog holds the built-in ones.
#[derive(Clone)]
pub struct Catalog(Vec<(String, Factory)>);

impl Default for Catalog {
    fn default() -> Self {
        Self(Vec::new()).with("landlord", |_| Landlord::default()).with("lru", |_| Lru::default())
    }
}

impl Catalog {
    /// Adds a policy, in place of any other of that name.
    pub fn with<P: Policy + 'static>(mut self, name: &str, make: impl Fn(&Setup) -> P + Send + Sync + 'static) -> Self {
        self.0.retain(|(known, _)| known != name);
        self.0.push((name.to_owned(), Arc::new(move |setup| Box::new(make(setup)))));
        self
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    pub(crate) fn make(&self, name: &str, setup: &Setup) -> Result<Box<dyn Policy>, String> {
        match self.0.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            Some((_, make)) => Ok(make(setup)),
            None => {
                let names = self.names().collect::<Vec<_>>().join(", ");
                Err(format!("unknown policy {name:?}; choose from {names}"))
            }
        }
    }
}
