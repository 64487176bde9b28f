//! The commands that speak of a running proxy, or to it.

use tempfile::TempDir;

use crate::kit::*;

/// Whether it succeeded, and all that it printed.
fn command(folder: &TempDir, line: &str) -> (bool, String) {
    let mut command = tenure(&line.split(' ').collect::<Vec<_>>());
    let output = command.current_dir(folder).env("HOME", folder.path()).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn warnings(settings: &str) -> Vec<String> {
    let folder = TempDir::new().unwrap();
    write(&folder, "t.toml", format!("listen = '127.0.0.1:0'\nadmin = 'off'\n{settings}"));
    let (is_valid, printed) = command(&folder, "check -c t.toml");
    assert!(is_valid, "{printed}");
    printed.lines().filter_map(|line| line.strip_prefix("warning: ")).map(String::from).collect()
}

#[test]
fn check_refuses_what_serve_does_and_leaves_nothing_behind() {
    let folder = TempDir::new().unwrap();
    write(&folder, "file", "");
    write(&folder, "newer/tenure.format", "Tenure cache format 999\n");
    let ports = "--listen 127.0.0.1:0 --admin off";
    let site = "--origin unix:none --acme a.test --acme-directory https://127.0.0.1:1/ --tls-listen 127.0.0.1:0";
    for flags in [
        "--access-log missing/log",
        "--access-log newer",
        "--disk file/cache",
        "--disk file",
        "--disk newer",
        "--intercept a.test --ca-dir file/ca",
        &format!("{site} --state-dir file/state"),
        &format!("--listen {0} --listen {0}", Origin::mortal().address),
    ] {
        for name in ["check", "serve"] {
            let (has_succeeded, printed) = command(&folder, &format!("{name} {ports} {flags}"));
            assert!(!has_succeeded && printed.contains("tenure: cannot "), "{name} {flags}: {printed}");
        }
    }
    assert!(command(&folder, &format!("check {ports} --access-log log --disk a/b --intercept a.test --ca-dir ca")).0);
    assert_eq!(folder.path().read_dir().unwrap().count(), 2);
}

#[test]
fn check_passes_the_settings_of_a_proxy_that_is_running() {
    let folder = TempDir::new().unwrap();
    let proxy = Process::serve(&["--disk", folder.path().to_str().unwrap()]);
    let (is_valid, printed) =
        command(&folder, &format!("check --disk . --listen {} --admin {}", proxy.address, proxy.admin));
    assert!(is_valid && !printed.contains("warning"), "{printed}");
}

#[test]
fn check_warns_of_what_loads_and_will_not_work() {
    let authority = Authority::new();
    let (expired, key) = authority.issue_ending_in("a.test", 2020);
    let (origin, tls) = ("origin = 'http://app'", authority.listener(&["b.test", "*.c.test"]));
    for (settings, warning) in [
        (format!("tls_listen = '127.0.0.1:0'\ntls_cert = '{expired}'\ntls_key = '{key}'"), "expired at 2020-01-01"),
        (format!("{tls}\n[[route]]\nhost = ['b.test', 'x.c.test', '*.c.test', 'c.test']\n{origin}"), "covers c.test,"),
        (
            "[[route]]\npath = ['/api/.*', '*.min.*', '/.well-known/', '/Oak_(tree)']\nbypass = true".into(),
            "\"/api/.*\" looks like",
        ),
        ("[[route]]\npath = '*.php$'\nbypass = true".into(), "a regular expression"),
        ("preset = 'django'".into(), "there is no origin"),
        (
            format!("[[route]]\nhost = 'a.test'\npreset = 'drupal'\n[[route]]\nhost = 'b.test'\n{origin}"),
            "line 4: the preset drupal",
        ),
    ] {
        let warnings = warnings(&settings);
        assert!(matches!(&warnings[..], [only] if only.contains(warning)), "{settings}: {warnings:?}");
    }
    let later = format!("[[route]]\nhost = 'a.test'\npreset = 'drupal'\n[[route]]\nhost = '*.test'\n{origin}");
    assert_eq!([warnings("preset = 'registry'"), warnings(&later)].concat(), [""; 0]);
}

#[test]
fn a_star_means_to_the_purge_command_what_it_means_to_the_method() {
    let (origin, folder) = (Origin::scripted(|it| drop(it.reply(200, FRESH, ""))), TempDir::new().unwrap());
    let proxy = Proxy::before(&origin, "");
    let purge = |what: &str| {
        let paths = ["/news/a", "/news/b?c", "/newsletter"];
        paths.iter().for_each(|path| drop(proxy.get(path)));
        let (has_succeeded, _) = command(&folder, &format!("purge {what} --admin {}", proxy.admin));
        (has_succeeded, paths.map(|path| proxy.holds(path)))
    };
    for what in ["http://site.test/news/*", "https://site.test/news/.*", "/news/*", "--prefix /news/*"] {
        assert_eq!(purge(what), (true, [false, false, true]), "{what}");
    }
    assert_eq!(purge("http://other.test/*"), (true, [true; 3]));
    assert_eq!(["/*/a", "/news/(a|b)"].map(purge), [(false, [true; 3]); 2]);
}

#[test]
fn every_command_finds_the_proxy_from_its_file() {
    let (origin, folder) = (Origin::scripted(|it| drop(it.reply(200, FRESH, "page"))), TempDir::new().unwrap());
    write(&folder, "t.toml", "");
    let proxy = Process::serve(&["--config", folder.path().join("t.toml").to_str().unwrap()]);
    let places = format!("listen = '{}'\nadmin = '{}'\n", proxy.address, proxy.admin);
    write(&folder, "t.toml", format!("{places}memory = '1GiB'"));
    for (line, expected) in [
        ("health", "ready"),
        (&format!("warm {}", origin.url("/")), "newly stored"),
        ("stats", "Sites, last 5 minutes"),
        ("stats --json", "\"hit_ratio\""),
        ("purge /", "purged: 1 in memory"),
        ("advise", "#"),
        ("env", &proxy.address.to_string()),
        ("trace -n 0", "watching"),
        ("reload", "reloaded the settings, but these change only with a restart: memory"),
    ] {
        let (has_succeeded, printed) = command(&folder, &format!("{line} -c t.toml"));
        assert!(has_succeeded && printed.contains(expected), "{line}: {printed}");
    }
    write(&folder, "t.toml", format!("{places}[[route]]\nmax_tll = '1m'"));
    let (has_succeeded, printed) = command(&folder, "reload -c t.toml");
    assert!(!has_succeeded && printed.contains("422") && printed.contains("max_ttl"), "{printed}");
    assert!(command(&folder, "stats -c t.toml").0);
}

#[test]
fn warm_goes_through_the_tls_port_and_checks_its_certificate() {
    let (origin, authority) = (Origin::scripted(|it| drop(it.reply(200, FRESH, "page"))), Authority::new());
    let (tls, folder) = (authority.listener(&["other.test", "site.test"]), TempDir::new().unwrap());
    let proxy = Proxy::before(&origin, &tls);
    let port = proxy.server.tls_addresses()[0];
    write(&folder, "t.toml", format!("listen = 'off'\n{}", tls.replace("127.0.0.1:0", &port.to_string())));
    for (path, flags, is_warmed) in [
        ("/a", "-c t.toml".into(), true),
        ("/b", format!("--proxy https://{port} --proxy-ca {}", authority.ca()), true),
        ("/c", format!("--proxy https://{port}"), false),
    ] {
        let url = format!("https://site.test{path}");
        let (has_succeeded, printed) = command(&folder, &format!("warm {url} {flags}"));
        assert_eq!((has_succeeded, proxy.holds(&url)), (is_warmed, is_warmed), "{printed}");
    }
}
