//! The account's key, the certificates and unfinished attempts on disk, where only their owner can read them.
//!
//! A certificate shares a file with its key, and a file is put in place whole, so a crash leaves the old or the new.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256};
use serde::{Deserialize, Serialize};

use super::certificate::Certificate;
use crate::config::Settings;
use crate::support::error::{Context, Error};
use crate::support::text;

/// What a restart must not forget of the attempts to get a name its next certificate.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Attempts {
    /// In a row.
    pub failures: usize,
    /// Seconds since 1970.
    pub retry_at: i64,
    /// The authority has named that time.
    pub is_told_to_wait: bool,
    pub order: Option<KeptOrder>,
}

/// An order whose certificate may have been issued. Authorities issue only a few a week for one name.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct KeptOrder {
    pub url: String,
    /// In PEM.
    pub key: String,
}

/// One for each directory URL, so that a trial authority's certificates are not taken for the real one's.
pub(super) struct Folder(PathBuf);

impl Folder {
    pub fn of(settings: &Settings) -> Self {
        let name =
            settings.acme_directory.0.place().replace(|c: char| !c.is_ascii_alphanumeric() && !".-".contains(c), "_");
        Self(settings.state_dir.join("acme").join(name))
    }

    pub fn create(&self) -> Result<(), Error> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
        made.context(format_args!("cannot make {} for the certificates (--state-dir)", self.0.display()))
    }

    pub fn certificate(&self, name: &str) -> Result<Option<Certificate>, Error> {
        let path = self.path_for(name);
        path.exists().then(|| Certificate::parse(&text::read(&path)?, name).context(path.display())).transpose()
    }

    pub async fn keep_certificate(self, name: &str, pem: String) -> Result<(), Error> {
        let path = self.path_for(name);
        off_thread(move || {
            self.create()?;
            self.write(&path, &pem, |new, path| fs::rename(new, path))
        })
        .await
    }

    /// A file that is damaged counts as none.
    pub fn attempts(&self, name: &str) -> Attempts {
        let text = fs::read(self.path_for(name).with_extension("json"));
        text.ok().and_then(|text| serde_json::from_slice(&text).ok()).unwrap_or_default()
    }

    pub async fn keep_attempts(self, name: &str, attempts: Attempts) -> Result<(), Error> {
        let path = self.path_for(name).with_extension("json");
        off_thread(move || match attempts == Attempts::default() {
            true if !path.exists() => Ok(()),
            true => fs::remove_file(&path).context(format_args!("cannot remove {}", path.display())),
            false => {
                let text = serde_json::to_string(&attempts).map_err(Error::new)?;
                self.write(&path, &text, |new, path| fs::rename(new, path))
            }
        })
        .await
    }

    /// Makes one if there is none. One that cannot be read is an error, and is left as it is.
    pub async fn account_key(self) -> Result<KeyPair, Error> {
        off_thread(move || {
            let path = self.0.join("account.key");
            if !path.try_exists().context(format_args!("cannot read {}", path.display()))? {
                self.create()?;
                let pem = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).context("cannot make a key")?.serialize_pem();
                // Another process that shares the folder may have been quicker.
                self.write(&path, &pem, |new, path| if path.exists() { Ok(()) } else { fs::rename(new, path) })?;
            }
            KeyPair::from_pem(&text::read(&path)?).context(format_args!("cannot use {}", path.display()))
        })
        .await
    }

    fn path_for(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.pem"))
    }

    fn write(&self, path: &Path, text: &str, place: fn(&Path, &Path) -> io::Result<()>) -> Result<(), Error> {
        let new = self.0.join(format!(".{:016x}.new", fastrand::u64(..)));
        let written = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&new).and_then(|mut file| {
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            place(&new, path)?;
            File::open(&self.0)?.sync_all()
        });
        let _ = fs::remove_file(&new);
        written.context(format_args!("cannot write {}", path.display()))
    }
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T, Error> + Send + 'static) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(Error::new)?
}
