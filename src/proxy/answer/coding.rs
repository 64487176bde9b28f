//! Puts a stored response into the coding that the client wants, where the store has a copy in it.

use super::present::FullResponse;
use crate::proxy::request::Ask;
use crate::semantics::Coding;
use crate::semantics::caching::recoding;
use crate::store::CodedCopies;

impl FullResponse {
    /// `stored` is the coding that it is in, if it may be sent in others.
    pub fn in_coding_for(mut self, ask: &Ask, stored: Option<Coding>, copies: &CodedCopies) -> Self {
        let length = self.reader.remaining();
        let Some((stored, offer)) = stored.zip(ask.offer) else { return self };
        if !recoding::is_negotiable(stored, length) {
            return self;
        }
        recoding::add_to_vary(&mut self.headers);
        // What the client has is as good as any, and a 304 needs no copy.
        if ask.demands.has_copy
            && self.status.is_success()
            && let Some(held) = recoding::held(&ask.headers, offer, &self.headers, stored)
        {
            if held != stored {
                recoding::relabel(&mut self.headers, held);
            }
        } else if let Some(wanted) = recoding::wanted(offer, stored, length, ask.demands.has_range)
            && let Some(reader) = copies.read(wanted)
        {
            recoding::relabel(&mut self.headers, wanted);
            self.reader = reader;
        }
        self
    }
}
