//! Real TCP at a distance: nginx on a far host, and curl and Tenure on a near one. It needs root, `ip` and nginx.
//!
//! ```ignore
//! Distance::with(Shape::new(100, 50), |distance| {
//!     let (path, proxy) = (distance.publish("/a", 1 << 20), distance.proxy());
//!     distance.download(Some(&proxy), HTTP2, &path) / distance.download(None, HTTP2, &path)
//! });
//! ```

mod line;
mod network;

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::ops::Deref;
use std::process::{Child, Command, Stdio};
use std::time::{Instant, SystemTime};

use tempfile::{NamedTempFile, TempDir};

pub use self::line::{Schedule, Shape};
use self::network::Network;
pub use self::network::{FAR, NEAR};
use super::{Authority, Process, eventually, head, pattern, run, write};

pub const HOST: &str = "files.test";
pub const PLAIN: &str = "http://files.test";
pub const HTTP1: &str = "https://files.test:8443";
pub const HTTP2: &str = "https://files.test";
/// The rate of each answer from below `/capped/`, in bytes a second.
pub const CAP: usize = 2 << 20;

pub struct Distance<'a> {
    pub shape: Shape,
    network: &'a Network,
    authority: Authority,
    /// The files of the certificate for [`HOST`], and of its key.
    certificate: (String, String),
    folder: TempDir,
}

/// It is killed when dropped.
pub struct Nginx(Child);

impl Distance<'_> {
    pub fn with<T: Send>(shape: Shape, work: impl FnOnce(&Distance<'_>) -> T + Send) -> T {
        Network::with(shape, |network| {
            let (authority, folder) = (Authority::new(), TempDir::new().unwrap());
            let distance = Distance { shape, network, certificate: authority.issue(HOST), authority, folder };
            let _origin = network.on_far_host(|| distance.file_server(FAR));
            work(&distance)
        })
    }

    /// Serves what is published, and takes a `PUT` below `/uploads/`.
    fn file_server(&self, address: Ipv4Addr) -> Nginx {
        let server = format!(
            "listen {address}:80; listen {address}:443 ssl http2; listen {address}:8443 ssl;
             root {}; expires 1d;
             location /capped/ {{ limit_rate {CAP}; }}
             location /uploads/ {{ dav_methods PUT; create_full_put_path on; }}",
            self.path("/files")
        );
        self.nginx((address, 80), &server)
    }

    /// Starts one with that `server` block on this thread's host, and waits for it to listen at `address`.
    pub fn nginx(&self, address: (Ipv4Addr, u16), server: &str) -> Nginx {
        let name = format!("nginx-{}-{}", address.0, address.1);
        let (path, (certificate, key)) = (self.path(&format!("/{name}")), &self.certificate);
        let settings = format!(
            "daemon off; master_process off; user root; pid {path}.pid; events {{}}
             http {{ access_log off; keepalive_timeout 5m; client_max_body_size 0;
               client_body_temp_path {path}.bodies; proxy_temp_path {path}.answers;
               ssl_protocols TLSv1.3; ssl_certificate {certificate}; ssl_certificate_key {key};
               server {{ {server} }} }}"
        );
        write(&self.folder, &name, settings);
        let child = Command::new("nginx").args(["-e", "stderr", "-c", &path]).stdin(Stdio::null()).spawn();
        let nginx = Nginx(child.expect("cannot run nginx"));
        eventually("nginx to listen", || TcpStream::connect(address).ok());
        nginx
    }

    /// Returns `path`.
    pub fn publish(&self, path: &str, length: usize) -> String {
        write(&self.folder, &format!("files{path}"), pattern(length));
        let file = fs::File::options().write(true).open(self.file(path)).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + super::START / 2).unwrap();
        path.to_owned()
    }

    /// Where the file that is served at `path` is kept.
    fn file(&self, path: &str) -> String {
        self.path(&format!("/files{path}"))
    }

    /// A forward proxy with a disk, which caches the HTTPS of [`HOST`].
    pub fn proxy(&self) -> Process {
        let (disk, ca_dir, ca) = (self.path("/disk"), self.path("/ca"), self.authority.ca());
        Process::serve(&["--disk", &disk, "--intercept", HOST, "--ca-dir", &ca_dir, "--origin-ca", &ca])
    }

    /// A file server on the near host, and Tenure before it as [`HOST`].
    pub fn site(&self) -> (Nginx, Process) {
        let (listen, (certificate, key)) = (format!("{NEAR}:443"), &self.certificate);
        let tls = ["--tls-listen", &listen, "--tls-cert", certificate, "--tls-key", key];
        (self.file_server(Ipv4Addr::LOCALHOST), Process::serve(&[&["--origin", "http://127.0.0.1"], &tls[..]].concat()))
    }

    /// The seconds that it takes to send a file from the far host to that port of the near one. `version` is curl's flag.
    pub fn upload(&self, path: &str, version: &str, port: u16) -> f64 {
        let (copy, address) = (format!("/uploads/{port}{version}"), format!("{HOST}:{port}:{NEAR}"));
        let (file, url) = (self.file(path), format!("https://{HOST}:{port}{copy}"));
        let seconds = self.on_far_host(|| self.curl(None, &[version, "--resolve", &address, "-T", &file, &url]));
        assert!(fs::read(self.file(&copy)).unwrap() == fs::read(file).unwrap(), "{path} came with other bytes");
        seconds
    }

    /// The seconds that curl takes, as it counts them.
    pub fn curl(&self, proxy: Option<&Process>, arguments: &[&str]) -> f64 {
        let mut trusted = NamedTempFile::new_in(&self.folder).unwrap();
        for authority in [self.authority.ca(), self.path("/ca/ca.pem")] {
            trusted.write_all(&fs::read(authority).unwrap_or_default()).unwrap();
        }
        let mut curl = Command::new("curl");
        curl.args(["-qfsS", "--max-time", "120", "--write-out", "%{time_total}", "--cacert"]).arg(trusted.path());
        curl.args(proxy.iter().flat_map(|proxy| ["--proxy".to_owned(), proxy.url("")]));
        run(curl.args(arguments)).parse().unwrap()
    }

    /// The seconds that it takes, on a new connection. The bytes are checked.
    pub fn download(&self, proxy: Option<&Process>, site: &str, path: &str) -> f64 {
        let copy = NamedTempFile::new_in(&self.folder).unwrap();
        let seconds = self.curl(proxy, &["--output", copy.path().to_str().unwrap(), &format!("{site}{path}")]);
        assert!(fs::read(&copy).unwrap() == fs::read(self.file(path)).unwrap(), "{path} came with other bytes");
        seconds
    }

    /// The seconds that it takes to get `paths` when all are asked for at once on one connection.
    pub fn pipeline(&self, proxy: Option<&Process>, paths: &[String]) -> f64 {
        let request = |(place, path): (usize, &String)| {
            let last = if place + 1 == paths.len() { "connection: close" } else { "" };
            head(&format!("GET {PLAIN}{path} HTTP/1.1"), &format!("host: {HOST}\n{last}"))
        };
        let (requests, started) = (paths.iter().enumerate().map(request).collect::<String>(), Instant::now());
        let stream = proxy.map_or_else(|| TcpStream::connect((HOST, 80)), |proxy| TcpStream::connect(proxy.address));
        let (mut stream, mut answers) = (stream.unwrap(), Vec::new());
        stream.write_all(requests.as_bytes()).unwrap();
        stream.read_to_end(&mut answers).unwrap();
        let seconds = started.elapsed().as_secs_f64();
        assert_eq!(memchr::memmem::find_iter(&answers, "HTTP/1.1 200").count(), paths.len());
        seconds
    }

    fn path(&self, within: &str) -> String {
        format!("{}{within}", self.folder.path().display())
    }
}

impl Deref for Distance<'_> {
    type Target = Network;

    fn deref(&self) -> &Network {
        self.network
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
