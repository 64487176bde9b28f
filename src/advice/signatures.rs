//! The route for a host that signs its URLs under names that no route knows.
//!
//! Such a route still puts every request to the origin, as it came. It only lets the body come from the store.

use super::evidence::{Evidence, Folder};
use super::suggestion::Suggestion;
use super::text::{is_plain_host, is_plain_name, list, plain_path, setting};

const LEAST_REPEATS: u32 = 2;

pub(super) fn suggest(evidence: &Evidence) -> impl Iterator<Item = Suggestion> {
    let least_senders = evidence.least_senders().unwrap_or(1);
    let is_shown =
        move |folder: &&Folder| folder.repeats >= LEAST_REPEATS && folder.addresses.count_ones() >= least_senders;
    evidence.downloads.folders.iter().filter(is_shown).filter_map(rule)
}

fn rule(folder: &Folder) -> Option<Suggestion> {
    let Folder { host, signature, changing, choosing, repeats, bytes, .. } = folder;
    let path =
        plain_path(&folder.path).filter(|_| is_plain_host(host) && changing.iter().all(|it| is_plain_name(it)))?;
    let names: Vec<_> = signature.iter().map(String::as_str).chain(changing.iter().map(|name| &name[..])).collect();
    let mut evidence = vec![format!(
        "{repeats} downloads, of {} in all, repeated the entity tag and length of an earlier one, and differed from it \
         only in {}. Each request will still be put to the origin.",
        bytesize::ByteSize(*bytes).display().iec(),
        list(changing),
    )];
    // A signature changes each time, so it also does when the file is replaced.
    let is_sure = choosing.is_empty() || choosing.iter().any(|name| !changing.contains(name));
    if !is_sure {
        evidence.push(format!("The bytes have also changed with {}, so check that none chooses them.", list(choosing)));
    }
    Some(Suggestion {
        title: format!("Keep one copy of each file under {path} on {host}"),
        evidence,
        saved_seconds: None,
        toml: ["[[route]]\n".into(), setting("host", &host[..]), setting("path", &*path), setting("signature", names)]
            .concat(),
        is_sure,
    })
}
