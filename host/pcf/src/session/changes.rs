//! What the SMF should have, and what one message tells it.

use arpeggio_engine::model::Arp;
use arpeggio_sbi::common::Ambr;
use serde::{Deserialize, Serialize};

use super::{Events, Rule};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DefaultFlow {
    pub(crate) five_qi: u8,
    pub(crate) arp: Arp,
    pub(crate) ambr: Ambr,
}

/// What the SMF should have.
#[derive(Debug, PartialEq)]
pub(crate) struct Wanted {
    pub(crate) default_flow: DefaultFlow,
    /// Those whose triggers are armed.
    pub(crate) armed: Events,
    pub(crate) rules: Vec<Rule>,
}

/// What one message tells the SMF.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Changes {
    pub(crate) default_flow: Option<DefaultFlow>,
    pub(crate) armed: Option<Events>,
    pub(crate) removed: Vec<Rule>,
    pub(crate) added: Vec<Rule>,
    pub(crate) modified: Vec<Rule>,
    /// Rules that the SMF has dropped, and whose data it still holds.
    pub(crate) lost: Vec<Rule>,
}

impl From<Wanted> for Changes {
    fn from(wanted: Wanted) -> Self {
        let Wanted { default_flow, armed, rules } = wanted;
        Self { default_flow: Some(default_flow), armed: Some(armed), added: rules, ..Self::default() }
    }
}

impl Changes {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The rules that it installs or changes.
    pub(crate) fn provided(&self) -> impl Iterator<Item = &Rule> {
        self.added.iter().chain(&self.modified)
    }

    /// The rules that it removes, or clears up after.
    pub(crate) fn withdrawn(&self) -> impl Iterator<Item = &Rule> {
        self.removed.iter().chain(&self.lost)
    }
}
