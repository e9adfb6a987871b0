use std::fmt;

use arpeggio_model::Switches;
use serde::Serialize;

/// Who a policy is. It displays as name, version and the start of the digest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PolicyInfo {
    /// The name that it gives itself.
    pub name: String,
    /// The version that it gives itself.
    pub version: String,
    /// `sha256:` and the hash of the component's file.
    pub digest: String,
    /// `sha256:` and the hash of its settings' values, which comments and layout do not change.
    pub settings_digest: String,
    /// The switches that it reacts to.
    #[serde(skip)]
    pub switches: Switches,
}

impl fmt::Display for PolicyInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} ({:.19})", self.name, self.version, self.digest)
    }
}
