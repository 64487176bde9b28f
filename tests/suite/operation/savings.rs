//! What counts as saved where each use of a file is checked with its origin.

use serde_json::Value;

use crate::kit::*;

#[test]
fn a_file_that_the_origin_confirms_is_saved_and_one_that_it_sends_again_is_not_cached() {
    let origin = Origin::scripted(|exchange| {
        let is_confirmed = exchange.target().ends_with(".whl") && !exchange.field("if-none-match").is_empty();
        let (status, length) = if is_confirmed { (304, 0) } else { (200, 1000) };
        exchange.reply(status, "etag: \"a\"", pattern(length));
    });
    let proxy = Proxy::start("preset = 'packages'");
    for path in ["/a.whl", "/index"].repeat(3).into_iter().chain(["/once.whl"]) {
        assert_eq!(proxy.get(&origin.url(path)).body.len(), 1000);
    }
    proxy.await_metric("saved_bytes_total", 2000);
    let json = |request| serde_json::from_str::<Value>(&proxy.ask_admin(request).text()).unwrap();
    assert_eq!(json("GET /stats")["saved_bytes"], 2000);
    let advice = json("GET /advice?format=json");
    let [uncached] = &advice["uncached"].as_array().unwrap()[..] else { panic!("{advice:#}") };
    assert!(uncached["url"].as_str().unwrap().ends_with("/index"), "{advice:#}");
}
