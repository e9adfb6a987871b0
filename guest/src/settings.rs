use std::fmt;

use serde_path_to_error::Segment;

/// Why a policy refuses its settings. The host shows it at the right line of the operator's file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SettingsError {
    pub(crate) path: Vec<String>,
    pub(crate) message: String,
}

impl SettingsError {
    /// An error about the value of `key`. The message should say what to write instead.
    pub fn new(key: impl ToString, message: impl Into<String>) -> Self {
        Self { path: vec![key.to_string()], message: message.into() }
    }

    /// The same error, for a key inside the table or array `parent`.
    #[must_use]
    pub fn within(mut self, parent: impl ToString) -> Self {
        self.path.insert(0, parent.to_string());
        self
    }
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.path.join("."), self.message)
    }
}

impl std::error::Error for SettingsError {}

pub(crate) fn placed(error: &serde_path_to_error::Error<serde_json::Error>) -> SettingsError {
    let key = |segment: &Segment| match segment {
        Segment::Seq { index } => Some(index.to_string()),
        Segment::Map { key } | Segment::Enum { variant: key } => Some(key.clone()),
        Segment::Unknown => None,
    };
    // The position is one in JSON that the operator never saw.
    let message = error.inner().to_string();
    let message = message.rsplit_once(" at line ").map_or(message.as_str(), |(message, _)| message);
    SettingsError { path: error.path().iter().map_while(key).collect(), message: message.into() }
}
