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
