//! Everything that is kept about one PDU session.
//!
//! Its JSON is what a store holds: a field may be added with a default, and none may be renamed.

use std::sync::Weak;

use arpeggio_engine::model::{Arp, Session};
use arpeggio_sbi::{Features, common::Ambr};
use serde::{Deserialize, Serialize};

use super::{
    Addresses, App, BsfBinding, Class, Fingerprint, Key, Owner, RequestContext, Rule, SmfRun, SoleBinding,
    ToAf, ToSmf, Turn, below, is_default, is_signalling,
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
    /// Where updates go, if a redirection has named a URI that is not below a `notificationUri`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) moved_update_uri: Option<Box<str>>,
    /// The SMF's `SmPolicyContextData`, with its updates.
    pub(crate) context: Box<str>,
    /// The SMF has since reported something that shows the location in `context` to be out of date.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) is_location_outdated: bool,
    /// The SMF is to report each change of cell.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) follows_cell: bool,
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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) bindings: Vec<BsfBinding>,
    /// It is only ever read, and then moved into `bindings`.
    #[serde(rename = "binding", skip_serializing)]
    pub(crate) sole_binding: Option<Box<SoleBinding>>,
    #[serde(skip)]
    pub(crate) in_flight: Vec<(Turn, Weak<()>)>,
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

    /// Takes in an application session. One that may be on another PDU session has the SMF asked
    /// whether it still has this one.
    pub(crate) fn add_app(&mut self, app: App) {
        if !app.alternatives.is_empty() {
            self.outbox.smf.check();
        }
        self.apps.reserve_exact(1);
        self.apps.push(app);
    }

    /// The SMF has shown that it has the session, so the application sessions on it stay.
    pub(crate) fn settle_guesses(&mut self) {
        for app in &mut self.apps {
            app.alternatives = Vec::new();
        }
    }

    /// The `supi` of a create with `invalidSupi`, which the policy is not given.
    pub(crate) fn unauthenticated_supi(&self) -> Option<String> {
        if self.session.supi.is_some() {
            return None;
        }
        let context: serde_json::Value = serde_json::from_str(&self.context).ok()?;
        Some(context.get("supi")?.as_str()?.to_owned())
    }

    /// Where its SMF takes changes of policy (TS 29.512 4.2.3.2).
    pub(crate) fn update_uri(&self) -> String {
        self.moved_update_uri.as_deref().map_or_else(|| below(&self.notification_uri, "update"), String::from)
    }

    /// Whether its create had the user agent and the kind of URI that Open5GS's SMF has.
    pub(crate) fn is_on_open5gs(&self) -> bool {
        self.slot.is_some()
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
    pub(crate) fn end(&mut self, request_context: &RequestContext) {
        self.end_for("PDU_SESSION_TERMINATION", request_context);
    }

    pub(crate) fn end_for(&mut self, cause: &str, request_context: &RequestContext) {
        if self.ended.is_some() {
            return;
        }
        self.ended = Some(request_context.arrival.time);
        self.outbox.smf = Default::default();
        // One that has alternatives is about to move there, and takes its rules along.
        let (movable, others): (Vec<&App>, Vec<&App>) =
            self.apps.iter().partition(|app| !app.alternatives.is_empty());
        self.rules.retain(|rule| movable.iter().any(|app| rule.spec.owner.is_app(app.id)));
        for app in others {
            self.outbox.af.terminate(app, cause, request_context);
        }
    }

    /// Whether it has ended, and has application sessions that may be on another PDU session.
    pub(crate) fn has_apps_to_move(&self) -> bool {
        self.ended.is_some() && self.apps.iter().any(|app| !app.alternatives.is_empty())
    }

    /// Tells the application sessions from the `first` on that the PDU session has ended.
    pub(crate) fn terminate_apps(&mut self, first: usize, request_context: &RequestContext) {
        for app in self.apps.iter().skip(first) {
            self.outbox.af.terminate(app, "PDU_SESSION_TERMINATION", request_context);
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.ended.is_some() && self.apps.is_empty() && self.outbox.af.is_empty()
    }
}
