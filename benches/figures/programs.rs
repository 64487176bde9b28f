//! Starts the origin, Tenure and its peers on loopback. A proxy gets core 0; everything else, core 1.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;

use crate::floor;
use crate::kit::{Client, Endpoint, eventually, pattern, run, write};

/// A process group, which is killed when this is dropped.
pub struct Program {
    pub name: &'static str,
    pub endpoint: Endpoint,
    child: Child,
    _folder: TempDir,
}

pub fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

/// From 16 bytes to 4 MiB, twenty to each doubling, so that few happen to suit an allocator.
pub fn mixed_sizes() -> impl Iterator<Item = u64> {
    (0..360).map(|step| (16.0 * (f64::from(step) / 20.0).exp2()) as u64)
}

/// The peers give up root, and must still be able to use it.
fn open_folder() -> (TempDir, String) {
    let folder = TempDir::new().unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
    let path = folder.path().display().to_string();
    (folder, path)
}

fn nginx_command(folder: &TempDir, http: &str) -> String {
    let path = folder.path().display();
    let common = "access_log off; sendfile on; keepalive_requests 1000000000; open_file_cache max=10000;";
    let events = "worker_rlimit_nofile 16000; events { worker_connections 8000; }";
    write(folder, "nginx.conf", format!("daemon off; pid {path}/pid; {events} http {{ {common} {http} }}"));
    format!("nginx -e {path}/errors -c {path}/nginx.conf")
}

impl Program {
    fn start(name: &'static str, cores: &str, line: &str, endpoint: Endpoint, folder: TempDir) -> Self {
        let mut command = Command::new("taskset");
        command.args(["-c", cores]).args(line.split_whitespace()).current_dir(&folder).process_group(0);
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let program = Self { name, endpoint, child, _folder: folder };
        eventually(&format!("{name} to listen"), || TcpStream::connect(program.endpoint.address).ok());
        program
    }

    fn peer(name: &'static str, line: &str, address: SocketAddr, folder: TempDir) -> Self {
        let peer = Self::start(name, "0", line, Endpoint { address, admin: address }, folder);
        // Some take connections before they can answer.
        eventually(&format!("{name} to answer"), || Client::try_ask(address, "GET /1k", "").ok());
        peer
    }

    /// Serves files named for their size, such as `/64k` or `/16`. Below `/pass/` they may not be stored,
    /// and the query parameter `tag` becomes their tag.
    pub fn origin() -> Self {
        let ((folder, path), address) = (open_folder(), free_address());
        for (name, size) in [("tiny", 16), ("1k", 1 << 10), ("64k", 64 << 10), ("1m", 1 << 20)] {
            write(&folder, name, pattern(size));
        }
        let large = [("24m".into(), 24 << 20), ("2g".into(), 2 << 30), ("4g".into(), 4 << 30)];
        for (name, size) in mixed_sizes().map(|size| (size.to_string(), size)).chain(large) {
            fs::File::create(folder.path().join(name)).unwrap().set_len(size).unwrap();
        }
        let site = format!(
            "server {{ listen {address}; root {path}; add_header Cache-Control max-age=86400;
               add_header Surrogate-Key $arg_tag;
               location /pass/ {{ alias {path}/; add_header Cache-Control no-store; }} }}"
        );
        Self::start("origin", "1", &nginx_command(&folder, &site), Endpoint { address, admin: address }, folder)
    }

    pub fn tenure(cores: &str, flags: &str) -> Self {
        let endpoint = Endpoint { address: free_address(), admin: free_address() };
        let (binary, Endpoint { address, admin }) = (env!("CARGO_BIN_EXE_tenure"), &endpoint);
        let log = if flags.contains("--access-log") { "" } else { "--access-log off" };
        let line = format!("{binary} serve --listen {address} --admin {admin} {log} {flags}");
        Self::start("tenure", cores, &line, endpoint, open_folder().0)
    }

    pub fn floor(origin: &Self) -> Self {
        let (address, program) = (free_address(), std::env::current_exe().unwrap());
        let line = format!("env {}={address},{} {}", floor::VARIABLE, origin.endpoint.address, program.display());
        Self::peer("bare hyper", &line, address, open_folder().0)
    }

    /// `listeners` is further configuration for its `server` block.
    pub fn nginx(origin: &Self, megabytes: u32, listeners: &str) -> Self {
        let ((folder, path), address, origin) = (open_folder(), free_address(), origin.endpoint.address);
        let site = format!(
            "proxy_temp_path {path}/temp;
             proxy_cache_path {path}/cache levels=2 keys_zone=all:32m max_size={megabytes}m use_temp_path=off;
             upstream origin {{ server {origin}; keepalive 128; keepalive_requests 1000000000; }}
             server {{ listen {address}; {listeners}
               location / {{ proxy_pass http://origin; proxy_cache all;
                 proxy_http_version 1.1; proxy_set_header Connection ''; }} }}"
        );
        Self::peer("nginx", &nginx_command(&folder, &site), address, folder)
    }

    pub fn varnish(origin: &Self) -> Self {
        let ((folder, path), address) = (open_folder(), free_address());
        let line = format!(
            "varnishd -F -j none -T none -n {path}/work -s malloc,256m -a {address} -b {}",
            origin.endpoint.address
        );
        Self::peer("varnish", &line, address, folder)
    }

    pub fn traffic_server(origin: &Self) -> Self {
        let ((folder, path), address) = (open_folder(), free_address());
        run(Command::new("cp").args(["-r", "/etc/trafficserver/.", &path]));
        write(&folder, "storage.config", format!("{path} 256M\n"));
        write(&folder, "remap.config", format!("map / {}\n", origin.endpoint.url("/")));
        let records = [
            format!("http.server_ports STRING {}:ip-in=127.0.0.1", address.port()),
            format!("local_state_dir STRING {path}"),
            format!("log.logfile_dir STRING {path}"),
            format!("cache.ram_cache.size INT {}", 256 << 20),
        ];
        let fixed = "log.logging_enabled INT 0, http.wait_for_cache INT 1, admin.user_id STRING trafficserver, \
            exec_thread.autoconfig INT 0, exec_thread.limit INT 1, exec_thread.affinity INT 0, \
            dns.resolv_conf STRING NULL, dns.nameservers STRING 127.0.0.1";
        let records = records.iter().map(String::as_str).chain(fixed.split(", "));
        write(
            &folder,
            "records.config",
            records.map(|record| format!("CONFIG proxy.config.{record}\n")).collect::<String>(),
        );
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        Self::peer("traffic server", &format!("env PROXY_CONFIG_CONFIG_DIR={path} traffic_server"), address, folder)
    }

    /// As a forward proxy.
    pub fn squid() -> Self {
        let ((folder, path), address) = (open_folder(), free_address());
        let quiet = format!(
            "access_log none\ncache_log {path}/log\npid_filename none\npinger_enable off\ndns_nameservers 127.0.0.1"
        );
        write(
            &folder,
            "squid.conf",
            format!("http_port {address}\nhttp_access allow localhost\nvisible_hostname squid\n{quiet}\n"),
        );
        Self::peer("squid", &format!("squid -N -f {path}/squid.conf"), address, folder)
    }

    /// Of every process in the group.
    pub fn cpu_seconds(&self) -> f64 {
        let ticks = |process: fs::DirEntry| {
            let stat = fs::read_to_string(process.path().join("stat")).ok()?;
            let numbers: Vec<_> =
                stat.rsplit_once(") ")?.1.split(' ').map(|field| field.parse::<u64>().unwrap_or(0)).collect();
            (numbers[2] == u64::from(self.child.id())).then(|| numbers[11] + numbers[12])
        };
        fs::read_dir("/proc").unwrap().flatten().filter_map(ticks).sum::<u64>() as f64 / 100.0
    }

    /// In bytes. `VmRSS` is resident memory now, and `VmHWM` at its peak.
    pub fn memory(&self, field: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.wait();
    }
}
