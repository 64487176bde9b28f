//! Real package managers and download tools, through the real binary, against local origins.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::command;
use crate::connections::intercept::Interception;
use crate::kit::*;

/// Serves the files under `root`, as a plain web server would.
pub fn file_server(root: &Path) -> Origin {
    let root = root.to_owned();
    Origin::scripted(move |exchange| {
        let path = exchange.target().split('?').next().unwrap().replace("%2b", "+");
        let path = if path.ends_with('/') { path + "index.html" } else { path };
        let media_type = match path.rsplit('.').next() {
            Some("html") => "text/html",
            Some("css") => "text/css",
            Some("js") => "text/javascript",
            Some("svg") => "image/svg+xml",
            _ => "application/octet-stream",
        };
        let fields = format!("cache-control: max-age=600\netag: \"1\"\ncontent-type: {media_type}");
        match fs::read(root.join(&path[1..])) {
            Ok(_) if exchange.field("if-none-match") == "\"1\"" => exchange.reply(304, &fields, ""),
            Ok(body) => exchange.reply(200, &fields, body),
            Err(_) => exchange.reply(404, "", ""),
        };
    })
}

fn run_in(folder: &TempDir, line: &str) -> String {
    run(command(line).current_dir(folder))
}

const HITS: &str = "requests_total{outcome=\"hit\"}";

#[test]
#[ignore = "second tier: needs apt and dpkg-dev"]
fn apt_downloads_a_package_twice_and_the_second_is_a_hit() {
    let (repository, home) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let control = "Package: demo\nVersion: 1.0+1\nArchitecture: all\nMaintainer: Tenure tests\nDescription: demo\n";
    write(&repository, "package/DEBIAN/control", control);
    write(&repository, "package/data", pattern(300_000));
    run_in(&repository, "dpkg-deb --build package .");
    write(&repository, "Packages", run_in(&repository, "dpkg-scanpackages ."));
    let (origin, proxy) = (file_server(repository.path()), Process::serve(&[]));

    write(&home, "etc/apt/sources.list", format!("deb [trusted=yes] {} ./", origin.url("/")));
    ["var/lib/apt/lists/partial/.keep", "var/lib/dpkg/status"].iter().for_each(|name| write(&home, name, ""));
    let root = home.path().display();
    write(
        &home,
        "apt.conf",
        format!("Dir \"{root}\"; APT::Sandbox::User \"root\"; Acquire::http::Proxy \"{}\";", proxy.url("")),
    );
    let apt = |action| {
        run(command("apt-get").args(action).env("APT_CONFIG", home.path().join("apt.conf")).current_dir(&home))
    };
    let download = || {
        apt(&["download", "demo"][..]);
        fs::remove_file(home.path().join("demo_1.0+1_all.deb")).unwrap();
    };
    apt(&["update"]);
    download();
    let fetched = origin.requests();
    download();
    proxy.await_metric(HITS, 1);
    assert_eq!(origin.requests(), fetched);
}

/// Runs git's own CGI program for each request.
fn git_server(root: &Path) -> Origin {
    let root = root.to_owned();
    Origin::scripted(move |mut exchange| {
        let upload = tempfile::NamedTempFile::new().unwrap();
        fs::write(&upload, exchange.body()).unwrap();
        let (path, query) = exchange.target().split_once('?').unwrap_or((exchange.target(), ""));
        let output = command("git http-backend")
            .env("GIT_PROJECT_ROOT", &root)
            .envs([("GIT_HTTP_EXPORT_ALL", "1"), ("REMOTE_USER", "ci"), ("REQUEST_METHOD", exchange.method())])
            .envs([("PATH_INFO", path), ("QUERY_STRING", query), ("CONTENT_TYPE", &exchange.field("content-type"))])
            .stdin(upload.reopen().unwrap())
            .output()
            .unwrap()
            .stdout;
        let end = output.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap();
        exchange.reply(200, str::from_utf8(&output[..end]).unwrap(), &output[end + 4..]);
    })
}

#[test]
#[ignore = "second tier: needs git"]
fn git_pushes_and_clones_with_proxy_authentication() {
    let folder = TempDir::new().unwrap();
    write(&folder, "users", format!("ci:{}", bcrypt::hash("s3cret", 4).unwrap()));
    write(&folder, "work/large", pattern(3_000_000));
    for line in [
        "init --bare -b main served.git",
        "init -b main work",
        "-C work add .",
        "-C work -c user.name=ci -c user.email=ci@localhost commit -m one",
    ] {
        run_in(&folder, &format!("git {line}"));
    }
    let origin = git_server(folder.path());
    let proxy = Process::serve(&["--proxy-users", folder.path().join("users").to_str().unwrap()]);
    let (git, url) =
        (|password| format!("git -c http.proxy=http://ci:{password}@{}", proxy.address), origin.url("/served.git"));

    let refused = command(&format!("{} ls-remote {url}", git("wrong"))).stderr(Stdio::null()).status().unwrap();
    assert!(!refused.success() && origin.requests() == 0);
    run_in(&folder, &format!("{} -C work push {url} main", git("s3cret")));
    run_in(&folder, &format!("{} clone {url} copy", git("s3cret")));
    assert!(fs::read(folder.path().join("copy/large")).unwrap() == pattern(3_000_000));
    assert!(proxy.metric("origin_requests_total") >= 4.0);
}

/// A package index with one wheel, `demo`.
fn package_index() -> TempDir {
    let index = TempDir::new().unwrap();
    write(&index, "demo-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: demo\nVersion: 1.0\n");
    write(&index, "demo-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n");
    run_in(&index, "python3 -m zipfile --create demo-1.0-py3-none-any.whl demo-1.0.dist-info");
    write(&index, "demo/index.html", "<!DOCTYPE html><a href='/demo-1.0-py3-none-any.whl'>demo</a>");
    index
}

/// Downloads `demo` into an empty folder, with no cache or settings of pip's own.
fn pip_download(options: &str) {
    let folder = TempDir::new().unwrap();
    let mut pip = Command::new("python3");
    pip.args("-m pip --isolated --disable-pip-version-check download --no-cache-dir demo".split(' '))
        .args(options.split(' '));
    run(pip
        .env_remove("REQUESTS_CA_BUNDLE")
        .env_remove("CURL_CA_BUNDLE")
        .env("PIP_CONFIG_FILE", "/dev/null")
        .current_dir(&folder));
    assert!(folder.path().join("demo-1.0-py3-none-any.whl").exists());
}

#[test]
#[ignore = "second tier: needs pip"]
fn pip_revalidates_the_index_and_gets_the_wheel_from_the_store() {
    let index = package_index();
    let (origin, proxy) = (file_server(index.path()), Process::serve(&[]));
    (0..2).for_each(|_| pip_download(&format!("--proxy {} --index-url {}", proxy.url(""), origin.url("/"))));
    proxy.await_metric(HITS, 1);
    assert_eq!(proxy.metric("requests_total{outcome=\"revalidated\"}"), 1.0);
}

#[test]
#[ignore = "second tier: needs pip"]
fn pip_gets_the_wheel_from_the_store_through_interception() {
    let index = package_index();
    let origin = file_server(index.path());
    let site = Interception::of(&origin);
    (0..2).for_each(|_| {
        pip_download(&format!("--proxy {} --cert {} --index-url {}/", site.proxy.url(""), site.ca(), site.url))
    });
    site.proxy.await_metric(HITS, 1);
}

#[test]
#[ignore = "second tier: needs pip"]
fn pip_needs_nothing_but_tenure_exec() {
    let (index, folder) = (package_index(), TempDir::new().unwrap());
    let origin = file_server(index.path());
    let site = Interception::of(&origin);
    let pip = "python3 -m pip --disable-pip-version-check download --no-cache-dir demo --index-url";
    run(tenure(&["exec", "--proxy", &site.proxy.url(""), "--"])
        .args(pip.split(' '))
        .arg(&site.url)
        .envs([("PATH", &std::env::var("PATH").unwrap()[..]), ("no_proxy", ""), ("PIP_CONFIG_FILE", "/dev/null")])
        .env("TMPDIR", folder.path())
        .current_dir(&folder));
    assert!(folder.path().join("demo-1.0-py3-none-any.whl").exists());
    site.proxy.await_metric("origin_requests_total", 2);
}

#[test]
#[ignore = "second tier: needs wget"]
fn wget_resumes_a_download_also_from_the_very_end() {
    let (site, home, body) = (TempDir::new().unwrap(), TempDir::new().unwrap(), pattern(2_000_000));
    write(&site, "file", &body);
    let (origin, proxy) = (file_server(site.path()), Process::serve(&[]));
    for have in [700_000, 1_234_567, 2_000_000] {
        write(&home, "file", &body[..have]);
        run(command("wget --no-config --continue")
            .arg(origin.url("/file"))
            .env("http_proxy", proxy.url(""))
            .current_dir(&home));
        assert!(fs::read(home.path().join("file")).unwrap() == body);
    }
    proxy.await_metric("response_bytes_total{outcome=\"hit\"}", 2_000_000 - 1_234_567);
    assert_eq!(origin.requests(), 1);
}

#[test]
#[ignore = "second tier: needs curl 7.68 or later with HTTP/2"]
fn curl_downloads_in_parallel_over_one_http2_connection() {
    let (site, home, authority) = (TempDir::new().unwrap(), TempDir::new().unwrap(), Authority::new());
    (1..=20).for_each(|number| write(&site, &number.to_string(), pattern(number * 50_000)));
    let (origin, (certificate, key)) = (file_server(site.path()), authority.issue("127.0.0.1"));
    let proxy = Process::serve(&[
        "--origin",
        &origin.url(""),
        "--tls-listen",
        "127.0.0.1:0",
        "--tls-cert",
        &certificate,
        "--tls-key",
        &key,
    ]);
    let urls = format!("https://{}/[1-20]", proxy.await_message("listening on https://"));
    for _ in 0..2 {
        let line = format!(
            "curl -q --silent --fail --http2 --parallel --parallel-max 20 --cacert {} --output #1 --write-out %{{http_version}} {urls}",
            authority.ca()
        );
        assert_eq!(run_in(&home, &line), "2".repeat(20));
        assert!(
            (1..=20).all(|number| fs::read(home.path().join(number.to_string())).unwrap() == pattern(number * 50_000))
        );
    }
    proxy.await_metric(HITS, 20);
    assert_eq!(proxy.metric("connections_total"), 2.0);
}
