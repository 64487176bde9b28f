//! Basic proxy authentication (RFC 7617) against a file of `name:bcrypt-hash` lines.
//!
//! bcrypt is slow on purpose. So it runs off the runtime, one check at a time, and credentials that
//! have passed are remembered by a salted digest.

use std::collections::HashMap;
use std::path::Path;

use aws_lc_rs::{hmac, rand};
use dashmap::DashSet;
use http::HeaderMap;
use http::header::PROXY_AUTHORIZATION;
use tokio::sync::Semaphore;

use crate::semantics::fields::basic_credentials;
use crate::support::error::{Context, Error};
use crate::support::text;

const COST: u32 = 10;
/// bcrypt ignores the rest of a longer password.
const LONGEST_PASSWORD: usize = 72;
/// Checks beyond this many waiting fail at once.
const MOST_WAITING: usize = 1024;

pub(in crate::server) struct Users {
    hashes: HashMap<Vec<u8>, String>,
    salt: hmac::Key,
    passed: DashSet<Vec<u8>>,
    waiting: Semaphore,
    checking: Semaphore,
}

/// A line for the users file.
pub(crate) fn hash_password(name: &str, password: &str) -> Result<String, Error> {
    if name.is_empty() || name.starts_with('#') || name.contains(|c: char| c == ':' || c.is_control()) {
        return Err(Error::new("a user name cannot be empty, start with # or hold a colon"));
    }
    if !(1..=LONGEST_PASSWORD).contains(&password.len()) {
        return Err(Error::new("a password must be from 1 to 72 bytes long"));
    }
    Ok(format!("{name}:{}", bcrypt::hash(password, COST).context("cannot hash the password")?))
}

impl Users {
    pub fn load(path: &Path) -> Result<Self, Error> {
        let mut hashes = HashMap::new();
        let text = text::read(path)?;
        for (number, line) in
            (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        {
            let (name, hash) = line
                .split_once(':')
                .filter(|(_, hash)| hash.trim().parse::<bcrypt::HashParts>().is_ok())
                .ok_or("expected name:bcrypt-hash, as `tenure passwd` and `htpasswd -B` write")
                .context(format_args!("{}, line {number}", path.display()))?;
            hashes.insert(name.trim().into(), hash.trim().into());
        }
        if hashes.is_empty() {
            return Err("it lists no user").context(path.display());
        }
        let salt =
            hmac::Key::generate(hmac::HMAC_SHA256, &rand::SystemRandom::new()).context("no source of randomness")?;
        Ok(Self {
            hashes,
            salt,
            passed: DashSet::new(),
            waiting: Semaphore::new(MOST_WAITING),
            checking: Semaphore::new(1),
        })
    }

    /// The name of the user whose password it has.
    pub async fn authenticate(&self, request: &HeaderMap) -> Option<Vec<u8>> {
        let (name, password) = basic_credentials(request.get(PROXY_AUTHORIZATION)?)
            .filter(|(_, password)| password.len() <= LONGEST_PASSWORD)?;
        let digest = hmac::sign(&self.salt, &[&name[..], b":", &password].concat());
        if self.passed.contains(digest.as_ref()) {
            return Some(name);
        }
        let _waiting = self.waiting.try_acquire().ok()?;
        let _checking = self.checking.acquire().await.ok()?;
        if self.passed.contains(digest.as_ref()) {
            return Some(name);
        }
        // An unknown name takes as long to refuse as a wrong password.
        let known = self.hashes.get(&name);
        let hash = known.or(self.hashes.values().next())?.clone();
        let matches = tokio::task::spawn_blocking(move || bcrypt::verify(password, &hash)).await.ok()?.ok()?;
        known.filter(|_| matches)?;
        self.passed.insert(digest.as_ref().into());
        Some(name)
    }
}
