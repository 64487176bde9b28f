//! What the origin has: a few resources, whose traits are drawn one by one so that they meet in every combination.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use fastrand::Rng;

use super::setup::{Preset, Rules, Setup};
use super::{one_in, pick};

/// Those for whom content is made.
pub const OWNERS: [&str; 4] = ["guest", "ann", "bob", "cy"];
pub const GUEST: usize = 0;
/// How long before the start of a run every first version was made, in seconds.
pub const FIRST_AGE: u64 = 1000;
pub const HTML: &str = "text/html";
const CSV: &str = "text/csv";
const OCTETS: &str = "application/octet-stream";
/// More than two parts.
const LARGE: usize = 2_400_000;

/// Every body is a stretch of this, so that none has to be made, and any misplaced piece shows.
static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut text = vec![0; LARGE + (1 << 17)];
    Rng::with_seed(0).fill(&mut text);
    text.iter_mut().for_each(|byte| *byte = b'a' + *byte % 16);
    text
});

/// One of the bodies that a resource has had.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Content {
    pub owner: usize,
    pub version: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    Everyone,
    /// Each gets content of their own.
    PerUser,
    /// A guest gets a 401.
    Members,
    /// The query has a signature. A guest's is forged, and gets a 403.
    SignedUrl,
    /// Every client signs its `Range` in `Authorization`. Any other range gets a 403.
    SignedRange,
    /// Every client comes through a CDN. A request without its field is redirected to itself.
    BehindCdn,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validator {
    Strong,
    Weak,
    Date,
    /// A date, and one of two strong tags by chance.
    Mirrors,
    None,
}

/// The value of `Cache-Control`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Control(pub &'static str);

const SHARED: [&str; 8] = [
    "max-age=60",
    "max-age=60",
    "public, max-age=60",
    "public, max-age=4000",
    "s-maxage=10",
    "max-age=10, must-revalidate",
    "max-age=10, stale-while-revalidate=30",
    "public, max-age=10, stale-if-error=100",
];
const UNSHARED: [&str; 6] = ["", "", "no-cache", "public", "private, max-age=60", "no-store"];

impl Control {
    fn draw(random: &mut Rng, may_be_shared: bool) -> Self {
        Self(if may_be_shared && !one_in(random, 3) { pick(random, &SHARED) } else { pick(random, &UNSHARED) })
    }

    pub fn seconds(self, directive: &str) -> u64 {
        let value = self.0.split(", ").find_map(|it| it.strip_prefix(directive)?.strip_prefix('='));
        value.map_or(0, |seconds| seconds.parse().unwrap())
    }

    pub fn lifetime(self) -> u64 {
        self.seconds("max-age").max(self.seconds("s-maxage"))
    }

    pub fn states_nothing(self) -> bool {
        matches!(self.0, "" | "public")
    }

    pub fn forbids_storing(self) -> bool {
        self.0.contains("private") || self.0.contains("no-store")
    }

    pub fn forbids_stale_use(self) -> bool {
        self.0.contains("no-cache") || self.0.contains("must-revalidate")
    }
}

#[derive(Debug)]
pub struct Resource {
    pub number: usize,
    pub path: String,
    pub media: &'static str,
    pub length: usize,
    pub access: Access,
    pub control: Control,
    /// It redirects, with this `Cache-Control`, to a URL for each content.
    pub hop: Option<Control>,
    pub varies_by_user: bool,
    pub validator: Validator,
    /// Different contents have one tag and one length: those of all users, or behind a hop all there are.
    pub shares_tags: bool,
    pub serves_ranges: bool,
    /// It compresses whole answers, and not ranges.
    pub gzips: bool,
    /// Its path names its digest, so it never changes.
    pub has_digest: bool,
}

impl Resource {
    pub fn draw(random: &mut Rng, number: usize, setup: &Setup) -> (Self, Rules) {
        use Access::*;
        let accesses = [Everyone, Everyone, Everyone, Everyone, PerUser, PerUser, PerUser];
        let access = if one_in(random, 3) {
            pick(random, &[Members, SignedUrl, SignedRange, BehindCdn])
        } else {
            pick(random, &accesses)
        };
        // Around the lengths at which a body is resumed, checked by one byte or joined from afar, and stored in several parts.
        let length = match random.u8(..64) {
            0 => LARGE,
            1..3 => 500_000,
            3..7 => 70_000,
            _ => random.usize(300..1500),
        };
        let media = if length > 1500 { OCTETS } else { pick(random, &[HTML, HTML, CSV, OCTETS, "image/png"]) };
        let varies_by_user = access == PerUser && one_in(random, 3);
        let may_be_shared = varies_by_user || !matches!(access, PerUser | Members);
        let hop = one_in(random, 4).then(|| Control::draw(random, may_be_shared));
        let validators = [Validator::Weak, Validator::Date, Validator::Mirrors, Validator::None];
        let mut resource = Self {
            number,
            path: String::new(),
            media,
            length,
            access,
            control: Control::draw(random, may_be_shared || hop.is_some()),
            hop,
            varies_by_user,
            validator: if one_in(random, 3) { pick(random, &validators) } else { Validator::Strong },
            shares_tags: false,
            serves_ranges: !one_in(random, 12),
            gzips: media.starts_with("text") && one_in(random, 3),
            has_digest: media == OCTETS && access != PerUser && one_in(random, 6),
        };
        resource.path = resource.path_under(setup.preset);
        let rules = setup.rules_for(&resource.path);
        // `authorise` trusts the origin not to give two contents of one URL the same tag, unless they are pages.
        let may_share_tags = hop.is_some() || (access == PerUser && (media == HTML || !rules.authorise));
        resource.shares_tags = may_share_tags && random.bool();
        (resource, rules)
    }

    fn path_under(&self, preset: Preset) -> String {
        let number = self.number;
        if self.has_digest {
            let sum = digest(&SHA256, self.bytes(Content { owner: GUEST, version: 0 }));
            let sum: String = sum.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
            return format!("/v2/app/blobs/sha256:{sum}");
        }
        match (preset, self.media) {
            (Preset::Registry, HTML | CSV) => format!("/v2/app/manifests/{number}"),
            (Preset::Registry, _) => format!("/v2/app/blobs/sha256:{number}"),
            (Preset::Packages, OCTETS) if number.is_multiple_of(2) => format!("/a-{number}.whl"),
            (_, OCTETS) => format!("/{number}.bin"),
            _ => format!("/{number}/"),
        }
    }

    /// Whose content `user` is given, or the status of the refusal.
    pub fn owner_for(&self, user: usize) -> Result<usize, u16> {
        match self.access {
            Access::PerUser => Ok(user),
            Access::Members if user == GUEST => Err(401),
            Access::SignedUrl if user == GUEST => Err(403),
            _ => Ok(GUEST),
        }
    }

    /// Whether the proxy takes it for a manifest or a layer.
    pub fn is_image(&self, rules: Rules) -> bool {
        rules.authorise && (self.has_digest || self.path.starts_with("/v2/app/manifests/"))
    }

    pub fn takes_writes(&self) -> bool {
        matches!(self.access, Access::Everyone | Access::PerUser) && self.hop.is_none() && !self.has_digest
    }

    pub fn bytes(&self, Content { owner, version }: Content) -> &'static [u8] {
        let start = ((version * OWNERS.len() + owner) * 16 + self.number) * 7 % (1 << 16);
        &TEXT[start..][..self.length + if self.shares_tags { 0 } else { version % 4 / 2 }]
    }

    /// What is between the quotes of its tag, less the mirror's mark.
    pub fn tag(&self, Content { owner, version }: Content) -> String {
        match (self.shares_tags, self.hop) {
            (true, Some(_)) => "same".into(),
            (true, None) => format!("v{version}"),
            (false, _) => format!("v{version}.{}", OWNERS[owner]),
        }
    }

    /// Where the hop leads.
    pub fn location(&self, Content { owner, version }: Content) -> String {
        format!("/storage/{}/{owner}/{version}", self.number)
    }

    pub fn has_date(&self) -> bool {
        matches!(self.validator, Validator::Date | Validator::Mirrors)
    }
}
