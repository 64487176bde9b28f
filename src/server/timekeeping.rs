//! Notices when the clock is set, and leaves a note beside the disk tier, whose files are dated in steady time.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::support::clock::Clock;

const NOTE: &str = "tenure.clock";
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// If the machine comes up again with its clock behind, no more than this is lost of the time that it ran.
const SAVE_EVERY: Duration = Duration::from_secs(600);

/// Call before anything is dated.
pub(super) fn resume(clock: &Clock, disk: Option<&Path>) {
    if let Some(Ok(saved)) = disk.map(|folder| fs::read(folder.join(NOTE))) {
        clock.resume(&saved);
    }
}

pub(super) async fn watch(clock: Clock, disk: Option<PathBuf>) {
    let mut saved: Option<(i64, Instant)> = None;
    loop {
        clock.note_setting();
        let ahead = clock.ahead();
        if saved.is_none_or(|(then, at)| then != ahead || at.elapsed() > SAVE_EVERY)
            && let Some((folder, text)) = disk.clone().and_then(|folder| Some((folder, clock.save()?)))
            && let Ok(Ok(())) = tokio::task::spawn_blocking(move || save(&folder, &text)).await
        {
            saved = Some((ahead, Instant::now()));
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

/// It is written in place and always as long, which a full disk allows too.
fn save(folder: &Path, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(folder.join(NOTE))?;
    file.write_all(format!("{text:511}\n").as_bytes())?;
    file.sync_data()
}
