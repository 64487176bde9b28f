//! The names of things in the cache directory. Anything with another name is not ours, and is never touched.

use std::fs::{self, DirBuilder, DirEntry, File, OpenOptions, ReadDir, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::format::{Record, VERSION};
use super::record::read_record;
use crate::store::body::file::Wait;
use crate::store::stall::Watch;

pub(in crate::store::disk) const SHARDS: usize = 64;
/// The most variants of one URL on disk.
pub(in crate::store::disk) const PLACES: u8 = 16;
const MARKER: &str = "Tenure cache format ";

const SHORTAGE_PAUSE: Duration = Duration::from_millis(20);

/// An object's file: the hash of its key, and its place among that key's variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Name {
    pub(in crate::store::disk) key: u64,
    pub(in crate::store::disk) place: u8,
}

impl Name {
    pub(in crate::store::disk) fn shard(self) -> usize {
        (self.key >> 58) as usize
    }

    fn text(self) -> String {
        format!("{:016x}-{:x}", self.key, self.place)
    }

    fn parse(text: &str) -> Option<Self> {
        let (key, place) = text.split_once('-')?;
        let name = Self { key: u64::from_str_radix(key, 16).ok()?, place: u8::from_str_radix(place, 16).ok()? };
        (name.place < PLACES && name.text() == text).then_some(name)
    }
}

/// The rest of a folder's listing.
pub(in crate::store::disk) type Names = ReadDir;

/// Its calls are watched, but for those at the start and the flushes, which no request waits for.
pub(in crate::store::disk) struct Directory {
    root: PathBuf,
    block_size: u64,
    pub watch: Arc<Watch>,
    /// A bit for each folder with removals that may not have reached the device.
    unflushed: AtomicU64,
    has_rewrites: AtomicBool,
    flushing: Mutex<()>,
}

/// Stored answers may be as sensitive as the requests for them, so only the owner can read them.
pub(super) fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600);
    options
}

/// Whether a marker names this release's format. A newer one is an error.
fn is_current(marker: &File) -> io::Result<bool> {
    let mut text = Vec::new();
    marker.take(256).read_to_end(&mut text)?;
    let text = String::from_utf8_lossy(&text);
    match text.strip_prefix(MARKER).and_then(|rest| rest.split_whitespace().next()?.parse::<u32>().ok()) {
        Some(newer) if newer > VERSION => {
            Err(io::Error::other(format!("it is in format {newer}, and this release reads only format {VERSION}")))
        }
        version => Ok(version == Some(VERSION)),
    }
}

/// Refuses a directory that could not be opened, for any reason but that it is in use. It changes nothing.
pub(crate) fn check_disk(root: &Path) -> io::Result<()> {
    match private_file().create(false).open(root.join("tenure.format")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        marker => is_current(&marker?).map(drop),
    }
}

impl Directory {
    /// The directory is ours for as long as the returned file is open.
    pub fn open(root: &Path) -> io::Result<(Self, File)> {
        DirBuilder::new().recursive(true).mode(0o700).create(root)?;
        let marker = private_file().open(root.join("tenure.format"))?;
        marker.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another Tenure process is using it"),
            TryLockError::Error(error) => error,
        })?;
        // New, or damaged. Each object's file states its own version, so nothing is lost by
        // going on without a marker on a disk that is full.
        if !is_current(&marker)? {
            drop(marker.set_len(0).and_then(|()| marker.write_all_at(format!("{MARKER}{VERSION}\n").as_bytes(), 0)));
        }
        let block_size = rustix::fs::fstatvfs(&marker)?.f_frsize.clamp(512, 64 << 10);
        let (watch, unflushed, has_rewrites, flushing) = Default::default();
        Ok((Self { root: root.into(), block_size, watch, unflushed, has_rewrites, flushing }, marker))
    }

    pub fn path(&self) -> &Path {
        &self.root
    }

    pub fn block_size(&self) -> u64 {
        self.block_size
    }

    pub fn journal(&self) -> PathBuf {
        self.root.join("tenure.purges")
    }

    pub fn object(&self, name: Name) -> PathBuf {
        self.shard(name.shard()).join(name.text())
    }

    fn shard(&self, shard: usize) -> PathBuf {
        self.objects().join(format!("{shard:02x}"))
    }

    /// A new file for an object to be written to before it gets its name.
    pub fn create_unfinished(&self) -> io::Result<(PathBuf, File)> {
        let path = self.objects().join(format!("{:016x}.part", fastrand::u64(..)));
        let file = self.watch.during(|| with_parent(&path, || private_file().create_new(true).open(&path)))?;
        Ok((path, file))
    }

    pub fn finish(&self, unfinished: &Path, name: Name) -> io::Result<()> {
        let path = self.object(name);
        let renamed = self.watch.during(|| with_parent(&path, || fs::rename(unfinished, &path)));
        // It may have taken another file's place.
        self.unflushed.fetch_or(1 << name.shard(), SeqCst);
        renamed
    }

    /// A file's record and its size.
    pub fn read(&self, name: Name, wait: Wait) -> io::Result<(Record, u64, File)> {
        let read = || {
            let file = wait.open(&self.object(name))?;
            read_record(&file, wait).map(|(record, size)| (record, size, file))
        };
        if wait == Wait::Blocking { self.watch.during(read) } else { read() }
    }

    pub fn overwrite(&self, name: Name, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.watch.during(|| File::options().write(true).open(self.object(name))?.write_all_at(bytes, offset))
    }

    pub fn remove(&self, name: Name) -> io::Result<()> {
        let removed = self.watch.during(|| fs::remove_file(self.object(name)));
        self.unflushed.fetch_or(1 << name.shard(), SeqCst);
        if_found(removed).map(drop)
    }

    /// An empty folder takes an inode too. One that is not empty stays.
    pub fn remove_if_empty(&self, shard: usize) {
        let _ = self.watch.during(|| fs::remove_dir(self.shard(shard)));
    }

    /// Has the next [`flush`](Self::flush) cover the files' contents too.
    pub fn note_rewrite(&self) {
        self.has_rewrites.store(true, SeqCst);
    }

    /// Makes the removals so far, and the rewrites that were noted, outlast a power cut.
    pub fn flush(&self) -> io::Result<()> {
        let _alone = self.flushing.lock();
        let (folders, has_rewrites) = (self.unflushed.swap(0, SeqCst), self.has_rewrites.swap(false, SeqCst));
        let flushed = match has_rewrites {
            true => flush_filesystem(&self.root),
            false => {
                (0..SHARDS).filter(|shard| folders >> shard & 1 == 1).try_for_each(|shard| self.flush_folder(shard))
            }
        };
        flushed.inspect_err(|_| {
            self.unflushed.fetch_or(folders, SeqCst);
            self.has_rewrites.fetch_or(has_rewrites, SeqCst);
        })
    }

    /// If it is gone itself, that is a removal in the folder above.
    fn flush_folder(&self, shard: usize) -> io::Result<()> {
        let folder =
            [self.shard(shard), self.objects()].into_iter().find_map(|it| if_found(File::open(it)).transpose());
        folder.map_or(Ok(()), |folder| folder?.sync_all())
    }

    /// Takes a small file all the way to the device, and removes it.
    pub fn write_trial_file(&self) -> io::Result<()> {
        let (path, file) = self.create_unfinished()?;
        file.write_all_at(b"trial", 0).and_then(|()| file.sync_data()).and(fs::remove_file(path))
    }

    /// What a crash has left half written.
    pub fn unfinished(&self) -> io::Result<Vec<PathBuf>> {
        let is_ours = |name: String| Name::parse(&format!("{}-0", name.strip_suffix(".part")?));
        let entries = if_found(fs::read_dir(self.objects()))?.into_iter().flatten().collect::<io::Result<Vec<_>>>()?;
        Ok(entries.iter().filter(|entry| file_name(entry).and_then(is_ours).is_some()).map(DirEntry::path).collect())
    }

    /// Tries until there are descriptors and memory for it, since their lack says nothing of a file. A long wait counts
    /// as a stall.
    pub fn outlasting_shortage<T>(&self, mut attempt: impl FnMut(&Self) -> io::Result<T>) -> io::Result<T> {
        let is_short =
            |error: &_| matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM));
        self.watch.during(|| {
            loop {
                match attempt(self) {
                    Err(error) if is_short(&error) => std::thread::sleep(SHORTAGE_PAUSE),
                    outcome => return outcome,
                }
            }
        })
    }

    /// The next file of a folder. `names` is `None` at first.
    pub fn next_name(&self, shard: usize, names: &mut Option<Names>) -> io::Result<Option<Name>> {
        self.watch.during(|| {
            if names.is_none() {
                *names = if_found(fs::read_dir(self.shard(shard)))?;
            }
            let ours = |entry: DirEntry| Name::parse(&file_name(&entry)?).filter(|name| name.shard() == shard);
            names.iter_mut().flatten().find_map(|entry| entry.map(ours).transpose()).transpose()
        })
    }

    fn objects(&self) -> PathBuf {
        self.root.join("tenure.objects")
    }
}

/// Folders are made when first needed, and again if someone has removed them.
fn with_parent<T>(path: &Path, action: impl Fn() -> io::Result<T>) -> io::Result<T> {
    match (action(), path.parent()) {
        (Err(error), Some(parent)) if error.kind() == io::ErrorKind::NotFound => {
            DirBuilder::new().recursive(true).mode(0o700).create(parent)?;
            action()
        }
        (result, _) => result,
    }
}

fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// `None` for anything but a file.
fn file_name(entry: &DirEntry) -> Option<String> {
    entry.file_name().into_string().ok().filter(|_| entry.file_type().is_ok_and(|kind| kind.is_file()))
}

/// One call, however many files have changed.
#[cfg(target_os = "linux")]
fn flush_filesystem(path: &Path) -> io::Result<()> {
    Ok(rustix::fs::syncfs(File::open(path)?)?)
}

#[cfg(not(target_os = "linux"))]
fn flush_filesystem(path: &Path) -> io::Result<()> {
    rustix::fs::sync();
    File::open(path)?.sync_all()
}
