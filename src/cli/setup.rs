//! `tenure setup`: how to point common clients at a forward proxy with the given settings.

use std::net::Ipv4Addr;

use super::clients::quoted;
use crate::config::Settings;
use crate::server::Authority;
use crate::support::error::{Context, Error};

pub(super) fn describe(settings: &Settings) -> Result<String, Error> {
    if settings.is_reverse() {
        return Err(Error::new("these settings make a reverse proxy, whose clients need no setup"));
    }
    let mut address = *settings.listen.first().ok_or_else(|| Error::new("these settings have no plain listener"))?;
    let mut text = String::new();
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
        text += "# On other machines, put this machine's address in place of 127.0.0.1.\n\n";
    }
    let proxy = format!("http://{}{address}", if settings.proxy_users.is_some() { "USER:PASSWORD@" } else { "" });
    text += &format!(
        r#"# One build, with nothing to install or change: tenure exec --proxy {proxy} -- COMMAND

# Shell: curl, wget, and most other programs
export http_proxy={proxy} https_proxy={proxy} no_proxy=localhost,127.0.0.1,::1

# Browsers: give this as the automatic proxy configuration URL
#   http://{address}/proxy.pac

# apt
echo 'Acquire::http::Proxy "{proxy}"; Acquire::https::Proxy "{proxy}";' | sudo tee /etc/apt/apt.conf.d/90tenure

# pip
pip config set global.proxy {proxy}

# npm
npm config set proxy={proxy} https-proxy={proxy}

# cargo
export CARGO_HTTP_PROXY={proxy}

# git
git config --global http.proxy {proxy}

# docker: to pull through the proxy, add this to /etc/docker/daemon.json and restart the daemon
#   "proxies": {{ "http-proxy": "{proxy}", "https-proxy": "{proxy}" }}
"#
    );
    let Some(folder) = &settings.ca_dir else {
        return Ok(text + "\n# HTTPS is tunnelled, not cached. To cache it, see --intercept and --ca-dir.\n");
    };
    let path = std::path::absolute(Authority::open(folder)?.path).context("cannot find the CA")?;
    let ca = quoted(&path.display().to_string());
    Ok(text
        + &format!(
            r#"
# For intercepted hosts, clients must also trust the proxy's CA.
# Debian and Ubuntu, for curl, apt, cargo, git and docker (on Fedora: sudo trust anchor FILE)
sudo cp {ca} /usr/local/share/ca-certificates/tenure.crt && sudo update-ca-certificates

# pip and npm bring their own lists
pip config set global.cert /etc/ssl/certs/ca-certificates.crt
export NODE_EXTRA_CA_CERTS={ca}

# Chromium on Linux, which uses the older of these folders if it exists.
# In Firefox, import the file under Settings, Certificates.
nssdb="$HOME/.pki/nssdb"; [ -d "$nssdb" ] || nssdb="${{XDG_DATA_HOME:-$HOME/.local/share}}/pki/nssdb"
mkdir -p "$nssdb" && certutil -d "sql:$nssdb" -A -t C,, -n Tenure -i {ca}
"#
        ))
}
