//! A TCP connection to an origin, which notices when the path has forgotten it.
//!
//! A NAT or a firewall may drop an idle connection and tell neither end. Keepalives make that rare, and find it out in
//! the end. A request cannot wait for them, so it may ask for a [`Check`].

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

/// The most forgetful NATs keep an idle connection for 30 s.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(25)).with_interval(Duration::from_secs(10)).with_retries(4);
/// The kernel counts this from its first retransmission, so the whole wait grows with the path's round trip.
const ACKNOWLEDGED_WITHIN: Duration = Duration::from_secs(1);
/// A check ends before the next keepalive, or the loss of that one packet would end the connection.
const LONGEST_CHECK: Duration = Duration::from_secs(15);

/// A handle on a socket that lies under TLS and HTTP. The default is for no socket.
#[derive(Clone, Default)]
pub(in crate::upstream) struct Check(Option<Arc<AtomicBool>>);

impl Check {
    /// Has the connection fail unless its next write is soon acknowledged. That takes only the origin's kernel, so a
    /// slow answer passes. An upload might not, since the origin is free to leave it unread.
    pub fn ask(&self) {
        self.0.iter().for_each(|is_asked| is_asked.store(true, Relaxed));
    }
}

pub(super) struct Socket {
    stream: TcpStream,
    is_check_asked: Arc<AtomicBool>,
    /// The end of the check that is under way.
    checking: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> io::Result<(Self, Check)> {
        SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
        let is_check_asked = Arc::<AtomicBool>::default();
        let check = Check(Some(is_check_asked.clone()));
        Ok((Self { stream, is_check_asked, checking: None }, check))
    }

    fn begin_check_if_asked(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if self.is_check_asked.load(Relaxed) {
            self.is_check_asked.store(false, Relaxed);
            // The kernel would look at the limit only at its next retransmission, which may by now be far off.
            if is_retransmitting(&self.stream) {
                return Err(io::ErrorKind::TimedOut.into());
            }
            self.limit_unacknowledged(Some(ACKNOWLEDGED_WITHIN));
            let _ = self.checking.insert(Box::pin(sleep(LONGEST_CHECK))).as_mut().poll(cx);
        }
        Ok(())
    }

    /// Where this cannot be set, keepalives and `origin_timeout` remain.
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
    fn limit_unacknowledged(&self, limit: Option<Duration>) {
        #[cfg(target_os = "linux")]
        let _ = SockRef::from(&self.stream).set_tcp_user_timeout(limit);
    }
}

/// Whether something that was written before a silence, as HTTP/2's own frames may be, is being sent again and again.
#[cfg(target_os = "linux")]
#[expect(unsafe_code)]
fn is_retransmitting(stream: &TcpStream) -> bool {
    // The start of `tcp_info`: two states, and the count of timeouts since the last acknowledgement.
    let (mut info, mut length) = ([0_u8; 3], 3);
    let socket = std::os::fd::AsRawFd::as_raw_fd(stream);
    // SAFETY: the descriptor is open while it is borrowed, and the kernel writes at most `length` bytes to `info`.
    unsafe { libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, info.as_mut_ptr().cast(), &raw mut length) };
    info[2] > 0
}

#[cfg(not(target_os = "linux"))]
fn is_retransmitting(_: &TcpStream) -> bool {
    false
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buf);
        if self.checking.take_if(|end| read.is_ready() || end.as_mut().poll(cx).is_ready()).is_some() {
            self.limit_unacknowledged(None);
        }
        read
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.begin_check_if_asked(cx)?;
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.begin_check_if_asked(cx)?;
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_check_fails_at_once_if_earlier_bytes_are_being_sent_again() {
        const DROP_ALL: socket2::SockFilter = socket2::SockFilter::new(6, 0, 0, 0);
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (mut socket, check) =
            Socket::new(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap()).unwrap();
        check.ask();
        socket.write_all(b"alive").await.unwrap();
        socket.limit_unacknowledged(None);
        let (far_end, _) = listener.accept().await.unwrap();
        SockRef::from(&far_end).attach_filter(&[DROP_ALL]).unwrap();
        socket.write_all(b"lost").await.unwrap();
        let retransmission = async {
            while !is_retransmitting(&socket.stream) {
                tokio::task::yield_now().await;
            }
        };
        tokio::time::timeout(Duration::from_secs(20), retransmission).await.unwrap();
        check.ask();
        assert_eq!(socket.write(b"a").await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
