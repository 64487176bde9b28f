//! Has hyper write field names as the origin spelled them.
//!
//! hyper takes spellings from a map that only its own parser can make. So it is given a made-up request with those
//! names, and the result is remembered, since an origin's answers keep to a few sets of them.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;

use foldhash::HashMap;
use futures_util::FutureExt;
use http::{Extensions, HeaderName, Request, Response};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use smallvec::SmallVec;

use crate::semantics::fields::letter_case::LetterCase;
use crate::semantics::hop_by_hop;

const MOST_REMEMBERED: usize = 32;
const LONGEST_REMEMBERED: usize = 2 << 10;

thread_local! {
    static MAPS: RefCell<HashMap<Box<[u8]>, Extensions>> = RefCell::default();
}

/// What to add to a response. `None` if Title-Case will do.
pub(super) fn of(case: &LetterCase) -> Option<Extensions> {
    let mut names = SmallVec::<[u8; 256]>::new();
    for name in case.unusual() {
        names.extend_from_slice(name);
        names.push(b':');
    }
    (!names.is_empty()).then_some(())?;
    MAPS.with_borrow(|maps| maps.get(&names[..]).cloned()).or_else(|| {
        let map = parsed_by_hyper(&names)?;
        MAPS.with_borrow_mut(|maps| {
            if maps.len() >= MOST_REMEMBERED {
                maps.clear();
            }
            maps.extend((names.len() <= LONGEST_REMEMBERED).then(|| (names[..].into(), map.clone())));
        });
        Some(map)
    })
}

fn parsed_by_hyper(names: &[u8]) -> Option<Extensions> {
    let is_relayed = |name: &&[u8]| HeaderName::from_bytes(name).is_ok_and(|name| !hop_by_hop::is_standard(&name));
    let lines: Vec<_> = names.split(|&byte| byte == b':').filter(is_relayed).map(|name| [name, b":0\n"]).collect();
    let request = [&b"GET / HTTP/1.1\n"[..], &lines.concat().concat(), b"\n"].concat();
    let map = Cell::new(None);
    let service = hyper::service::service_fn(|request: Request<_>| {
        map.set(Some(request.into_parts().0.extensions));
        std::future::pending::<Result<Response<String>, Infallible>>()
    });
    let mut parser = http1::Builder::new();
    parser.preserve_header_case(true).header_read_timeout(None).half_close(true).max_headers(lines.len() + 1);
    parser.serve_connection(TokioIo::new(tokio::io::join(&request[..], tokio::io::sink())), service).now_or_never();
    map.take()
}
