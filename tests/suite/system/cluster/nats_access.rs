//! Whom a node trusts to be NATS, and how it proves itself there.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::nats::*;
use crate::kit::*;

#[test]
#[ignore = "second tier: needs nats-server"]
fn cluster_ca_adds_to_the_roots_of_the_system() {
    let (origin, public, own) = (Origin::new(), Authority::new(), Authority::new());
    let ((certificate, key), (own_certificate, own_key)) = (public.issue("127.0.0.1"), own.issue("127.0.0.1"));
    let nats = Nats::new(&format!("--tlsverify --tlscert {certificate} --tlskey {key} --tlscacert {}", own.ca()));
    let files = format!("--cluster-ca {} --cluster-cert {own_certificate} --cluster-key {own_key}", own.ca());
    let flags = format!("--cluster tls://{} {files}", nats.address);
    let node =
        |system: &Authority| Process::start(nats.node_command(&origin, &flags).env("SSL_CERT_FILE", system.ca()));
    await_cluster(&node(&public), 1);
    let complaint = node(&own).await_message("out of touch with NATS");
    assert!(complaint.contains("certificate"), "{complaint}");
}

/// An Ed25519 key. Its kind is the letter that its public half begins with.
struct Nkey {
    kind: u8,
    seed: [u8; 32],
}

impl Nkey {
    fn pair(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&self.seed).unwrap()
    }

    fn public(&self) -> String {
        spell([&[(self.kind - b'A') << 3], self.pair().public_key().as_ref()].concat())
    }

    fn secret(&self) -> String {
        let prefix = u16::from(b'S' - b'A') << 11 | u16::from(self.kind - b'A') << 6;
        spell([&prefix.to_be_bytes()[..], &self.seed].concat())
    }

    /// A JWT about `subject`.
    fn issue(&self, subject: &Self, mut claims: Value) -> String {
        claims["version"] = 2.into();
        let parts = [
            json!({"typ": "JWT", "alg": "ed25519-nkey"}),
            json!({"iat": 1, "iss": self.public(), "sub": subject.public(), "nats": claims}),
        ];
        let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(self.pair().sign(signed.as_bytes())))
    }
}

/// Base 32 of the bytes and their CRC-16.
fn spell(mut bytes: Vec<u8>) -> String {
    let shift = |crc: u16, _| (crc << 1) ^ ((crc >> 15) * 0x1021);
    let crc = bytes.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift));
    bytes.extend(crc.to_le_bytes());
    let bit = |at: usize| bytes.get(at / 8).map_or(0, |byte| usize::from(byte >> (7 - at % 8)) & 1);
    let digits = (0..bytes.len() * 8).step_by(5).map(|at| (at..at + 5).fold(0, |digit, at| digit * 2 + bit(at)));
    digits.map(|digit| char::from(b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[digit])).collect()
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn a_credentials_file_lets_a_node_in_and_a_wrong_or_damaged_one_is_named_without_its_secret() {
    let [operator, system, account, user, stranger] =
        [(b'O', 1), (b'A', 2), (b'A', 3), (b'U', 4), (b'U', 5)].map(|(kind, seed)| Nkey { kind, seed: [seed; 32] });
    let limits =
        json!({"subs": -1, "conn": -1, "data": -1, "payload": -1, "disk_storage": -1, "streams": -1, "consumer": -1});
    let config = json!({
        "operator": operator.issue(&operator, json!({"type": "operator"})),
        "system_account": system.public(),
        "resolver": "MEMORY",
        "resolver_preload": {
            system.public(): operator.issue(&system, json!({"type": "account"})),
            account.public(): operator.issue(&account, json!({"type": "account", "limits": limits})),
        },
    });
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    write(&folder, "nats.conf", format!("{config:#}"));
    let nats = Nats::new(&format!("-c {}/nats.conf", folder.path().display()));
    let jwt = account.issue(&user, json!({"type": "user", "subs": -1, "data": -1, "payload": -1}));
    let node = |name: &str, secret: &str| {
        let block = |label, text| format!("-----BEGIN {label}-----\n{text}\n------END {label}------\n\n");
        write(&folder, name, block("NATS USER JWT", &jwt[..]) + &block("USER NKEY SEED", secret));
        nats.node(&origin, &format!("--cluster-credentials {}/{name}", folder.path().display()))
    };
    let member = node("right.creds", &user.secret());
    await_cluster(&member, 1);
    purge_until_logged(&member, "/a");
    for (name, secret, cause) in
        [("wrong.creds", &stranger.secret()[..], "authorization"), ("cut.creds", &user.secret()[..40], "cut.creds")]
    {
        let complaint = node(name, secret).await_message("out of touch with NATS");
        assert!(complaint.contains(cause) && !complaint.contains(secret), "{complaint}");
    }
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn the_streams_fit_an_accounts_limits_and_a_purge_says_so_if_they_cannot() {
    for (limits, has_room) in [
        ("max_bytes_required: true, max_file: 1GB", true),
        ("max_bytes_required: true, max_file: 256MB", true),
        ("max_file: 10MB", true),
        ("max_file: 1GB, disk_max_stream_bytes: 500KB", true),
        ("max_streams: 1", false),
    ] {
        let (origin, folder) = (counting_origin(), TempDir::new().unwrap());
        let account = format!("A {{ jetstream {{ {limits} }}, users: [{{user: u, password: p}}] }}");
        write(&folder, "nats.conf", format!("accounts {{ {account} }}\nno_auth_user: u"));
        let nats = Nats::new(&format!("-c {}/nats.conf", folder.path().display()));
        if !has_room {
            let node = nats.node(&origin, "");
            node.await_message("out of touch with NATS");
            assert!(node.ask_admin("POST /purge?url=/a").text().contains("\"local_only\": true"));
            continue;
        }
        let [one, other] = nats.cluster(&origin, [""; 2]);
        assert_eq!(other.get("/a").text(), "/a 1");
        purge_until_logged(&one, "/a");
        eventually(limits, || (other.get("/a").text() != "/a 1").then_some(()));
    }
}
