//! What is shipped: the Debian package under a real systemd, and the crate.

use std::process::Command;

use tempfile::TempDir;

use super::docker::docker;
use super::{ROOT, command};
use crate::kit::*;

/// A container with no network, whose first process is systemd. It manages only the container's own cgroup.
struct Host(String);

impl Host {
    fn boot(shared: &TempDir) -> Self {
        run(Command::new(format!("{ROOT}/tests/suite/system/stand-in-images.sh")).arg("host"));
        let start = "umount -R /sys/fs/cgroup && mount -t cgroup2 none /sys/fs/cgroup && mount --make-rshared / \
                     && exec /lib/systemd/systemd --unit basic.target";
        let mut docker = command(&format!(
            "docker run --detach --network none --cgroupns private --cap-add SYS_ADMIN \
             --security-opt apparmor=unconfined --tmpfs /run --env container=docker --volume {}:/mnt:ro \
             tenure-stand-in/host sh -c",
            shared.path().display()
        ));
        let host = Self(run(docker.arg(start)).trim().into());
        eventually("systemd", || host.succeeds("systemctl is-active basic.target").then_some(()));
        host
    }

    fn shell(&self, script: &str) -> Command {
        let mut docker = command(&format!("docker exec {} sh -ec", self.0));
        docker.arg(script);
        docker
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        run(&mut self.shell(script)).trim().into()
    }

    fn succeeds(&self, script: &str) -> bool {
        self.shell(script).output().unwrap().status.success()
    }

    fn process(&self) -> String {
        self.run("systemctl show --value --property MainPID tenure")
    }

    /// The page and its `Cache-Status`, over TLS on port 443, trusting only the authority in /mnt/`name`.
    fn page(&self, name: &str) -> Option<String> {
        let curl = format!("curl -sf -w ' %header{{cache-status}}' --cacert /mnt/{name}/ca.pem https://localhost/");
        let output = self.shell(&curl).output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    }

    fn install_key(&self, name: &str) {
        self.run(&format!("install -g tenure -m 640 /mnt/{name}/localhost.* /etc/tenure/"));
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.shell("journalctl --no-pager --lines 40 >&2").status();
        }
        docker(&format!("rm --force {}", self.0));
    }
}

/// Two revisions of the package, and two certificates from different authorities.
fn prepare() -> TempDir {
    let shared = TempDir::new().unwrap();
    for revision in ["1", "2"] {
        let folder = shared.path().join(revision);
        run(Command::new(format!("{ROOT}/packaging/deb.sh"))
            .envs([("DEB_REVISION", revision), ("DPKG_DEB_COMPRESSOR_TYPE", "none")])
            .arg(env!("CARGO_BIN_EXE_tenure"))
            .arg(&folder));
        let authority = Authority::new();
        let (certificate, key) = authority.issue("localhost");
        run(command("cp").args([authority.ca(), certificate, key]).arg(folder));
    }
    shared
}

const SITE: &str = "origin = 'http://127.0.0.1:8000'\npreset = 'wordpress'\n\
    tls_listen = '127.0.0.1:443'\ntls_cert = 'localhost.pem'\ntls_key = 'localhost.key'\n\
    access_log = '/var/log/tenure/access.log'";

#[test]
#[ignore = "second tier: needs root, Docker, debootstrap, dpkg-dev and help2man"]
fn the_debian_package_installs_reloads_upgrades_and_goes() {
    let shared = prepare();
    let host = Host::boot(&shared);
    let is_hit = |name| host.page(name).is_some_and(|page| page.starts_with("hello tenure; hit"));

    host.run("dpkg --install /mnt/1/*.deb && systemctl is-enabled tenure && tenure health");
    assert_eq!(host.run("systemd-analyze verify --man=no tenure.service tenure.socket 2>&1; dpkg --verify tenure"), "");
    assert_eq!(host.run(&format!("stat --format %U /proc/{}", host.process())), "tenure");
    let manual = host.run("zcat /usr/share/man/man1/tenure-serve.1.gz");
    assert!(manual.contains(".TP\n\\fB\\-\\-preset\\fR"), "{manual}");
    assert!(host.run("bash -c '. /usr/share/bash-completion/completions/tenure; complete -p tenure'").contains("-F"));

    host.run("printf hello >/srv/index.html; systemd-run --unit origin busybox httpd -f -p 127.0.0.1:8000 -h /srv");
    host.run(&format!("echo \"{SITE}\" >>/etc/tenure/tenure.toml"));
    assert!(!host.succeeds("systemctl restart tenure"), "a start with no key must be seen to fail");
    host.install_key("1");
    host.run("systemctl restart tenure");
    eventually("the origin", || host.page("1"));
    assert!(is_hit("1"));

    // A renewed key is taken up, and a mistake is refused, by the same process.
    let process = host.process();
    host.install_key("2");
    host.run("systemctl reload tenure");
    eventually("the new certificate", || is_hit("2").then_some(()));
    host.run("echo 'mistake = 1' >>/etc/tenure/tenure.toml");
    assert!(!host.succeeds("systemctl reload tenure"));
    host.run("sed -i /mistake/d /etc/tenure/tenure.toml");
    assert!(is_hit("2") && host.process() == process);

    // With the origin gone, only the disk can have the page.
    let socket = || host.run("awk '$2 ~ /:01BB$/ && $4 == \"0A\" { print $10 }' /proc/net/tcp");
    let listening = socket();
    host.run("systemctl stop origin; dpkg --install /mnt/2/*.deb");
    assert!(host.process() != process && is_hit("2"));
    assert!(!listening.is_empty() && socket() == listening, "port 443 was closed for a moment");
    host.run("grep outcome=hit /var/log/tenure/access.log");

    host.run("dpkg --remove tenure");
    assert!(host.process() == "0" && !host.succeeds("command -v tenure"));
    host.run("dpkg --install /mnt/2/*.deb");
    assert!(is_hit("2"), "removal keeps the settings and the cache");

    host.run("systemctl disable --now tenure; dpkg --install /mnt/2/*.deb");
    assert!(host.process() == "0" && !host.succeeds("systemctl is-enabled tenure"), "it stays disabled");

    host.run("systemctl start tenure.socket; curl --silent http://127.0.0.1:3128/");
    assert!(host.process() != "0", "a client starts it");

    host.run("systemctl enable --now tenure; rm /etc/tenure/localhost.*; dpkg --purge tenure");
    assert_eq!(host.run("find /etc /usr /var -name '*tenure*'"), "");
}

#[test]
#[ignore = "second tier: needs git"]
fn the_crate_holds_all_that_the_program_is_built_from() {
    let listed = run(command("cargo package --list --allow-dirty --locked --offline").current_dir(ROOT));
    let needed = run(command("git ls-files src config packaging Cargo.lock README.md").current_dir(ROOT));
    let missing: Vec<_> = needed.lines().filter(|file| !listed.lines().any(|other| other == *file)).collect();
    assert!(needed.contains("presets/wordpress.toml") && missing.is_empty(), "{missing:?}");
}
