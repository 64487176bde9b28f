//! What a field can mean: its role in a request, its unit, and the name that it came under.

use crate::support::labels::labels;

labels! {
    pub(super) enum Role {
        Key = "key",
        /// The request line.
        Request = "request",
        /// A key that may lack its query.
        Path = "path",
        /// A key, unless it numbers the requests.
        Id = "id",
        Query = "query",
        Method = "method",
        Host = "host",
        /// A host, unless it is an address: some logs call the client so.
        NamedHost = "host",
        /// Where the request was routed, which stands in for a host.
        Service = "site",
        Status = "status",
        Size = "size",
        /// What the origin took.
        Cost = "fetch time",
        /// What the whole request took.
        Total = "request time",
        Time = "time",
        /// When the answer ended.
        End = "end time",
        Date = "date",
        /// The time of day, for a date that has none.
        Hour = "hour",
        Cache = "cache status",
        Lifetime = "lifetime",
        CacheControl = "lifetime",
        /// The part that was asked for, or sent.
        Range = "range",
        /// Which way the bytes went, where a cache logs its own fetches too.
        Transfer = "kind of transfer",
        Node = "node",
        Room = "room",
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Meaning {
    pub role: Role,
    /// Of two fields in one role, the lower is used.
    pub rank: u16,
    /// In bytes or milliseconds.
    pub unit: Option<f64>,
    /// Only custom gives the unit, so it is reported.
    pub is_unit_assumed: bool,
    pub name: Name,
}

/// Stands for a name that has been met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Name(pub u16);

impl Name {
    /// The parent of what is not nested.
    pub const NONE: Self = Self(0);
}
