//! Everything that is kept about one PDU session.
//!
//! Its JSON is what a store holds: a field may be added with a default, and none may be renamed.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use arpeggio_engine::model::{Arp, Session};
use arpeggio_sbi::{Features, common::Ambr};
use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use crate::{
    callbacks::{ToAf, ToSmf},
    journal::Progress,
    lane::Lane,
    request::{Class, Envelope},
    rules::Rule,
    table::{Fingerprint, Key},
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

    pub(crate) session: Session,
    pub(crate) addresses: Addresses,
    /// The `qosFlowUsage` that was asked for and authorised.
    pub(crate) usage: Option<DefaultFlowUsage>,
    pub(crate) ambr: Ambr,
    /// What the policy gave the default flow, before any priority service raises it.
    pub(crate) granted: Arp,

    /// As the SMF will have them once it has accepted every notification.
    pub(crate) rules: Vec<Rule>,
    pub(crate) last_rule: u32,
    pub(crate) apps: Vec<App>,
    pub(crate) to_smf: Lane<ToSmf>,
    pub(crate) to_af: Lane<ToAf>,
    /// When the PDU session ended. The rest lingers until the application functions have heard.
    pub(crate) ended: Option<u64>,
    /// While the store lags behind.
    #[serde(skip)]
    pub(crate) progress: Option<Arc<Progress>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum DefaultFlowUsage {
    General,
    ImsSignalling,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Addresses {
    pub(crate) ipv4: Option<Ipv4Addr>,
    pub(crate) ipv6: Option<Ipv6Net>,
    pub(crate) domain: Option<Box<str>>,
}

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
}

impl Association {
    pub(crate) fn app(&self, id: u64) -> Option<&App> {
        self.apps.iter().find(|app| app.id == id)
    }

    /// The most important traffic that it carries.
    pub(crate) fn class(&self) -> Class {
        let own = if self.session.emergency { Class::Emergency } else { Class::Ordinary };
        self.apps.iter().map(|app| app.class).fold(own, Class::max)
    }

    pub(crate) fn keys(&self) -> Vec<Key> {
        let mut keys: Vec<Key> = self.apps.iter().map(|app| Key::App(app.id)).collect();
        if !(self.to_smf.is_empty() && self.to_af.is_empty()) {
            keys.push(Key::Sending);
        }
        if self.ended.is_none() {
            keys.extend(self.addresses.ipv4.map(Key::Ipv4));
            keys.extend(self.addresses.ipv6_link().map(|link| Key::Ipv6(link.addr(), link.prefix_len())));
            keys.extend(self.owner.map(Key::Owner));
        }
        keys
    }

    /// Ends the PDU session, and tells its application functions (TS 29.514 4.2.5.3).
    pub(crate) fn end(&mut self, envelope: &Envelope) {
        if self.ended.is_some() {
            return;
        }
        self.ended = Some(envelope.arrival.time);
        self.rules.clear();
        self.to_smf.drop_waiting();
        self.terminate_apps(0, envelope);
    }

    /// Tells the application sessions from the `first` on that the PDU session has ended.
    pub(crate) fn terminate_apps(&mut self, first: usize, envelope: &Envelope) {
        for app in self.apps.iter().skip(first) {
            self.to_af.push(
                ToAf::terminate(app, "PDU_SESSION_TERMINATION"),
                envelope.callback_priority(app.priority),
            );
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.ended.is_some() && self.apps.is_empty() && self.to_smf.is_empty() && self.to_af.is_empty()
    }
}

impl Addresses {
    /// The prefix that the UE picks addresses from. Open5GS reports one address, as a /128.
    pub(crate) fn ipv6_link(&self) -> Option<Ipv6Net> {
        let prefix = self.ipv6?;
        Ipv6Net::new(prefix.addr(), prefix.prefix_len().min(64)).ok().map(|link| link.trunc())
    }

    pub(crate) fn contain(&self, address: IpAddr) -> bool {
        match address {
            IpAddr::V4(address) => self.ipv4 == Some(address),
            IpAddr::V6(address) => self.ipv6_link().is_some_and(|link| link.contains(&address)),
        }
    }
}
