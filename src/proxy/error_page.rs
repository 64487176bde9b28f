//! What a client sees when Tenure itself must refuse it: the operator's page, a plain page of ours, or a line of text.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};

use super::Proxy;
use super::answer::Reply;
use super::answer::body::Body;
use super::request::Ask;
use crate::semantics::fields::request_kind::Wants;
use crate::semantics::fields::value;
use crate::support::failure::{Cause, Failure};

impl Proxy {
    /// For a request that has not come as far as its route.
    pub fn turn_away(&self, failure: &Failure, wants: Wants) -> Reply {
        let mut reply = Reply::failure(failure);
        self.show_error(&mut reply, wants, None);
        reply
    }

    pub(super) fn refuse(&self, ask: &Ask, failure: &Failure) -> Reply {
        let mut reply = Reply::failure(failure);
        self.show_error(&mut reply, Wants::of(&ask.headers), Some(ask));
        reply.report.url = Some(ask.url.clone());
        reply
    }

    /// Puts a page in place of the text of our own report of a failure, if that would suit the client better.
    pub(super) fn show_error(&self, reply: &mut Reply, wants: Wants, ask: Option<&Ask>) {
        let (Some(cause), Body::Text(text)) = (reply.report.failed(), reply.response.body()) else { return };
        let status = reply.response.status();
        let (content_type, content) = match ask.and_then(|ask| self.routes.error_page(&ask.url, status)) {
            Some(page) if !page.is_html() || wants != Wants::Data => {
                (value(page.content_type.clone()), page.content.clone())
            }
            _ if wants == Wants::Page => {
                // How a site's origin is reached is none of a visitor's business.
                let mut detail = match self.is_reverse && cause.is_origins() {
                    true => format!("{status}: {}", cause.label()),
                    false => String::from_utf8_lossy(text).trim().into(),
                };
                if let Some(id) = ask.and_then(|ask| ask.story.as_ref()?.id()) {
                    detail += &format!(". Request ID: {}", String::from_utf8_lossy(id));
                }
                (HeaderValue::from_static("text/html; charset=utf-8"), plain_page(cause, &detail).into())
            }
            _ => return,
        };
        reply.response.headers_mut().insert(CONTENT_TYPE, content_type);
        *reply.response.body_mut() = Body::Text(content);
    }
}

fn plain_page(cause: Cause, detail: &str) -> String {
    let (title, advice) = match cause.status() {
        StatusCode::FORBIDDEN => ("Access denied", "This page is not open to you from here."),
        StatusCode::NOT_FOUND => ("Not found", "Nothing is served at this address. Check how it is spelled."),
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => ("Login needed", "The proxy needs your user name and password."),
        StatusCode::PAYLOAD_TOO_LARGE => ("That is too large", "Go back, and send something smaller."),
        StatusCode::TOO_MANY_REQUESTS => ("Too many requests", "Please wait a little, and then try again."),
        StatusCode::SERVICE_UNAVAILABLE => ("The site is busy", "Please try again in a moment."),
        status if status.is_client_error() => ("The request was refused", "Go back, and try again."),
        _ => ("The site is not answering", "The fault is not at your end. Please try again in a few minutes."),
    };
    let page = include_str!("error_page.html").replace("{title}", title).replace("{advice}", advice);
    page.replace("{detail}", &html_escape::encode_text(detail))
}
