//! Notices that an HTTP/1 client has left while it is waited for or kept waiting. hyper does not read meanwhile.
//!
//! A FIN is ambiguous: the client may only have finished sending. So one byte of what is to come is written early,
//! to which a closed socket answers with a reset.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

/// Clients that send a request and close at once mean it to reach the origin.
const SEND_AND_FORGET: Duration = Duration::from_millis(50);
/// With input unread, a FIN wakes nobody.
const LOOK_AGAIN: Duration = Duration::from_millis(250);
/// Where no byte can be written early, a client that closed during its answer is given up after this much silence.
const SILENCE: Duration = Duration::from_secs(2);

/// How far the answer has got.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::server) enum Stage {
    /// Nothing is to be given up: there is no request, or a tunnel, or a write that has yet to be sent or whose
    /// outcome the store must learn.
    Unwatched,
    BeforeHead,
    ChunkedBody,
    OtherBody,
}

impl Stage {
    pub const ALL: [Self; 4] = [Self::Unwatched, Self::BeforeHead, Self::ChunkedBody, Self::OtherBody];
}

pub(super) enum Probe {
    /// The `H` of the next status line, which must then not be written again.
    StatusLine,
    /// A leading zero for the next chunk's size.
    ChunkSize,
}

#[derive(Default)]
pub(super) struct Departure {
    timer: Option<Pin<Box<Sleep>>>,
    closed: Option<Closed>,
}

struct Closed {
    during: Stage,
    is_probed: bool,
    /// The connection's progress, and since when it has stood there.
    progress: (u32, Instant),
}

impl Departure {
    /// Call when all output has been written. Ready with a probe to write, or with an error if the client has left.
    pub fn poll(
        &mut self,
        tcp: &TcpStream,
        stage: Stage,
        progress: u32,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Probe>> {
        loop {
            if let Some(timer) = &mut self.timer {
                ready!(timer.as_mut().poll(cx));
                self.timer = None;
            }
            ready!(tcp.poll_read_ready(cx))?;
            if let Some(error) = tcp.take_error()? {
                return Poll::Ready(Err(error));
            }
            let pause = match &mut self.closed {
                None if has_fin(tcp) => {
                    self.closed =
                        Some(Closed { during: stage, is_probed: false, progress: (progress, Instant::now()) });
                    if stage == Stage::BeforeHead { SEND_AND_FORGET } else { Duration::ZERO }
                }
                None => LOOK_AGAIN,
                Some(closed) => {
                    if closed.progress.0 != progress {
                        closed.progress = (progress, Instant::now());
                    }
                    let silence = closed.progress.1.elapsed();
                    match (std::mem::replace(&mut closed.is_probed, true), stage) {
                        (false, Stage::BeforeHead) => return Poll::Ready(Ok(Probe::StatusLine)),
                        (false, Stage::ChunkedBody) => return Poll::Ready(Ok(Probe::ChunkSize)),
                        _ if closed.during == Stage::OtherBody && silence >= SILENCE => {
                            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
                        }
                        // A reset takes one round trip.
                        _ => silence.clamp(SEND_AND_FORGET, SILENCE / 2),
                    }
                }
            };
            self.timer = Some(Box::pin(sleep(pause)));
        }
    }
}

fn has_fin(tcp: &TcpStream) -> bool {
    poll(&mut [PollFd::new(tcp, PollFlags::RDHUP)], Some(&Timespec::default())) == Ok(1)
}
