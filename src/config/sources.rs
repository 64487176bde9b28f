//! Gathers values from the file, the environment and the command line, and remembers which gave which.

use std::collections::HashMap;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use super::file::Document;
use super::presets::Preset;
use super::table::{SPECS, Settings, Spec};
use super::types::Size;
use super::value::{Value, ValueSource};
use super::{cgroup, pages, route, route_checks};
use crate::support::error::{Context, Error};
use crate::support::text;

/// Set by the Docker image.
const CONTAINER: &str = "TENURE_CONTAINER";
/// The file's keys that are no settings.
const TABLES: [&str; 2] = ["route", "lists"];

#[derive(Clone)]
struct Given {
    items: Vec<String>,
    /// `--memory`, `TENURE_MEMORY` or `tenure.toml, line 3`.
    place: String,
    /// What its paths are relative to, if not the working directory.
    folder: Option<PathBuf>,
}

/// Whatever is added later outranks what was added before.
#[derive(Clone, Default)]
pub(crate) struct Sources {
    given: HashMap<&'static str, Given>,
    /// The text, the name and the lines of the file, if it has routes or lists. They are read once the preset is known.
    file: (String, String, Vec<usize>),
    /// What the paths in its routes are relative to.
    folder: PathBuf,
    /// That of the container or service.
    memory_limit: Option<u64>,
}

impl Sources {
    pub fn add_file(&mut self, path: &Path) -> Result<(), Error> {
        self.add_toml(&text::read(path)?, &path.display().to_string(), path.parent())
    }

    pub(super) fn add_toml(&mut self, text: &str, name: &str, folder: Option<&Path>) -> Result<(), Error> {
        let document = Document { text, name, lines: &[] };
        let keys: Vec<_> = SPECS.iter().map(|spec| spec.key).chain(TABLES).collect();
        for entry in document.entries(&document.parse()?, &keys, hint)? {
            if TABLES.contains(&entry.key) {
                self.file = (text.into(), name.into(), text.match_indices('\n').map(|(at, _)| at + 1).collect());
                self.folder = folder.map(Path::to_owned).unwrap_or_default();
                continue;
            }
            let given = Given { items: entry.items()?, place: entry.place, folder: folder.map(Path::to_owned) };
            self.given.insert(entry.key, given);
        }
        Ok(())
    }

    pub fn is_in_container() -> bool {
        std::env::var_os(CONTAINER).is_some_and(|text| !text.is_empty())
    }

    /// An empty variable counts as unset, since that is how templates leave one out.
    pub fn add_environment(&mut self) -> Result<(), Error> {
        // No published port leads to a container's loopback. This is only a default, so the file outranks it.
        if Self::is_in_container() {
            self.add_default("listen", "0.0.0.0:3128", CONTAINER);
        }
        self.memory_limit = cgroup::memory_limit(|path| std::fs::read_to_string(path).ok());
        if let Some((place, folder)) = usual_state_dir() {
            self.add_default("state_dir", &folder, place);
        }
        for spec in SPECS {
            if let Some(text) = std::env::var_os(spec.variable()).filter(|text| !text.is_empty()) {
                let text = text.into_string().map_err(|_| "it is not UTF-8").context(spec.variable())?;
                self.given.insert(spec.key, Given { items: vec![text], place: spec.variable(), folder: None });
            }
        }
        Ok(())
    }

    pub fn add_flag(&mut self, spec: &Spec, items: Vec<String>) {
        self.given.insert(spec.key, Given { items, place: format!("--{}", spec.flag()), folder: None });
    }

    /// Gives `key` a value unless it has one. `place` says what chose it.
    pub fn add_default(&mut self, key: &'static str, value: &str, place: &str) {
        self.given.entry(key).or_insert_with(|| Given { items: vec![value.into()], place: place.into(), folder: None });
    }

    /// Gives `key` this value, whatever it had.
    pub fn overrule(&mut self, key: &'static str, value: &str, place: &str) {
        self.given.remove(key);
        self.add_default(key, value, place);
    }

    pub fn has(&self, key: &str) -> bool {
        self.given.contains_key(key)
    }

    pub fn settings(&self) -> Result<Settings, Error> {
        self.check_routes()?;
        let mut settings = Settings::read(&self.with_implied()?)?;
        let default_ttl = settings.default_ttl.map(|time| time.as_secs() as u32);
        (settings.routes, settings.other_rules) = route::read_all(self.document(), settings.preset, default_ttl)?;
        pages::load(&mut settings.routes, &self.folder)?;
        if let Some(limit) = self.memory_limit.filter(|_| !self.given.contains_key("memory")) {
            let wanted = cgroup::budget_within(limit).max(settings.max_object.map_or(0, |size| size.0));
            settings.memory.0 = settings.memory.0.min(wanted);
        }
        settings.add_default_hosts(self.has("intercept"));
        settings.validate().map_err(Error::new)?;
        Ok(settings)
    }

    /// Without the routes, and unchecked. It is enough to find a running proxy, whatever slip its routes have now.
    pub fn bare_settings(&self) -> Result<Settings, Error> {
        Settings::read(&self.with_implied()?)
    }

    fn document(&self) -> Document<'_> {
        Document { text: &self.file.0, name: &self.file.1, lines: &self.file.2 }
    }

    fn check_routes(&self) -> Result<route::Checked, Error> {
        route::check_all(self.document(), self.value("preset", "")?, |key| self.has(key))
    }

    /// What loads, but is unlikely to be what was meant.
    pub fn warnings(&self) -> Vec<String> {
        let too_much = self.memory_limit.and_then(|limit| {
            let memory = self.settings().ok()?.memory;
            (cgroup::resident_bound(memory.0) > limit).then(|| {
                format!(
                    "with memory = {memory}, the process may pass its cgroup's limit of {} and be killed; {} would fit",
                    Size(limit),
                    Size(cgroup::budget_within(limit))
                )
            })
        });
        let allows_balancer =
            |settings: Settings| settings.balancers().0.iter().any(|it| settings.allow_clients.contains(it));
        let is_in_doubt =
            self.has("allow_clients") && !self.has("forwarded_clients") && self.settings().is_ok_and(allows_balancer);
        let of_balancer = is_in_doubt.then(|| {
            "allow_clients names one of trusted_proxies, but applies to the clients that it reports; set \
             forwarded_clients to false to let them all in, or to true if this is meant"
                .into()
        });
        let of_presets = self.settings().map(|it| route_checks::presets_without_origin(&it)).unwrap_or_default();
        self.check_routes()
            .unwrap_or_default()
            .warnings
            .into_iter()
            .chain(of_presets)
            .chain(self.settings().ok().as_ref().and_then(route_checks::respond_without_origin))
            .chain(too_much)
            .chain(of_balancer)
            .collect()
    }

    /// A preset's settings lie beneath all others. With `acme`, the listeners that are not given are a public site's.
    fn with_implied(&self) -> Result<Self, Error> {
        let mut sources = Self::default();
        if let Some(preset) = self.value::<Option<Preset>>("preset", "")? {
            sources.add_toml(preset.text, preset.name, None)?;
        }
        sources.given.extend(self.given.clone());
        if self.value::<Vec<String>>("acme", "").is_ok_and(|names| !names.is_empty()) {
            for (key, address) in [("listen", "[::]:80"), ("tls_listen", "[::]:443")] {
                if self.given.get(key).is_none_or(|given| given.place == CONTAINER) {
                    sources
                        .given
                        .insert(key, Given { items: vec![address.into()], place: "acme".into(), folder: None });
                }
            }
        }
        Ok(sources)
    }

    /// The settings in force as a TOML file, with where each came from. Secrets are hidden.
    pub fn describe(&self, settings: &Settings) -> String {
        let [max_object, disk_max_object] =
            [settings.largest_object(), settings.largest_disk_object()].map(|bytes| Some(Size(bytes)));
        let effective = Settings { max_object, disk_max_object, ..settings.clone() };
        let (mut text, mut section, given) = (String::new(), "", self.with_implied().unwrap_or_default().given);
        for (spec, value) in SPECS.iter().zip(effective.show()) {
            if std::mem::replace(&mut section, spec.section) != spec.section {
                let _ = writeln!(text, "\n# {section}");
            }
            let line = format!("{} = {value}", spec.key);
            let _ = match given.get(spec.key) {
                Some(given) => writeln!(text, "{line:<44} # from {}", given.place.escape_debug()),
                None => writeln!(text, "{line}"),
            };
        }
        text.split_off(1) + &self.check_routes().unwrap_or_default().shown
    }
}

/// What may have been meant by a key at the top of the file that is no setting.
fn hint(name: &str) -> Option<String> {
    match name {
        "port" => Some("port is not a key; give listen an address and a port, as in listen = \"0.0.0.0:8080\"".into()),
        _ if route::is_route_key(name) => {
            Some(format!("{name} is a key of a route; put it below a line that says [[route]]"))
        }
        _ => route::cookie_hint(name),
    }
}

/// Where this process can keep state, if not in the system's directory, and the variable that says so.
fn usual_state_dir() -> Option<(&'static str, String)> {
    let is_user = !rustix::process::geteuid().is_root() && !Sources::is_in_container();
    // The first is systemd's, and can be a list.
    let choices = [
        ("STATE_DIRECTORY", "", true),
        ("XDG_STATE_HOME", "/tenure", is_user),
        ("HOME", "/.local/state/tenure", is_user),
    ];
    choices.into_iter().filter(|&(.., applies)| applies).find_map(|(variable, below, _)| {
        let folders = std::env::var(variable).ok().filter(|folders| folders.starts_with('/'))?;
        Some((variable, [folders.split(':').next()?, below].concat()))
    })
}

impl ValueSource for Sources {
    fn value<T: Value>(&self, key: &str, default: &str) -> Result<T, Error> {
        match self.given.get(key) {
            Some(given) => {
                T::read(&given.items, given.folder.as_deref()).context(format_args!("invalid {key} ({})", given.place))
            }
            None => T::read(&[default.into()], None).context(key),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cgroups_limit_lowers_the_default_budget_and_is_warned_of_when_the_setting_exceeds_it() {
        let within = |limit_mib: u64, text| {
            let mut sources = Sources { memory_limit: Some(limit_mib << 20), ..Sources::default() };
            sources.add_toml(text, "test", None).unwrap();
            (sources.settings().unwrap().memory.0 >> 20, sources.warnings().concat())
        };
        assert_eq!(within(128, ""), (58, String::new()));
        assert_eq!(within(4096, ""), (256, String::new()));
        assert_eq!(within(128, "max_object = '64MiB'"), (64, String::new()));
        let (memory, warning) = within(128, "memory = '100MiB'");
        assert!(memory == 100 && warning.ends_with("limit of 128MiB and be killed; 58MiB would fit"), "{warning}");
    }
}
