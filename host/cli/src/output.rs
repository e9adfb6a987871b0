//! What a command prints, and its exit status.

use std::{
    fmt::Display,
    io::{ErrorKind, Write},
    process::ExitCode,
};

use anyhow::Context;
use serde::Serialize;

/// Results go to standard output, for a person or as JSON. Everything else goes to standard error.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    json: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Status {
    Done = 0,
    Found = 1,
    Unusable = 2,
}

/// An error that is a finding about a policy, not unusable input.
#[derive(Debug)]
pub(crate) struct Finding(pub(crate) String);

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        Self { json }
    }

    pub(crate) fn is_json(self) -> bool {
        self.json
    }

    pub(crate) fn print(self, json: &impl Serialize, text: impl Display) -> anyhow::Result<Status> {
        Self::write(&if self.json { serde_json::to_string_pretty(json)? } else { text.to_string() })
    }

    /// For a command that goes on running, whose reader cannot wait for the end.
    pub(crate) fn print_line(self, json: &impl Serialize, text: impl Display) -> anyhow::Result<Status> {
        Self::write(&if self.json { serde_json::to_string(json)? } else { text.to_string() })
    }

    fn write(text: &str) -> anyhow::Result<Status> {
        match writeln!(std::io::stdout(), "{text}") {
            // A reader such as `head` has seen enough.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            written => written.context("cannot write to standard output")?,
        }
        Ok(Status::Done)
    }

    pub(crate) fn warn(self, message: impl Display) {
        note(format_args!("warning: {message}"));
    }

    pub(crate) fn error(self, error: &anyhow::Error) -> Status {
        note(format_args!("error: {error:#}"));
        if self.json {
            // The message is on standard error already, should this fail too.
            let _ = self.print(&serde_json::json!({ "error": format!("{error:#}") }), "");
        }
        if error.is::<Finding>() { Status::Found } else { Status::Unusable }
    }
}

/// `eprintln!` without its panic on a closed standard error.
pub(crate) fn note(message: impl Display) {
    let _ = writeln!(std::io::stderr(), "{message}");
}

/// The columns of the terminal, or 120 for a pipe.
pub(crate) fn width() -> usize {
    terminal_size::terminal_size_of(std::io::stdout())
        .map_or(120, |(columns, _)| usize::from(columns.0).max(40))
}

/// A paragraph that fits the [`width`], with its later lines indented.
pub(crate) fn wrapped(text: impl Display, indent: &str) -> String {
    let options = textwrap::Options::new(width()).subsequent_indent(indent).break_words(false);
    textwrap::fill(&text.to_string(), options.word_splitter(textwrap::WordSplitter::NoHyphenation))
}

/// Rows of a label and a value, indented and aligned.
pub(crate) fn rows(rows: &[(impl AsRef<str>, String)]) -> String {
    let width = rows.iter().map(|(label, _)| label.as_ref().chars().count()).max().unwrap_or(0);
    rows.iter().map(|(label, value)| format!("\n  {:width$}  {value}", label.as_ref())).collect()
}

impl From<Status> for ExitCode {
    fn from(status: Status) -> Self {
        Self::from(status as u8)
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Finding {}
