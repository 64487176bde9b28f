//! Debian's own WordPress, MediaWiki and Django, each behind its preset and nothing else.

mod crawl;
mod django;
mod mediawiki;
mod visitor;
mod wordpress;

use std::net::SocketAddr;
use std::process::Command;

use self::visitor::{Page, Visitor};
use super::command;
use super::daemon::Daemon;
use crate::kit::*;

/// PHP with no means to call out, as these applications do for news and updates.
fn php() -> Command {
    command(
        "php -d allow_url_fopen=0 -d sendmail_path=/bin/true -d opcache.enable_cli=1 -d display_errors=0 \
         -d disable_functions=curl_init,curl_exec,curl_multi_exec,fsockopen,stream_socket_client",
    )
}

struct Site {
    proxy: Process,
    origin: SocketAddr,
    _server: Daemon,
}

impl Site {
    fn new(preset: &str, server: Daemon, origin: SocketAddr) -> Self {
        Self {
            proxy: Process::serve(&["--origin", &format!("http://{origin}"), "--preset", preset]),
            origin,
            _server: server,
        }
    }

    /// `php` has been given its document root.
    fn in_php(preset: &str, php: &mut Command) -> Self {
        let server = Daemon::start(php.args(["-S", "127.0.0.1:0"]));
        let origin = server.await_address("Development Server (http://");
        Self::new(preset, server, origin)
    }

    fn visitor(&self) -> Visitor {
        Visitor::new(self.proxy.address)
    }

    /// What strangers see at `target`. The second must get the first one's copy, whatever scripts have set for them.
    #[track_caller]
    fn shared(&self, target: &str) -> Page {
        let [first, second] = [self.visitor().get(target), self.visitor().get(target)];
        assert!(second.is_hit() && second.text == first.text, "{target} is not shared: {}", second.cache);
        second
    }
}
