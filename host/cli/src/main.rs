//! The `arpeggio` command.

mod commands;
mod compile;
mod config;
mod logging;
mod output;
mod proving;
mod source;

use std::{path::PathBuf, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};

use crate::{
    commands::{bench, build, check, decide, diff, inspect, new, policy, relay, serve, signing, sim, test},
    config::Config,
    output::{Output, Status},
};

/// A request is many small allocations, often freed on another thread.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXIT_STATUS: &str = "\
Exit status:
  0  done (a 403 is a decision too)
  1  a test, check or comparison found something, or a policy was refused
  2  the input could not be used";

/// Emergency and priority policy for the PCF of a 5G core, as WebAssembly components.
#[derive(Parser)]
#[command(version, after_help = EXIT_STATUS, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Print JSON, for a program
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,

    /// A TOML configuration file; every key has a default
    #[arg(long, global = true, value_name = "FILE", help_heading = "Global options")]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    Decide(decide::Args),
    New(new::Args),
    Test(test::Args),
    Build(build::Args),
    Inspect(inspect::Args),
    Bench(bench::Args),
    Check(check::Args),
    Diff(diff::Args),
    Sim(sim::Args),
    Keygen(signing::Keygen),
    Sign(signing::Sign),
    Verify(signing::Verify),
    Serve(serve::Args),
    Relay(relay::Args),
    Policy(policy::Args),
    /// Print shell completions
    #[command(after_help = "Example:\n  source <(arpeggio completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| {
        if error.use_stderr() && std::env::args_os().any(|argument| argument == "--json") {
            let message = error.to_string();
            let message = message.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            let _ = Output::new(true).print(&serde_json::json!({ "error": message }), "");
        }
        error.exit()
    });
    let output = Output::new(cli.json);
    run(cli, output).unwrap_or_else(|error| output.error(&error)).into()
}

fn run(cli: Cli, output: Output) -> anyhow::Result<Status> {
    let config = match (Config::read(cli.config.as_deref()), &cli.command, &cli.config) {
        (Err(error), Command::Policy(_), Some(path)) => {
            Config::socket_only(path).inspect(|_| output.warn(error))?
        }
        (config, ..) => config?,
    };
    match cli.command {
        Command::Decide(args) => decide::run(args, &config, output),
        Command::New(args) => new::run(&args, output),
        Command::Test(args) => test::run(&args, &config, output),
        Command::Build(args) => build::run(&args, &config, output),
        Command::Inspect(args) => inspect::run(args, &config, output),
        Command::Bench(args) => bench::run(&args, &config, output),
        Command::Check(args) => check::run(&args, &config, output),
        Command::Diff(args) => diff::run(&args, &config, output),
        Command::Sim(args) => sim::run(&args, &config, output),
        Command::Keygen(args) => signing::keygen(&args, output),
        Command::Sign(args) => signing::sign(&args, &config, output),
        Command::Verify(args) => signing::verify(&args, &config, output),
        Command::Serve(_) => serve::run(&config, output),
        Command::Relay(_) => relay::run(&config, output),
        Command::Policy(args) => policy::run(args, &config, output),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "arpeggio", &mut script);
            let script = String::from_utf8_lossy(&script);
            output.print(&serde_json::json!({ "script": script }), script.trim_end())
        }
    }
}
