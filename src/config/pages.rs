//! The keys that name a page, and the reading of their files.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use http::StatusCode;

use super::route_values::Reader;
use crate::routes::{ErrorPage, FixedAnswer, Page, Route};
use crate::support::error::{Context, Error};

/// They are held outside the budget.
const LARGEST_PAGE: u64 = 1 << 20;

impl Reader<'_> {
    pub fn fixed_answer(&mut self) -> Result<Option<FixedAnswer>, Error> {
        if self.entry.value.as_table().is_none() && matches!(self.value::<Option<String>>(), Ok(None)) {
            return Ok(None);
        }
        let mut answer = FixedAnswer { status: StatusCode::OK, page: None };
        for (key, text) in self.table::<String, String>("{ status = 503, file = \"closed.html\" }")? {
            match &*key {
                "file" => answer.page = Some(self.page(text)),
                "status" => {
                    let status =
                        text.parse().ok().filter(|it: &StatusCode| matches!(it.as_u16(), 200..=205 | 400..600));
                    answer.status = status
                        .ok_or("expected a status from 200 to 205 or from 400 to 599; for a redirect, use redirect_to")
                        .context(self.entry.complaint())?;
                }
                _ => return Err(format!("expected status or file, not {key:?}")).context(self.entry.complaint()),
            }
        }
        if answer.page.is_some() && matches!(answer.status.as_u16(), 204 | 205) {
            return Err("an answer with that status has no body, and so no file").context(self.entry.complaint());
        }
        Ok(Some(answer))
    }

    pub fn error_pages(&mut self) -> Result<Vec<ErrorPage>, Error> {
        if self.entry.value.as_table().is_none() {
            let file = self.value()?;
            return Ok(vec![ErrorPage { statuses: String::new(), page: self.page(file) }]);
        }
        let pages =
            self.table::<String, String>("{ 5xx = \"sorry.html\" }")?.into_iter().map(
                |(statuses, file)| match statuses.to_ascii_lowercase().as_bytes() {
                    [b'4' | b'5', b'x', b'x'] | [b'4' | b'5', b'0'..=b'9', b'0'..=b'9'] => {
                        Ok(ErrorPage { statuses: statuses.trim_end_matches(['x', 'X']).into(), page: self.page(file) })
                    }
                    _ => Err(format!("expected 4xx, 5xx or one such status, not {statuses:?}")),
                },
            );
        pages.collect::<Result<_, _>>().context(self.entry.complaint())
    }

    fn page(&self, file: String) -> Page {
        Page { file: file.into(), named_at: self.entry.complaint(), ..Page::default() }
    }
}

/// Their paths are relative to `folder`. Routes that name one file share one copy.
pub(super) fn load(routes: &mut [Route], folder: &Path) -> Result<(), Error> {
    let mut loaded = HashMap::<PathBuf, Bytes>::new();
    for page in routes.iter_mut().flat_map(Route::pages_mut) {
        let path = folder.join(&page.file);
        let content = loaded.get(&path).cloned().map_or_else(|| read(&path).context(&page.named_at), Ok)?;
        page.fill(content.clone());
        loaded.insert(path, content);
    }
    Ok(())
}

fn read(path: &Path) -> Result<Bytes, Error> {
    let (doing, mut content) = (format!("cannot read {}", path.display()), Vec::new());
    File::open(path).context(&doing)?.take(LARGEST_PAGE + 1).read_to_end(&mut content).context(&doing)?;
    if content.len() as u64 > LARGEST_PAGE { Err("it is larger than 1MiB").context(doing) } else { Ok(content.into()) }
}
