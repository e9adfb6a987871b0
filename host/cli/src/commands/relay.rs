use anyhow::Context;
use arpeggio_server::RelayServer;
use serde_json::json;

use crate::{
    config::Config,
    logging,
    output::{Output, Status},
};

/// Run the relay between the core's own PCF and the NRF, which hides that PCF from SMFs
///
/// It reads the same configuration as `serve`, and listens on `upstream.relay_listen`. It is a process
/// of its own so that UEs can register while `serve` is down. SIGTERM or Ctrl-C stops it.
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(config: &Config, output: Output) -> anyhow::Result<Status> {
    let _flush = logging::start(config.log_level, output);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.context("cannot start threads")?;
    let relayed = runtime.block_on(async {
        let relay = RelayServer::bind(config.server.clone())?;
        let address = relay.address();
        output.print_line(
            &json!({"relay": address}),
            format_args!("listening on {}://{address}", config.server.tls.scheme()),
        )?;
        relay.run().await;
        Ok(Status::Done)
    });
    // A name that is being resolved is of no use any more.
    runtime.shutdown_background();
    relayed
}
