//! Whether an answer is one that the origin would have given that client.

use std::io::Read;

use super::ask::{Ask, Condition, Method, span};
use super::client::{Ending, Got};
use super::freshness;
use super::origin::{ERROR_LIFETIME, Life, State};
use super::reply::{gzip, modified};
use super::resource::{Content, GUEST, OWNERS, Resource, Validator};
use super::setup::Rules;

/// The rule that was broken. Failures are grouped by it.
pub type Broken = &'static str;

/// A fetch that nobody waits for may last this many rounds, and be joined by their clients.
pub const LAG: usize = 3;

/// One request and its answer, with all that it is judged by.
pub struct Case<'a> {
    pub ask: &'a Ask,
    pub got: &'a Got,
    pub resource: &'a Resource,
    pub rules: Rules,
    pub state: &'a State,
    /// Versions before this one were replaced by a write whose success the proxy has reported.
    pub invalid_before: usize,
}

impl Case<'_> {
    pub fn life(&self) -> &Life {
        &self.state.lives[self.resource.number]
    }

    pub fn origin_has_failed(&self) -> bool {
        self.life().failed.is_some_and(|round| round + LAG >= self.state.round())
    }

    /// In a registry's outage, any client may have what the registry gives to guests. Nothing else of another's.
    pub fn gets_a_public_image(&self) -> bool {
        self.resource.is_image(self.rules)
            && self.resource.owner_for(GUEST).is_ok()
            && self.rules.offline
            && self.origin_has_failed()
            && self.got.says("detail=offline")
    }

    pub fn judge(&self) -> Result<(), Broken> {
        let Self { ask, got, resource, .. } = *self;
        match (got.status, got.ending) {
            (_, Ending::Hung) => return Err("an answer never came"),
            (0 | 429 | 502 | 503, _) if self.origin_has_failed() => return Ok(()),
            (503, _) if self.error_may_be_stored() => return Ok(()),
            (0 | 429 | 500.., _) => return Err("an error came though the origin was well"),
            _ => {}
        }
        let owner = match resource.owner_for(ask.user()) {
            Ok(owner) => owner,
            Err(status) if status == got.status => return Ok(()),
            Err(_) => return Err("a client whom the origin refuses was answered"),
        };
        if ask.is_write() {
            return self.judge_write(owner);
        }
        let current = Content { owner, version: self.life().version() };
        if got.status == 412 && self.is_sure_of(Condition::Match, current) {
            return Err("a tag that was handed out failed in If-Match");
        }
        let fitting = |owner| (0..=current.version).rev().map(move |version| Content { owner, version });
        let public = self.gets_a_public_image().then_some(GUEST);
        let mut own =
            [owner].into_iter().chain(public).flat_map(fitting).filter(|&content| self.is_of(content)).peekable();
        if own.peek().is_none() {
            let is_anothers = (0..OWNERS.len()).flat_map(fitting).any(|content| self.is_of(content));
            return Err(if is_anothers { "a client got what was made for another" } else { self.mismatch() });
        }
        let mut allowed = own.filter(|content| freshness::allows(self, content.version)).peekable();
        allowed.peek().ok_or("a replaced version was served for too long")?;
        // The parts of a file that has been replaced cannot be completed.
        if got.ending == Ending::Broken && !self.origin_has_failed() && allowed.all(|content| content == current) {
            return Err("a body broke off though the origin was well");
        }
        Ok(())
    }

    fn error_may_be_stored(&self) -> bool {
        let usable = ERROR_LIFETIME + self.rules.stale_while_revalidate;
        self.life().gave_cacheable_error.is_some_and(|round| self.state.since(round).as_secs() < usable)
    }

    fn judge_write(&self, owner: usize) -> Result<(), Broken> {
        let made = self.life().writes.iter().find(|(number, _)| *number == self.ask.number).and_then(|write| write.1);
        let version = made.ok_or("a write was answered that the origin had not carried out")?;
        let is_right = match self.ask.method {
            Method::Edit => self.got.status == 302,
            _ => self.got.status == 200 && self.is_of(Content { owner, version }),
        };
        let is_whole = self.got.ending != Ending::Broken || self.origin_has_failed();
        (is_right && is_whole).then_some(()).ok_or("a write did not get its own answer")
    }

    /// Whether the origin could have answered so while `content` was what it had for this client.
    fn is_of(&self, content: Content) -> bool {
        let Self { ask, got, resource, .. } = *self;
        let bytes = resource.bytes(content);
        let names = |condition| ask.tag_in(condition).map(|tag| self.names(tag, content));
        let span = ask.range.as_ref().map(|range| span(range, bytes.len()));
        let (tag, may_be_range) = (got.field("etag"), names(Condition::Range) != Some(false));
        match got.status {
            302 => resource.hop.is_some() && got.field("location").ends_with(&resource.location(content)),
            412 => ask.tag_in(Condition::Match).is_some() && !self.is_sure_of(Condition::Match, content),
            _ if names(Condition::Match) == Some(false) || !(tag.is_empty() || self.names(&tag, content)) => false,
            304 => names(Condition::NoneMatch) == Some(true),
            // Its bytes are the compressor's choice.
            206 | 416 if self.continues_a_compressed_copy(&tag) => span.is_some(),
            416 => may_be_range && span.is_some_and(|span| span.is_empty()),
            206 => span.filter(|span| may_be_range && !span.is_empty()).is_some_and(|span| {
                got.field("content-range") == format!("bytes {}-{}/{}", span.start, span.end - 1, bytes.len())
                    && got.field("content-encoding").is_empty()
                    // The client would join these bytes to compressed ones.
                    && !ask.tag_in(Condition::Range).is_some_and(is_of_a_compressed_copy)
                    && self.carries(&bytes[span])
            }),
            200 => !self.is_owed_a_range(content) && self.carries_whole(bytes),
            _ => false,
        }
    }

    fn continues_a_compressed_copy(&self, tag: &str) -> bool {
        is_of_a_compressed_copy(tag)
            && [Condition::Range, Condition::Match].into_iter().any(|condition| self.ask.tag_in(condition) == Some(tag))
            && (self.got.status == 416 || self.got.field("content-encoding") == "gzip")
    }

    fn is_owed_a_range(&self, content: Content) -> bool {
        let holds = |tag| self.is_sure_of(Condition::Range, content) && !is_of_a_compressed_copy(tag);
        // Nobody can cut a range from a compressed copy that has been purged, evicted or replaced.
        let is_gone = self.ask.tag_in(Condition::Match).is_some_and(is_of_a_compressed_copy)
            && !["hit", "fwd-status=304"].iter().any(|word| self.got.field("cache-status").contains(word));
        // Only the origin knows the ranges of what it has compressed, so in its place that copy is sent whole.
        let stands_in = self.resource.gzips
            && self.origin_has_failed()
            && self.got.field("cache-status").contains("ttl=")
            && !self.got.says("hit")
            && (self.got.field("content-encoding") == "gzip" || self.got.field("etag").starts_with("W/"));
        self.ask.range.is_some()
            && !stands_in
            && self.resource.serves_ranges
            && self.ask.tag_in(Condition::Range).is_none_or(holds)
            && !is_gone
    }

    fn carries_whole(&self, bytes: &[u8]) -> bool {
        let Self { ask, got, .. } = *self;
        match got.field("content-encoding").as_str() {
            "" => self.carries(bytes),
            "gzip" if !ask.takes_gzip => false,
            "gzip" if ask.method == Method::Head || got.ending != Ending::Whole => true,
            "gzip" if self.resource.gzips && got.body == gzip(bytes) => true,
            "gzip" => {
                let mut decoded = Vec::new();
                flate2::bufread::GzDecoder::new(&got.body[..]).read_to_end(&mut decoded).is_ok() && decoded == bytes
            }
            _ => false,
        }
    }

    fn carries(&self, bytes: &[u8]) -> bool {
        let Self { ask, got, .. } = *self;
        let is_whole = ask.method != Method::Head && got.ending == Ending::Whole;
        got.field("content-length").parse().ok().is_none_or(|length: usize| length == bytes.len())
            && if is_whole { got.body == bytes } else { bytes.starts_with(&got.body) }
    }

    /// Whether `tag` is that of `content`, from any mirror and in any coding.
    fn names(&self, tag: &str, content: Content) -> bool {
        let mut words = tag.trim_start_matches("W/").trim_matches('"').split('-');
        match words.next() {
            // A file behind a redirect that has no tag is given one, which holds its date.
            Some("date") => words.next() == Some(&modified(content).as_secs().to_string()),
            name => name == Some(&self.resource.tag(content)),
        }
    }

    /// Whether the client's condition holds at every mirror.
    fn is_sure_of(&self, condition: Condition, content: Content) -> bool {
        self.resource.validator != Validator::Mirrors
            && self.ask.tag_in(condition).is_some_and(|tag| {
                // Where files share a tag, only the proxy's mark tells them apart.
                let is_ambiguous = self.resource.shares_tags && tag.contains("-from-tenure-");
                self.names(tag, content) && (!is_ambiguous || tag == self.got.field("etag"))
            })
    }

    /// What to call an answer that fits no content.
    fn mismatch(&self) -> Broken {
        match self.got.status {
            206 if !self.got.field("content-encoding").is_empty() => "a range was cut from another coding",
            200 if self.is_owed_a_range(Content { owner: 0, version: self.life().version() }) => {
                "a request for a range got the whole"
            }
            200 | 206 => "the bytes are of no one version, or not those asked for",
            301 | 302 => "a client got a redirect that was not meant for it",
            401 | 403 => "a client whom the origin accepts was refused",
            _ => "the status is not one that the origin would have given",
        }
    }
}

fn is_of_a_compressed_copy(tag: &str) -> bool {
    tag.ends_with("-tenure-gzip\"")
}
