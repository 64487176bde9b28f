//! A flag for every setting, and the file by which a command finds a running proxy.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, value_parser};

use crate::config::{SPECS, Settings, Sources, Spec};
use crate::support::error::Error;

const CONFIG: &str = "config";
const RANKS: &str =
    "Each flag is also a variable (TENURE_MAX_OBJECT) and a key in the file (max_object), in that order of rank.";

// For the commands that talk to a running proxy.
#[derive(Args)]
pub(super) struct ProxysFile {
    /// The running proxy's file of settings, which says where it is
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl ProxysFile {
    fn path(&self) -> Option<PathBuf> {
        let from_environment = || std::env::var_os("TENURE_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from);
        self.config.clone().or_else(from_environment)
    }

    /// The file, if there is one, beneath the environment.
    pub fn sources(&self) -> Result<Sources, Error> {
        let mut sources = Sources::default();
        self.path().map(|path| sources.add_file(&path)).transpose()?;
        sources.add_environment()?;
        Ok(sources)
    }

    /// `None` if no file is named.
    pub fn settings(&self) -> Result<Option<Settings>, Error> {
        self.path().map(|_| self.sources()?.bare_settings()).transpose()
    }
}

/// Where this machine can reach the first of a proxy's `listeners`. `key` names their setting.
pub(super) fn reachable(listeners: &[SocketAddr], key: &str) -> Result<SocketAddr, Error> {
    match listeners.first() {
        None => Err(Error::new(format_args!("{key} is off in the proxy's settings"))),
        Some(any) if any.port() == 0 => {
            Err(Error::new(format_args!("{key} has port 0, so only the proxy's log says where it is")))
        }
        Some(any) if any.ip().is_unspecified() => Ok((Ipv4Addr::LOCALHOST, any.port()).into()),
        Some(&address) => Ok(address),
    }
}

#[derive(Clone)]
pub(super) struct SettingsArgs(ArgMatches);

impl SettingsArgs {
    /// Reads the file and the environment, as they are now, beneath the flags.
    pub fn sources(&self) -> Result<Sources, Error> {
        let mut sources = self.file().sources()?;
        for spec in SPECS {
            if let Some(items) = self.0.get_many::<String>(spec.key) {
                sources.add_flag(spec, items.cloned().collect());
            }
        }
        Ok(sources)
    }

    pub fn file(&self) -> ProxysFile {
        ProxysFile { config: self.0.get_one(CONFIG).cloned() }
    }

    pub fn first_flag(&self) -> Option<String> {
        SPECS.iter().find(|spec| self.0.contains_id(spec.key)).map(Spec::flag)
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
