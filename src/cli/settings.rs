//! A flag for every setting.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, value_parser};

use crate::config::{SPECS, Sources, Spec};
use crate::support::error::Error;

const CONFIG: &str = "config";
const RANKS: &str =
    "Each flag is also a variable (TENURE_MAX_OBJECT) and a key in the file (max_object), in that order of rank.";

#[derive(Clone)]
pub(super) struct SettingsArgs(ArgMatches);

impl SettingsArgs {
    /// Reads the file and the environment, as they are now, beneath the flags.
    pub fn sources(&self) -> Result<Sources, Error> {
        let mut sources = Sources::default();
        let from_environment = || std::env::var_os("TENURE_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from);
        if let Some(path) = self.0.get_one::<PathBuf>(CONFIG).cloned().or_else(from_environment) {
            sources.add_file(&path)?;
        }
        sources.add_environment()?;
        for spec in SPECS {
            if let Some(items) = self.0.get_many::<String>(spec.key) {
                sources.add_flag(spec, items.cloned().collect());
            }
        }
        Ok(sources)
    }

    pub fn first_flag(&self) -> Option<String> {
        let config = self.0.contains_id(CONFIG).then(|| CONFIG.into());
        config.or_else(|| SPECS.iter().find(|spec| self.0.contains_id(spec.key)).map(Spec::flag))
    }
}

fn flag(spec: &Spec) -> Arg {
    let help = match spec.default {
        "" => spec.help.to_owned(),
        default => format!("{} [default: {default}]", spec.help),
    };
    Arg::new(spec.key)
        .long(spec.flag())
        .value_name(spec.placeholder)
        .help(help)
        .help_heading(spec.section)
        .allow_negative_numbers(true)
        .action(if spec.is_list { ArgAction::Append } else { ArgAction::Set })
}

impl Args for SettingsArgs {
    fn augment_args(command: Command) -> Command {
        let config = Arg::new(CONFIG).long(CONFIG).short('c').value_name("FILE").value_parser(value_parser!(PathBuf));
        command
            .args_override_self(true)
            .arg(config.help("A TOML file of settings"))
            .args(SPECS.iter().map(flag))
            .after_help(RANKS)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for SettingsArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0 = matches.clone();
        Ok(())
    }
}
