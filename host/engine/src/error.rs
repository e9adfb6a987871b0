use arpeggio_model::{Request, ValueError};
use arpeggio_text::TextError;

use crate::{DecidedBy, Distrust, Fault, Limits};

/// Why a component did not become a [`Policy`](crate::Policy). Each displays as one line that
/// says what to do, and reads well after the file's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// Keys are trusted, and none of them vouches for the component.
    #[error("{0}")]
    Untrusted(Distrust),
    /// The same for its settings.
    #[error("is refused: `{file}` {distrust}")]
    UntrustedSettings {
        /// Their file.
        file: String,
        /// What is wrong with it.
        distrust: Distrust,
    },
    /// Its settings are not TOML.
    #[error("has settings that cannot be read: {0}")]
    SettingsSyntax(TextError),
    /// It has more than [`Limits::COMPONENT_BYTES`].
    #[error("is larger than the limit of {} MiB; build it optimised and without debug information", Limits::COMPONENT_BYTES >> 20)]
    TooLarge,
    /// It is not WebAssembly.
    #[error("is not a WebAssembly component; give the file that `arpeggio build` makes")]
    NotWasm,
    /// It is a core module.
    #[error("is a core WebAssembly module, not a component; `arpeggio build` makes a component of a policy")]
    CoreModule,
    /// It imports something, such as WASI.
    #[error(
        "imports `{0}`, but a policy may import nothing; build it for wasm32-unknown-unknown, without WASI"
    )]
    Import(String),
    /// It implements another major version of the interface.
    #[error("targets arpeggio:policy@{0}, but this host runs version 1; rebuild it against this host's WIT")]
    OtherVersion(String),
    /// It is a component for something else.
    #[error("does not export arpeggio:policy/decisions@1.0.0; in Rust, add `export_policy!` to the crate")]
    NotAPolicy,
    /// Its functions or types differ from the interface's.
    #[error("does not match arpeggio:policy@1.0.0 ({0}); rebuild it against this host's WIT")]
    Mismatch(String),
    /// It is damaged, or needs what the sandbox does not have.
    #[error("cannot be run ({0}); build it again with `arpeggio build`")]
    Invalid(String),
    /// Its name, version or switches are not allowed.
    #[error("describes itself wrongly: {0}")]
    Description(ValueError),
    /// It refused the settings.
    #[error("refuses its settings: {0}")]
    Settings(TextError),
    /// It failed while it was started or configured.
    #[error("is refused: while reading its settings, {0}")]
    Configure(Fault),
    /// It failed or met a guard on a probe request.
    #[error("is refused: for {request}, {}", by.problem().unwrap_or_default())]
    Probe {
        /// The request.
        request: Box<Request>,
        /// Who had to decide it, and why.
        by: DecidedBy,
    },
}

impl LoadError {
    pub(crate) fn invalid(cause: impl std::fmt::Display) -> Self {
        Self::Invalid(brief(cause))
    }
}

/// A runtime's error and its causes, which may quote the component, as one short line.
pub(crate) fn brief(cause: impl std::fmt::Display) -> String {
    let words = format!("{cause:#}");
    arpeggio_text::one_line(&words.split_whitespace().collect::<Vec<_>>().join(" "), 240)
}
