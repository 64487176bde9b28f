//! An object's file before it has its name.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use crate::store::body::file::BodyFile;
use crate::store::disk::State;

/// An unfinished file. It is removed when this is dropped, which therefore blocks.
pub(in crate::store::disk) struct Unfinished {
    pub path: PathBuf,
    pub body: Arc<BodyFile>,
}

impl Unfinished {
    fn create(state: &State) -> io::Result<Self> {
        let (path, file) = state.directory.create_unfinished()?;
        let body =
            BodyFile::create(file, state.directory.watch.clone()).inspect_err(|_| drop(std::fs::remove_file(&path)))?;
        Ok(Self { path, body: Arc::new(body) })
    }

    /// Writes `blocks`, which begin at `offset`, making the file if need be. A repeat goes on where it failed.
    pub fn extend(file: &mut Option<Self>, state: &State, offset: u64, blocks: &[Bytes]) -> io::Result<()> {
        let file = match file {
            Some(file) => file,
            None => file.insert(Self::create(state)?),
        };
        let mut end = offset;
        let written = blocks.iter().take_while(|block| {
            end += block.len() as u64;
            end <= file.body.length()
        });
        file.body.append(&blocks[written.count()..])
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if !self.path.as_os_str().is_empty() {
            let _ = self.body.watch.during(|| std::fs::remove_file(&self.path));
        }
    }
}
