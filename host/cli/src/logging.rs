//! The log of the commands that run until they are stopped.

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

use crate::{config::LogLevel, output::Output};

/// Logs to standard error. Dropping the guard flushes the last lines.
pub(crate) fn start(level: LogLevel, output: Output) -> WorkerGuard {
    // Lines are dropped before a full pipe can hold up a call.
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(16_384).finish(std::io::stderr());
    let level = match level {
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    let logs = tracing_subscriber::fmt().with_writer(writer).with_target(false).with_max_level(level);
    if output.is_json() {
        logs.json().flatten_event(true).init();
    } else {
        logs.init();
    }
    guard
}
