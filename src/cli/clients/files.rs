//! The folder for the files that a client's variables name.
//!
//! Whoever can write there chooses what the client trusts, so only its owner may. All may read, since some clients
//! download as another user.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{self, PathBuf};

use rustix::process::geteuid;
use tempfile::NamedTempFile;
use xxhash_rust::xxh3::xxh3_64;

use crate::support::error::{Context, Error};

pub(super) struct Folder(PathBuf);

impl Folder {
    /// This user's, which outlasts the process.
    pub fn lasting() -> Result<Self, Error> {
        Self::open(std::env::temp_dir().join(format!("tenure-{}", geteuid().as_raw())))
    }

    pub fn open(path: PathBuf) -> Result<Self, Error> {
        let open = || {
            match fs::DirBuilder::new().mode(0o755).create(&path) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
            let found = fs::symlink_metadata(&path)?;
            if !found.is_dir() || found.uid() != geteuid().as_raw() || found.mode() & 0o022 != 0 {
                return Err(io::Error::other("others can change it; remove it, or set TMPDIR"));
            }
            fs::set_permissions(&path, Permissions::from_mode(0o755))?;
            path::absolute(&path)
        };
        open().map(Self).context(format_args!("cannot keep files in {}", path.display()))
    }

    /// Returns the file's path. That depends on the content, so jobs that run together cannot disturb each other.
    pub fn write(&self, name: &str, content: &[u8]) -> Result<String, Error> {
        let path = self.0.join(format!("{:016x}-{name}", xxh3_64(content)));
        let write = || {
            let mut file = NamedTempFile::new_in(&self.0)?;
            file.write_all(content)?;
            file.as_file().set_permissions(Permissions::from_mode(0o644))?;
            file.persist(&path)?;
            path.to_str().map(String::from).ok_or_else(|| io::Error::other("its name is not UTF-8"))
        };
        write().context(format_args!("cannot write {}", path.display()))
    }
}
