//! The command line.

mod admin_client;
mod clients;
mod health;
mod hints;
mod purge;
mod serve;
mod service_manager;
mod settings;
mod setup;
mod simulate;
mod simulate_cluster;
mod stats;
mod trace;
mod warm;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use self::settings::SettingsArgs;
use crate::config::{PRESETS, Preset, Scalar};
use crate::policy::Catalog;
use crate::server::{Server, hash_password};
use crate::support::error::{Context, Error};

/// An HTTP caching proxy that keeps what is expensive to fetch again
#[derive(Parser)]
#[command(name = "tenure", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a forward proxy, or with --origin a reverse proxy
    Serve(SettingsArgs),
    /// Validate the settings and print those in force
    Check(SettingsArgs),
    /// List the presets, or print one
    Preset {
        /// The preset to print, as a file that --config accepts
        #[arg(value_parser = Preset::parse)]
        name: Option<Preset>,
    },
    /// Print the settings that a running proxy's traffic suggests, with the evidence for each
    Advise(admin_client::AdminArgs),
    /// Have a running proxy read its settings again, and say what came of it
    Reload(admin_client::AdminArgs),
    /// Print a running proxy's figures: its sites, its busiest clients and its origins
    Stats(stats::StatsArgs),
    /// Watch a running proxy's requests, each with its steps and their reasons
    Trace(trace::TraceArgs),
    /// Remove stored answers from a running proxy
    Purge(purge::PurgeArgs),
    /// Fill the cache by crawling a site through a running proxy
    Warm(warm::WarmArgs),
    /// Print how to point shells, browsers and package managers at a forward proxy with these settings
    Setup(SettingsArgs),
    /// Print the variables that send package managers through a running proxy, for eval "$(tenure env)"
    Env(clients::EnvArgs),
    /// Run a command with those variables, or with --disk under a proxy of its own
    Exec(clients::ExecArgs),
    /// Replay a log or trace, and report what each policy and cache size would have saved
    Simulate(Box<simulate::SimulateArgs>),
    /// Exit with 0 if the proxy with these settings is running and ready
    Health(SettingsArgs),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Read a password from standard input and print a line for the --proxy-users file
    Passwd {
        /// The user's name
        name: String,
    },
}

/// Runs the `tenure` command with this process's arguments. `--policy` can name any of `policies`.
pub fn main(policies: Catalog) -> ExitCode {
    let (problem, code) = match Cli::try_parse().map(|cli| run(cli.command, policies)) {
        Ok(Ok(())) => return ExitCode::SUCCESS,
        Ok(Err(error)) => (error, 1),
        Err(usage) if !usage.use_stderr() || usage.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            usage.exit()
        }
        Err(usage) => {
            let text = usage.to_string();
            let complaint =
                text.split("\nUsage:").next().and_then(|text| text.split("\nFor more").next()).unwrap_or_default();
            let complaint = complaint.trim_start_matches("error: ").trim().replace("\n\n", "; ");
            let first = std::env::args_os().nth(1).unwrap_or_default();
            (Error::new(hints::for_usage(&usage, &first.to_string_lossy()).unwrap_or(complaint)), 2)
        }
    };
    let _ = writeln!(io::stderr(), "tenure: {problem}");
    ExitCode::from(code)
}

fn run(command: Command, policies: Catalog) -> Result<(), Error> {
    match command {
        Command::Serve(arguments) => serve::run(&arguments, policies),
        Command::Check(arguments) => {
            let sources = arguments.sources()?;
            let settings = sources.settings()?;
            let description = sources.describe(&settings);
            let of_server = Server::builder(settings).policies(policies).rehearse()?;
            for warning in sources.warnings().into_iter().chain(of_server) {
                let _ = writeln!(io::stderr(), "warning: {warning}");
            }
            print(&description)
        }
        Command::Preset { name: Some(preset) } => print(preset.text),
        Command::Preset { name: None } => print(
            &PRESETS.iter().map(|preset| format!("{:<10} {}\n", preset.name, preset.summary())).collect::<String>(),
        ),
        Command::Simulate(arguments) => simulate::run(*arguments, &policies),
        Command::Advise(admin) => print(&admin.call(http::Method::GET, "/advice")?),
        Command::Reload(admin) => {
            let answer = admin.call_for_json(http::Method::POST, "/reload")?;
            let fixed: Vec<_> =
                answer["needs_restart"].as_array().into_iter().flatten().filter_map(|key| key.as_str()).collect();
            let but = if fixed.is_empty() { "" } else { ", but these change only with a restart: " };
            print(&format!("reloaded the settings{but}{}\n", fixed.join(", ")))
        }
        Command::Stats(arguments) => stats::run(&arguments),
        Command::Trace(arguments) => trace::run(&arguments),
        Command::Purge(arguments) => purge::run(&arguments),
        Command::Warm(arguments) => warm::run(&arguments),
        Command::Setup(arguments) => print(&setup::describe(&arguments.sources()?.settings()?)?),
        Command::Env(proxy) => print(&clients::env(&proxy)?),
        Command::Exec(arguments) => std::process::exit(clients::exec(&arguments, policies)?),
        Command::Health(arguments) => print(&health::run(arguments)?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tenure", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
        Command::Passwd { name } => {
            if io::stdin().is_terminal() {
                let _ = write!(io::stderr(), "Password (shown as you type): ");
            }
            let mut password = String::new();
            io::stdin().read_line(&mut password).context("cannot read the password")?;
            print(&(hash_password(&name, password.trim_end_matches(['\r', '\n']))? + "\n"))
        }
    }
}

fn block_on<T>(work: impl Future<Output = T>) -> Result<T, Error> {
    Ok(tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the runtime")?
        .block_on(work))
}

/// A reader that has stopped reading, such as `head`, is no error.
fn print(text: &str) -> Result<(), Error> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write the output"),
    }
}
