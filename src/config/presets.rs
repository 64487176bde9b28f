//! The presets: settings files that are built in, and lie beneath the operator's own.

use super::file::Document;
use super::value::Scalar;

macro_rules! presets {
    ($($name:literal),+) => {
        &[$(Preset { name: $name, text: include_str!(concat!("../../config/presets/", $name, ".toml")) }),+]
    };
}

pub(crate) const PRESETS: &[Preset] = presets!["wordpress", "mediawiki", "drupal", "django", "packages", "registry"];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Preset {
    pub name: &'static str,
    pub text: &'static str,
}

impl Preset {
    pub(super) fn document(self) -> Document<'static> {
        Document { text: self.text, name: self.name, lines: &[] }
    }

    /// Whether it is for a website, and not for downloads.
    pub(super) fn is_for_sites(self) -> bool {
        self.text.contains("\ncompare_guests = true")
    }

    /// The first sentence of its opening comment.
    pub fn summary(&self) -> &'static str {
        let line = self.text.lines().next().unwrap_or_default().trim_start_matches("# ");
        line.split_inclusive(". ").next().unwrap_or(line).trim_end()
    }
}

impl Scalar for Preset {
    fn parse(text: &str) -> Result<Self, String> {
        PRESETS.iter().find(|preset| preset.name.eq_ignore_ascii_case(text)).copied().ok_or_else(|| {
            format!("expected one of {}", PRESETS.iter().map(|preset| preset.name).collect::<Vec<_>>().join(", "))
        })
    }

    fn show(&self) -> toml::Value {
        self.name.into()
    }
}
