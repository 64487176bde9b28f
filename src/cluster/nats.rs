//! The connection to NATS. At any trouble it is dropped and made anew, so there is one way to recover.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_nats::{Client, ConnectOptions, jetstream};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::UdpSocket;

use super::peers::Member;
use super::{Cluster, TICK};
use crate::config::{NatsUrl, Settings};
use crate::support::error::Context;
use crate::support::text;
use crate::upstream::{provider, read_certificates};

const TIMEOUT: Duration = Duration::from_secs(2);

pub(super) type NatsError = async_nats::Error;

impl Cluster {
    pub(super) async fn stay_in_touch(&self, settings: &Settings, listener: SocketAddr) {
        let mut last_errors = vec![String::new(); settings.cluster.len()];
        for (at, server) in settings.cluster.iter().enumerate().cycle() {
            let Err(error) = self.use_server(settings, server, listener).await else { continue };
            if std::mem::replace(&mut last_errors[at], error.to_string()) != last_errors[at] || self.is_in_touch() {
                tracing::warn!("out of touch with NATS at {}: {error}", server.url);
            }
            tokio::time::sleep(TICK).await;
        }
    }

    async fn use_server(&self, settings: &Settings, server: &NatsUrl, listener: SocketAddr) -> Result<(), NatsError> {
        let client = tokio::time::timeout(TIMEOUT, connect(settings, server)).await??;
        let own = describe_self(settings, server, listener).await?;
        let own = self.own.get_or_init(|| own);
        let jetstream = jetstream::ContextBuilder::new().timeout(TIMEOUT).ack_timeout(TIMEOUT).build(client);
        // First, so that the log cannot take all the room, nor report a purge as logged for nodes that cannot join.
        let members = self.open_members(&jetstream).await?;
        tokio::select! {
            ending = self.keep_membership(&jetstream, &members, own) => ending,
            ending = self.keep_log(&jetstream) => ending,
        }
    }
}

async fn connect(settings: &Settings, server: &NatsUrl) -> Result<Client, NatsError> {
    // The client takes no credentials from a URL, and by default would reconnect for ever behind our back.
    let mut options = ConnectOptions::new().name("tenure").max_reconnects(1);
    options = match server.credentials() {
        Some((user, Some(password))) => options.user_and_password(user, password),
        Some((token, None)) => options.token(token),
        None => options,
    };
    if let Some(path) = &settings.cluster_credentials {
        options = options.credentials_file(path).await.context(format!("cannot use {}", path.display()))?;
    }
    let identity = settings.cluster_cert.clone().zip(settings.cluster_key.clone());
    if let Some(ca) = settings.cluster_ca.clone() {
        options = options.tls_client_config(tokio::task::spawn_blocking(move || tls_config(&ca, identity)).await??);
    } else if let Some((certificate, key)) = identity {
        options = options.add_client_certificate(certificate, key);
    }
    // The certificates may be meant for peers alone. A `tls://` URL still insists.
    Ok(options.tls_optional().connect(&server.url).await?)
}

/// Trusts `ca` and the system's roots. Given only the file, the client would trust nothing else.
fn tls_config(ca: &Path, identity: Option<(PathBuf, PathBuf)>) -> Result<ClientConfig, NatsError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    for certificate in read_certificates(ca)? {
        roots.add(certificate).context(format_args!("cannot trust {}", ca.display()))?;
    }
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    let Some((certificate, key)) = identity else { return Ok(config.with_no_client_auth()) };
    let doing = format!("cannot use {}", key.display());
    let key = PrivateKeyDer::from_pem_slice(text::read(&key)?.as_bytes()).context(&doing)?;
    Ok(config.with_client_auth_cert(read_certificates(&certificate)?, key).context(doing)?)
}

async fn describe_self(settings: &Settings, server: &NatsUrl, mut listener: SocketAddr) -> Result<Member, NatsError> {
    if listener.ip().is_unspecified() && settings.peer_advertise.is_none() {
        // Peers can probably reach us at the address from which we reach NATS. Nothing is sent.
        let socket = UdpSocket::bind((listener.ip(), 0)).await?;
        let address: async_nats::ServerAddr = server.url.parse()?;
        socket.connect((address.host(), address.port())).await?;
        listener.set_ip(socket.local_addr()?.ip().to_canonical());
    }
    let scheme = if settings.cluster_cert.is_some() { "https" } else { "http" };
    Ok(Member {
        url: settings.peer_advertise.as_ref().map_or(format!("{scheme}://{listener}"), |site| site.0.site().into()),
        location: settings.location.clone().unwrap_or_default(),
        capacity: settings.memory.0 + settings.disk.as_ref().map_or(0, |_| settings.disk_size.0),
    })
}
