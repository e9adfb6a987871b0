use std::net::IpAddr;

use arpeggio_sbi::{Features, n5::AppSessionContextReqData};
use serde::{Deserialize, Serialize};

use super::Class;

/// An application session.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct App {
    pub(crate) id: u64,
    /// Its own URI.
    pub(crate) uri: Box<str>,
    /// The `ascReqData`, with its patches. It is read again when needed, which saves memory.
    pub(crate) request: Box<str>,
    /// The UE address that it was bound by.
    pub(crate) address: IpAddr,
    pub(crate) class: Class,
    pub(crate) features: Features,
    pub(crate) discloses_identities: bool,
    /// The message priority of its create.
    pub(crate) priority: Option<u8>,
    /// Part of the fingerprint of its create, and when that came, to know it if it comes again.
    #[serde(default)]
    pub(crate) created: (u64, u64),
    /// How often its application function has changed it.
    #[serde(default)]
    pub(crate) revision: u32,
}

impl App {
    pub(crate) fn read(&self) -> AppSessionContextReqData {
        // It was read in just this form before it was kept.
        serde_json::from_str(&self.request).unwrap_or_default()
    }
}
