//! Everything that is kept about one PDU session.
//!
//! Its JSON is what a store holds: a field may be added with a default, and none may be renamed.

use std::sync::Weak;

use arpeggio_engine::model::{Arp, Session};
use arpeggio_sbi::{Features, common::Ambr};
use serde::{Deserialize, Serialize};

use super::{
    Addresses, App, Class, Envelope, Fingerprint, Key, Owner, Rule, SmfRun, ToAf, ToSmf, Turn, is_default,
    is_signalling,
};

/// An SM policy association, with the application sessions that are bound to it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Association {
    /// A store has it as the key.
    #[serde(skip)]
    pub(crate) id: u64,
    /// Higher for a newer session. Ids are not, since each replica has a block of them.
    pub(crate) order: u64,
    /// Its own URI.
    pub(crate) uri: Box<str>,
    pub(crate) notification_uri: Box<str>,
    /// The SMF's `SmPolicyContextData`, with its updates.
    pub(crate) context: Box<str>,
    /// What a later create for the same PDU session would have in common with this one.
    pub(crate) owner: Option<Fingerprint>,
    /// The origination time and message priority of its create.
    pub(crate) originated: Option<u64>,
    pub(crate) priority: Option<u8>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) smf_run: Option<SmfRun>,
    /// See [`Key::Slot`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) slot: Option<Fingerprint>,
    /// When the SMF last showed that it has the session, or was last asked.
    #[serde(default)]
    pub(crate) heard: u64,
    /// What was agreed with the SMF.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) features: Features,
    /// When its subscriber was last in an emergency call, on this session or another.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) emergency_call: Option<u64>,

    pub(crate) session: Session,
    pub(crate) addresses: Addresses,
    /// The `qosFlowUsage` that was asked for and authorised.
    pub(crate) usage: Option<DefaultFlowUsage>,
    pub(crate) ambr: Ambr,
    /// For an emergency, if no call fits `ambr`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) spare_ambr: Option<Ambr>,
    /// How many packet filters the UE supports.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) ue_filters: Option<u32>,
    /// What the policy gave the default flow, before any priority service raises it.
    pub(crate) granted: Arp,

    /// What the SMF should have. A procedure changes these, and the outbox sees to the rest.
    pub(crate) rules: Vec<Rule>,
    pub(crate) last_rule: u32,
    pub(crate) apps: Vec<App>,
    /// The last services to have ended. An older version of the session must not bring them back.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) departed: Vec<u64>,
    /// How often its SMF has updated it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) revision: u32,
    #[serde(default)]
    pub(crate) outbox: Outbox,
    /// When the PDU session ended. The rest lingers until the application functions have heard.
    pub(crate) ended: Option<u64>,
}

/// What a session still has to tell its peers.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Outbox {
    pub(crate) smf: ToSmf,
    #[serde(skip_serializing_if = "ToAf::is_empty")]
    pub(crate) af: ToAf,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) binding: Option<Box<Registered>>,
    #[serde(skip)]
    pub(crate) couriers: Vec<(Turn, Weak<()>)>,
}

/// What the BSF has been sent.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Registered {
    /// Part of the fingerprint of its body.
    pub(crate) digest: u64,
    /// Once it has answered. Empty if it has refused.
    pub(crate) id: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum DefaultFlowUsage {
    General,
    ImsSignalling,
}

impl DefaultFlowUsage {
    pub(crate) fn read(text: &str) -> Self {
        if text.eq_ignore_ascii_case("IMS_SIG") { Self::ImsSignalling } else { Self::General }
    }

    pub(crate) fn name(self) -> &'static str {
        if self == Self::ImsSignalling { "IMS_SIG" } else { "GENERAL" }
    }
}

impl Association {
    pub(crate) fn app(&self, id: u64) -> Option<&App> {
        self.apps.iter().find(|app| app.id == id)
    }

    pub(crate) fn app_mut(&mut self, id: u64) -> Option<&mut App> {
        self.apps.iter_mut().find(|app| app.id == id)
    }

    pub(crate) fn has_rules_of(&self, app: u64) -> bool {
        self.rules.iter().any(|rule| rule.spec.owner.is_app(app))
    }

    pub(crate) fn class_of(&self, owner: Owner) -> Class {
        owner.app().and_then(|id| self.app(id)).map_or(Class::Ordinary, |app| app.class)
    }

    pub(crate) fn rule(&self, number: u32) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.number == number)
    }

    /// The most important traffic that it carries.
    pub(crate) fn class(&self) -> Class {
        let own = if self.session.emergency { Class::Emergency } else { Class::Ordinary };
        self.apps.iter().map(|app| app.class).fold(own, Class::max)
    }

    /// Whether somebody may be speaking to an emergency centre over it, or over its service `app`.
    pub(crate) fn has_emergency_call(&self, app: Option<u64>) -> bool {
        let media = self.rules.iter().map(|rule| &rule.spec).filter(|spec| !is_signalling(spec.five_qi));
        media
            .filter(|spec| app.is_none_or(|app| spec.owner.is_app(app)))
            .any(|spec| self.class_of(spec.owner) == Class::Emergency)
    }

    pub(crate) fn keys(&self) -> Vec<Key> {
        let mut keys: Vec<Key> = self.apps.iter().map(|app| Key::App(app.id)).collect();
        if self.ended.is_none() {
            keys.extend(self.addresses.prefixes().map(Key::Prefix));
            keys.extend(self.owner.map(Key::Owner));
            keys.extend(self.smf_run.map(Key::SmfRun));
            keys.extend(self.slot.map(Key::Slot));
        }
        keys
    }

    /// Ends the PDU session, and tells its application functions (TS 29.514 4.2.5.3).
    pub(crate) fn end(&mut self, envelope: &Envelope) {
        self.end_for("PDU_SESSION_TERMINATION", envelope);
    }

    pub(crate) fn end_for(&mut self, cause: &str, envelope: &Envelope) {
        if self.ended.is_some() {
            return;
        }
        self.ended = Some(envelope.arrival.time);
        self.rules.clear();
        self.outbox.smf = Default::default();
        self.apps.iter().for_each(|app| self.outbox.af.terminate(app, cause, envelope));
    }

    /// Tells the application sessions from the `first` on that the PDU session has ended.
    pub(crate) fn terminate_apps(&mut self, first: usize, envelope: &Envelope) {
        for app in self.apps.iter().skip(first) {
            self.outbox.af.terminate(app, "PDU_SESSION_TERMINATION", envelope);
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.ended.is_some() && self.apps.is_empty() && self.outbox.af.is_empty()
    }
}
