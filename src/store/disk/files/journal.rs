//! The bans that must outlast a crash, one to a line: a checksum, a space and JSON.
//!
//! Runs have random numbers, and the journal orders them: by their first lines, and one with no line before them all.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::directory::{Directory, private_file};
use crate::store::purge::bans::{Ban, Moment};
use crate::store::purge::target::{Purge, Target};
use crate::support::clock::Timestamp;

#[derive(Serialize, Deserialize)]
struct Line {
    purge: Purge,
    run: u64,
    serial: u64,
    /// In milliseconds since 1970.
    time: i64,
}

/// The runs that the journal names, in order, and this one.
pub(in crate::store::disk) struct Runs {
    earlier: Vec<u64>,
    pub current: u64,
}

impl Runs {
    pub fn moment(&self, run: u64, serial: u64) -> Moment {
        let place = || self.earlier.iter().position(|&other| other == run).map_or(0, |at| at as u32 + 1);
        if run == self.current { Moment::at(serial) } else { Moment { run: place(), serial } }
    }
}

/// Where the complete lines end. Anything after them was never acknowledged, and is overwritten.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::store::disk) struct End {
    bytes: u64,
    pub lines: usize,
}

pub(in crate::store::disk) struct Journal {
    file: File,
    end: End,
    run: u64,
}

impl Journal {
    /// Begins a run, and hands `inherit` the bans of earlier ones.
    pub fn open(directory: &Directory, mut inherit: impl FnMut(Arc<Ban>)) -> io::Result<(Self, Runs)> {
        let (path, mut runs) = (directory.journal(), Runs { earlier: Vec::new(), current: fastrand::u64(1..) });
        let mut journal = Self { file: private_file().open(&path)?, end: End::default(), run: runs.current };
        // The file itself must be on disk before a line in it can be.
        File::open(directory.path())?.sync_all()?;
        let (mut reader, mut text, mut is_damaged) = (BufReader::new(&journal.file), Vec::new(), false);
        while reader.read_until(b'\n', &mut text)? > 0 && text.ends_with(b"\n") {
            journal.end = End { bytes: journal.end.bytes + text.len() as u64, lines: journal.end.lines + 1 };
            match decode(&std::mem::take(&mut text)) {
                Some(Line { purge, run, serial, time }) => {
                    runs.earlier.extend((!runs.earlier.contains(&run)).then_some(run));
                    inherit(Ban::new(purge, runs.moment(run, serial), Timestamp(time), None));
                }
                None => is_damaged = true,
            }
        }
        if is_damaged {
            tracing::warn!("{} is damaged; to be sure of its purges, everything on disk is dropped", path.display());
            let after_all = Moment { run: runs.earlier.len() as u32 + 1, serial: 0 };
            inherit(Ban::new(Purge { target: Target::All, soft: false }, after_all, Timestamp(0), None));
        }
        if journal.end.lines > 0 {
            // A ban on nothing gives this run its place. Without it, what it stores may be purged once too often.
            let nothing = Purge { target: Target::Tag(String::new()), soft: false };
            let _ = journal.write(&[Ban::new(nothing, Moment::START, Timestamp(0), None)]);
            // An earlier run may have carried its bans out, and not flushed that.
            directory.note_rewrite();
        }
        Ok((journal, runs))
    }

    pub fn end(&self) -> End {
        self.end
    }

    /// The bans are this run's.
    pub fn append(&mut self, bans: &[Arc<Ban>]) -> io::Result<()> {
        self.write(bans)?;
        self.file.sync_data()
    }

    /// Only once every ban in it has been carried out, and that has reached the disk.
    pub fn clear(&mut self) -> io::Result<()> {
        self.file.set_len(0)?;
        self.end = End::default();
        Ok(())
    }

    /// Puts `active` in place of the lines before `end`, in one step.
    pub fn replace_up_to(&mut self, end: End, active: &[Arc<Ban>], directory: &Directory) -> io::Result<()> {
        let mut later = vec![0; (self.end.bytes - end.bytes) as usize];
        self.file.read_exact_at(&mut later, end.bytes)?;
        let (path, file) = directory.create_unfinished()?;
        let mut successor = Self { file, end: End::default(), run: self.run };
        let mut write = || {
            successor.write_text(&later, self.end.lines - end.lines)?;
            active.chunks(1024).try_for_each(|some| successor.write(some))?;
            successor.file.sync_data()?;
            std::fs::rename(&path, directory.journal())
        };
        write().inspect_err(|_| drop(std::fs::remove_file(&path)))?;
        *self = successor;
        File::open(directory.path())?.sync_all()
    }

    fn write(&mut self, bans: &[Arc<Ban>]) -> io::Result<()> {
        let mut text = String::new();
        for ban in bans {
            let line = Line { purge: ban.purge.clone(), run: self.run, serial: ban.moment.serial, time: ban.time.0 };
            let json = serde_json::to_string(&line)?;
            text += &format!("{:08x} {json}\n", crc32fast::hash(json.as_bytes()));
        }
        self.write_text(text.as_bytes(), bans.len())
    }

    fn write_text(&mut self, text: &[u8], lines: usize) -> io::Result<()> {
        // If some lines were left and then overwritten in part, the journal would pass for damaged.
        self.file.write_all_at(text, self.end.bytes).inspect_err(|_| drop(self.file.set_len(self.end.bytes)))?;
        self.end = End { bytes: self.end.bytes + text.len() as u64, lines: self.end.lines + lines };
        Ok(())
    }
}

fn decode(line: &[u8]) -> Option<Line> {
    let (checksum, json) = str::from_utf8(line).ok()?.trim_end().split_once(' ')?;
    serde_json::from_str(json)
        .ok()
        .filter(|_| u32::from_str_radix(checksum, 16) == Ok(crc32fast::hash(json.as_bytes())))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ban(tag: &str, serial: u64) -> Arc<Ban> {
        Ban::new(Purge { target: Target::Tag(tag.into()), soft: false }, Moment::at(serial), Timestamp(0), None)
    }

    fn open(directory: &Directory) -> (Journal, Runs, Vec<Arc<Ban>>) {
        let mut bans = Vec::new();
        let (journal, runs) = Journal::open(directory, |ban| bans.push(ban)).unwrap();
        (journal, runs, bans)
    }

    #[test]
    fn a_ban_covers_earlier_runs_and_not_a_later_one_that_purged_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let (directory, _lock) = Directory::open(folder.path()).unwrap();
        let (_, before, _) = open(&directory);
        let (mut journal, banning, _) = open(&directory);
        journal.append(&[ban("a", 5)]).unwrap();
        let (_, after, _) = open(&directory);
        let (_, runs, bans) = open(&directory);
        let records = [(&before, 9), (&banning, 4), (&banning, 6), (&after, 1), (&runs, 1)];
        let covered = records.map(|(run, serial)| runs.moment(run.current, serial) < bans[0].moment);
        assert_eq!(covered, [true, true, false, false, false]);
    }

    #[test]
    fn shortening_keeps_the_active_bans_and_those_that_came_meanwhile() {
        let folder = tempfile::tempdir().unwrap();
        let (directory, _lock) = Directory::open(folder.path()).unwrap();
        let (mut journal, ..) = open(&directory);
        journal.append(&[ban("done", 1), ban("active", 2)]).unwrap();
        let end = journal.end();
        journal.append(&[ban("meanwhile", 3)]).unwrap();
        journal.replace_up_to(end, &[ban("active", 2)], &directory).unwrap();
        journal.append(&[ban("after", 4)]).unwrap();
        assert_eq!(open(&directory).2.iter().map(|ban| ban.moment.serial).collect::<Vec<_>>(), [3, 2, 4]);
    }
}
