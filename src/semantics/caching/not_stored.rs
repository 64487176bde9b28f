//! The reasons for not storing an answer, shared by `Cache-Status`, the access log and the metrics.

use crate::support::labels::labels;

labels! {
    pub(crate) enum NotStored {
        Method = "method",
        Rule = "rule",
        /// The request has one of its route's `bypass_cookies`.
        BypassCookie = "bypass-cookie",
        Head = "head",
        RequestBody = "request-body",
        RequestNoStore = "request-no-store",
        Precondition = "precondition",
        Upgrade = "upgrade",
        Authorization = "authorization",
        /// It would have been stored but for the request's cookies.
        Cookie = "cookie",
        /// The same, for a field that may hold a token.
        Token = "token",
        /// It went with the cookies or the query that its route leaves out of a shared copy.
        AsSent = "as-sent",
        /// It was fetched for one guest, to be compared with the copy that guests share.
        Compared = "compared",
        /// Its page has been found to differ between guests.
        Differs = "differs",
        /// It is an empty page whose lifetime would be a guess.
        Blank = "blank",
        NoStore = "no-store",
        Private = "private",
        SetCookie = "set-cookie",
        Vary = "vary",
        Status = "status",
        Partial = "partial",
        NoLifetime = "no-lifetime",
        EventStream = "event-stream",
        Trailers = "trailers",
        TooLarge = "too-large",
        NoRoom = "no-room",
        NotAdmitted = "not-admitted",
        Invalidated = "invalidated",
        Duplicate = "duplicate",
        Disk = "disk",
        /// It is not the content that its URL names.
        Digest = "digest",
        /// It ended with a TLS connection that was not closed properly, so it may have been cut short.
        UnconfirmedEnd = "unconfirmed-end",
        OutOfTouch = "out-of-touch",
    }
}

impl NotStored {
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Method => "only answers to GET are stored",
            Self::Rule => "its route has bypass, or one of its parameters in bypass_query",
            Self::BypassCookie => "the request has one of its route's bypass_cookies",
            Self::Head => "the answer to a HEAD has no body",
            Self::RequestBody => "the request has a body",
            Self::RequestNoStore => "the request says no-store",
            Self::Precondition => "only the origin can judge If-Unmodified-Since",
            Self::Upgrade => "the request is for another protocol",
            Self::Authorization => "the request has credentials, and the answer is not marked as shareable",
            Self::Cookie => "the request has cookies, and the origin gave no lifetime",
            Self::Token => "the request may have a token, and the origin gave no lifetime",
            Self::AsSent => "it went with cookies or parameters that a shared copy is made without",
            Self::Compared => "it was fetched to be compared with the copy that guests share",
            Self::Differs => "its page has been found to differ between guests",
            Self::Blank => "it is an empty page, whose lifetime would be a guess",
            Self::NoStore => "the origin says no-store",
            Self::Private => "the origin says private",
            Self::SetCookie => "it sets a cookie",
            Self::Vary => "its Vary cannot be matched",
            Self::Status => "its status is not cacheable, or needs a stated lifetime",
            Self::Partial => "it is a range that cannot be stored",
            Self::NoLifetime => "it has neither a lifetime nor a validator",
            Self::EventStream => "it is an endless stream",
            Self::UnconfirmedEnd => "its TLS connection was not closed properly, so it may have been cut short",
            Self::Trailers => "it announces trailers",
            Self::TooLarge => "it is larger than any tier's largest object",
            Self::NoRoom => "the budget is taken up by transfers",
            Self::NotAdmitted => "the policy declined it",
            Self::Invalidated => "it was purged while it was being fetched",
            Self::Duplicate => "another fetch is storing the same content",
            Self::Disk => "it is too large for memory, and the disk is failing",
            Self::Digest => "it is not the content that its digest names",
            Self::OutOfTouch => "this node may have missed a purge",
        }
    }

    /// Whether the next fetch of the same URL is likely to be refused as well.
    pub fn is_lasting(self) -> bool {
        use NotStored::*;
        matches!(
            self,
            Authorization
                | Cookie
                | Token
                | NoStore
                | Private
                | SetCookie
                | Vary
                | Status
                | NoLifetime
                | EventStream
                | Trailers
                | TooLarge
                | UnconfirmedEnd
        )
    }
}
