use anyhow::Context;
use arpeggio_server::{Configured, Edits, Server};
use serde_json::json;

use crate::{
    config::Config,
    logging,
    output::{Output, Status},
    source,
};

/// Run the PCF: N7 and N5 on HTTP/2
///
/// It logs to standard error, as JSON lines with --json. SIGHUP reloads the configured policy, and
/// so does a change to its files. SIGTERM or Ctrl-C stops it.
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(config: &Config, output: Output) -> anyhow::Result<Status> {
    let _flush = logging::start(config.log_level, output);
    let runtime = tokio::runtime::Runtime::new().context("cannot start threads")?;
    let served = runtime.block_on(async {
        let server = Server::bind(config.server.clone(), configured(config)).await?;
        let (sbi, metrics) = (server.sbi_address(), server.metrics_address());
        let also =
            metrics.map(|address| format!(", metrics on http://{address}/metrics")).unwrap_or_default();
        output.print_line(
            &json!({"sbi": sbi, "metrics": metrics}),
            format_args!("listening on {}://{sbi}{also}", config.server.tls.scheme()),
        )?;
        server.run().await;
        Ok(Status::Done)
    });
    // A policy that is being compiled is of no use any more.
    runtime.shutdown_background();
    served
}

fn configured(config: &Config) -> Configured {
    let (for_files, at_start) = (config.clone(), config.clone());
    let configured = Configured::with_changing_files(
        move || source::watched_files(&for_files),
        move || source::read(None, None, &at_start).map_err(|error| format!("{error:#}")),
    );
    let (Some(path), at_start) = (config.path.clone(), config.clone()) else { return configured };
    configured.with_edits(path.clone(), move || {
        let now = Config::read(Some(&path)).map_err(|error| error.to_string())?;
        let trusted_keys = now.engine().trusted_keys;
        // A file that is being written must not open the PCF to unsigned policies.
        let is_opened = trusted_keys.is_empty() && !at_start.engine().trusted_keys.is_empty();
        let changed = now
            .changed_from(&at_start)
            .into_iter()
            .filter(|&key| key != "trust.keys" || is_opened)
            .cloned()
            .collect();
        Ok(Edits {
            trusted_keys: if is_opened { at_start.engine().trusted_keys } else { trusted_keys },
            changed,
        })
    })
}
