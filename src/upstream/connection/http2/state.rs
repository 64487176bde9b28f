//! What the streams of one connection, its task and the pool must all know.

use std::task::Waker;
use std::time::Duration;

use super::windows::{Room, Windows};

pub(super) struct State {
    pub windows: Windows,
    /// Requests whose bodies are still being sent, perhaps after their answers.
    pub uploads: usize,
    /// The client connection that all its requests are for, if there is one.
    pub client: Option<u64>,
    /// Its request asked for a connection to itself.
    pub is_exclusive: bool,
    /// It takes no more requests.
    pub is_retired: bool,
    /// When its last request ended, if the origin has not been heard from since.
    pub quiet_since: Option<Duration>,
    /// What has been read from the socket since a reader last found nothing buffered.
    pub read_ahead: usize,
    /// The last to wait on each stream, by its key among the windows.
    pub readers: Vec<Option<Waker>>,
    task: Option<Waker>,
}

impl State {
    pub fn new(room: Room) -> Self {
        Self {
            windows: Windows::new(room),
            uploads: 0,
            client: None,
            is_exclusive: false,
            is_retired: false,
            quiet_since: None,
            read_ahead: 0,
            readers: Vec::new(),
            task: None,
        }
    }

    /// A request counts twice while it both sends and awaits.
    pub fn requests(&self) -> usize {
        self.windows.streams() + self.uploads
    }

    pub fn set_task(&mut self, task: &Waker) {
        self.task.get_or_insert_with(|| task.clone()).clone_from(task);
    }

    pub fn wake_task(&self) {
        self.task.iter().for_each(Waker::wake_by_ref);
    }
}
