//! Bodies that the kernel sends from the store's own pages.

use crate::kit::*;

const FLAGS: [&str; 6] = ["--memory", "2MiB", "--max-object", "1MiB", "--origin-connections", "64"];

/// `/LENGTH/MARK` is a body of that length which differs from every other at each byte.
fn body_of(target: &str) -> Vec<u8> {
    let (length, mark) = target[1..].split_once('/').unwrap();
    let mark: u8 = mark.parse().unwrap();
    pattern(length.parse().unwrap()).into_iter().map(|byte| byte.wrapping_add(mark)).collect()
}

fn origin() -> Origin {
    Origin::scripted(|exchange| {
        let body = body_of(exchange.target());
        exchange.reply(200, "cache-control: max-age=600", body);
    })
}

/// Each answer fits in the sockets' buffers, so the proxy is done with it long before its client reads it.
fn read_late_while_the_store_turns_over(proxy: &Process) {
    let begin = |mark| {
        let target = format!("/100000/{mark}");
        assert_eq!([proxy.get(&target).is_hit(), proxy.get(&target).is_hit()], [false, true]);
        let mut client = proxy.send(&format!("GET {target}"), "");
        (client.head(), client, target)
    };
    let unread: Vec<_> = (0..80).map(begin).collect();
    assert!(proxy.metric("evictions_total") >= 50.0);
    for (head, mut client, target) in unread {
        assert!(client.try_finish(head).unwrap().body == body_of(&target), "{target} has another's bytes");
    }
}

#[test]
fn a_slow_reader_gets_its_own_bytes_after_they_were_evicted() {
    let origin = origin();
    read_late_while_the_store_turns_over(&Process::serve(&[&FLAGS[..], &["--origin", &origin.url("")]].concat()));
}

#[test]
fn a_limit_on_file_sizes_only_brings_back_the_copy() {
    let origin = origin();
    let url = origin.url("");
    let flags = [&FLAGS[..], &["--origin", &url]].concat();
    read_late_while_the_store_turns_over(&Process::limited("-f 100", &flags));
}

#[test]
fn ranges_and_pipelined_answers_keep_their_places() {
    let (origin, target) = (origin(), "/900001/7");
    let (proxy, body) = (Proxy::before(&origin, ""), body_of(target));
    assert!(proxy.get(target).body == body);
    let (mut random, mut client) = (fastrand::Rng::with_seed(1), proxy.connect());
    let ranges: Vec<_> = (0..40).map(|_| random.usize(..400_000)..=random.usize(400_000..body.len())).collect();
    for range in ranges.iter().chain(&ranges) {
        client.send(&format!("GET {target}"), &format!("range: bytes={}-{}", range.start(), range.end()));
    }
    for range in ranges.iter().chain(&ranges) {
        assert!(client.read().body == body[range.clone()], "{range:?}");
    }
}

/// Makes `madvise(MADV_REMOVE)` fail for the command, as it does under gVisor.
#[cfg(target_os = "linux")]
#[expect(unsafe_code)]
fn forbid_cutting_pages(command: &mut std::process::Command) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, seccomp_data, sock_filter, sock_fprog};
    let step = |code: u32, k: u32, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(BPF_LD | BPF_ABS, std::mem::offset_of!(seccomp_data, nr) as u32, 0),
        step(BPF_JMP | BPF_JEQ, libc::SYS_madvise as u32, 3),
        step(BPF_LD | BPF_ABS, std::mem::offset_of!(seccomp_data, args) as u32 + 16, 0),
        step(BPF_JMP | BPF_JEQ, libc::MADV_REMOVE as u32, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    // SAFETY: between fork and exec this only makes system calls, and the kernel copies the filter.
    unsafe {
        std::os::unix::process::CommandExt::pre_exec(command, move || {
            let program = sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64);
            match libc::prctl(libc::PR_SET_SECCOMP, u64::from(libc::SECCOMP_MODE_FILTER), &raw const program) {
                0 => Ok(()),
                _ => Err(std::io::Error::last_os_error()),
            }
        });
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_kernel_that_cannot_free_the_pages_of_a_file_gets_no_bodies_in_one() {
    let origin = origin();
    let mut serve = Process::command(&[&FLAGS[..], &["--access-log", "off", "--origin", &origin.url("")]].concat());
    forbid_cutting_pages(&mut serve);
    let proxy = Process::start(&mut serve);
    read_late_while_the_store_turns_over(&proxy);
    assert!(!std::fs::read_to_string(format!("/proc/{}/maps", proxy.child.id())).unwrap().contains("tenure-bodies"));
}
