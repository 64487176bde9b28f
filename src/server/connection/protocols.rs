//! hyper's settings for clients' HTTP/1 connections.

use hyper::server::conn::http1;

use crate::config::Settings;

pub(in crate::server) fn http1(settings: &Settings) -> http1::Builder {
    let head_size = settings.max_head_size.0 as usize;
    // The proxy counts the fields itself. hyper allocates two arrays of this length for each request, and at the default
    // limit they would be the size of its read buffers. Those can fill the allocator's pages, so that each request pays
    // for a new one.
    let room_for_fields = settings.max_header_fields.get() as usize * 3 / 2;
    let mut http1 = http1::Builder::new();
    http1
        .half_close(true)
        .header_read_timeout(None)
        .max_headers(room_for_fields)
        .max_header_size(head_size)
        .max_buf_size(head_size.max(64 << 10))
        .title_case_headers(true);
    http1
}
