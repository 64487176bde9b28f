//! Two hosts, each a network namespace whose only way out is a line to the other.
//!
//! A namespace belongs to a thread, and passes to the threads and programs that it starts.

use std::fs::{self, File};
use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;
use std::thread;

use tempfile::TempDir;

use super::line::{Line, Shape};
use crate::kit::{PATIENCE, run, write};

pub const NEAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const DEVICE: &str = "line";

pub struct Network {
    pub line: Line,
    far: File,
}

impl Network {
    /// Runs `work` on the near host. There, every name is looked up at the far host, and stands for it.
    pub fn with<T: Send>(shape: Shape, work: impl FnOnce(&Self) -> T + Send) -> T {
        on_a_thread(|| {
            let (far_end, far, names) = on_a_thread(|| {
                let end = become_host(FAR, NEAR);
                (end, File::open("/proc/thread-self/ns/net").unwrap(), UdpSocket::bind((FAR, 53)).unwrap())
            });
            let (near_end, folder) = (become_host(NEAR, FAR), TempDir::new().unwrap());
            // A look-up may be lost too.
            write(&folder, "resolv.conf", format!("nameserver {FAR}\noptions timeout:1 attempts:5\n"));
            shell(&format!("mount --bind {}/resolv.conf /etc/resolv.conf", folder.path().display()));
            thread::spawn(move || answer_look_ups(&names));
            work(&Self { line: Line::between([near_end, far_end], shape), far })
        })
    }

    pub fn on_far_host<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_a_thread(|| {
            system::join(&self.far).unwrap();
            work()
        })
    }
}

fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn shell(script: &str) {
    run(Command::new("sh").args(["-ec", script]));
}

/// Moves this thread to namespaces of its own, and returns its end of the line.
fn become_host(address: Ipv4Addr, other: Ipv4Addr) -> File {
    system::leave_namespaces().expect("cannot make namespaces, which takes root");
    let end = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun").unwrap();
    system::make_device(&end, DEVICE).unwrap();
    // Cubic is what most hosts have, whatever this one does.
    shell(&format!(
        "mount --make-rprivate /; ip link set lo up
         ip address add {address} dev {DEVICE}; ip link set {DEVICE} txqueuelen 10000 up
         ip route add {other} dev {DEVICE} congctl cubic"
    ));
    // The line is to be the limit, and one transfer must teach the kernel nothing for the next.
    for (name, value) in [("rmem", "4096 131072 67108864"), ("wmem", "4096 16384 67108864"), ("no_metrics_save", "1")] {
        fs::write(format!("/proc/sys/net/ipv4/tcp_{name}"), value).unwrap();
    }
    end
}

/// RFC 1035 §4.1. It ends once nobody has asked for a long time.
fn answer_look_ups(socket: &UdpSocket) {
    const HEADER: usize = 12;
    let mut query = [0; 512];
    socket.set_read_timeout(Some(10 * PATIENCE)).unwrap();
    while let Ok((length, client)) = socket.recv_from(&mut query) {
        let Some(name_end) = (HEADER..length.saturating_sub(4)).find(|&at| query[at] == 0) else { continue };
        let (mut answer, wants_ipv4) = (query[..name_end + 5].to_vec(), query[name_end + 1..][..2] == [0, 1]);
        answer[2..HEADER].copy_from_slice(&[0x81, 0x80, 0, 1, 0, wants_ipv4.into(), 0, 0, 0, 0]);
        if wants_ipv4 {
            let (name_type_and_class, lifetime) = ([0xc0, HEADER as u8, 0, 1, 0, 1], 60_u32.to_be_bytes());
            answer.extend([&name_type_and_class[..], &lifetime, &[0, 4], &FAR.octets()].concat());
        }
        let _ = socket.send_to(&answer, client);
    }
}

#[allow(unsafe_code)]
mod system {
    use super::*;

    pub fn leave_namespaces() -> io::Result<()> {
        // SAFETY: it takes no pointer, and leaves the table of descriptors shared.
        checked(unsafe { libc::unshare(libc::CLONE_NEWNET | libc::CLONE_NEWNS) })
    }

    pub fn join(network: &File) -> io::Result<()> {
        // SAFETY: it takes no pointer, and the descriptor is open.
        checked(unsafe { libc::setns(network.as_raw_fd(), libc::CLONE_NEWNET) })
    }

    /// A TUN device, whose packets are read from `end` and written to it.
    pub fn make_device(end: &File, name: &str) -> io::Result<()> {
        // SAFETY: all zeros are a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(place, byte)| *place = byte as libc::c_char);
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: this request reads and writes one `ifreq`, which outlives the call.
        checked(unsafe { libc::ioctl(end.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })
    }

    fn checked(result: libc::c_int) -> io::Result<()> {
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}
