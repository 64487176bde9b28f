//! Mirrors behind one name, which have one file under different tags.

use crate::kit::*;

const MIB: usize = 1 << 20;

/// Stores the second MiB of a file from one mirror, and has another answer for the last gap with `others`.
fn download(others: &[u8]) -> std::io::Result<Answer> {
    let ((origin, proxy), file) = (reverse(""), pattern(3 * MIB));
    let send_part = |number: usize| {
        let (start, end) = (number * MIB, (number + 1) * MIB);
        let fields = format!("{FRESH}\netag: \"a\"\ncontent-range: bytes {start}-{}/{}", end - 1, file.len());
        origin.next().reply(206, &fields, &file[start..end]);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            [1, 0].into_iter().for_each(send_part);
            origin.next().reply(200, &format!("{FRESH}\netag: \"b\""), others);
        });
        assert_eq!(proxy.get_with("/patch", &format!("range: bytes={MIB}-{}", 2 * MIB - 1)).status, 206);
        Client::try_ask(proxy.address, "GET /patch", "")
    })
}

#[test]
fn a_download_goes_on_from_another_mirror_only_if_that_has_the_bytes_sent_so_far() {
    let mut file = pattern(3 * MIB);
    assert!(download(&file).unwrap().body == file);
    file[MIB] ^= 1;
    assert!(download(&file).is_err());
}

#[test]
fn a_mirror_that_refuses_the_clients_tag_halfway_finishes_the_download_only_if_the_date_agrees() {
    for (day, is_finished) in [("Mon, 02", true), ("Tue, 03", false)] {
        let ((origin, proxy), file) = (reverse(""), pattern(3 * MIB));
        let head =
            |tag: &str, day: &str| format!("{FRESH}\netag: \"{tag}\"\nlast-modified: {day} Jan 2006 00:00:00 GMT");
        let answer = std::thread::scope(|scope| {
            scope.spawn(|| {
                for start in [MIB, 0] {
                    let range = format!("content-range: bytes {start}-{}/{}", start + MIB - 1, file.len());
                    origin.next().reply(206, &format!("{}\n{range}", head("a", "Mon, 02")), &file[start..][..MIB]);
                }
                origin.next().reply(412, "", "");
                let last = origin.next();
                assert_eq!(last.field("if-match"), "");
                let mut last = last.begin(200, &format!("{}\ncontent-length: {}", head("b", day), file.len()));
                let _ = last.try_write(&file);
            });
            proxy.get_with("/a", &format!("range: bytes={MIB}-{}", 2 * MIB - 1));
            Client::try_ask(proxy.address, "GET /a", "if-match: \"a\"")
        });
        assert_eq!(answer.is_ok_and(|answer| answer.body == file), is_finished);
    }
}
