//! A session's PCC rules, and the difference that a procedure makes to them.

mod write;

use arpeggio_engine::model::{Arp, Level};
use arpeggio_sbi::{
    Direction, End, Filter,
    common::Ambr,
    n7_decision::{Gate, Rates},
};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    Destinations,
    association::{Association, DefaultFlowUsage},
};

/// Open5GS takes no more in one rule.
pub(crate) const MAX_FILTERS: usize = 15;
/// In one session. Each needs a precedence of its own.
pub(crate) const MAX_RULES: usize = 128;
/// TS 23.501 5.7.4
pub(crate) const IMS_SIGNALLING_5QI: u8 = 5;
pub(crate) const BEST_EFFORT_5QI: u8 = 9;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rule {
    /// Never used again within the session.
    pub(crate) number: u32,
    pub(crate) precedence: u8,
    pub(crate) spec: Spec,
    /// The SMF may have another version or none, so it is sent again at the next chance.
    pub(crate) in_doubt: bool,
}

/// What a rule is for and what it says.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Spec {
    pub(crate) owner: Owner,
    pub(crate) filters: Vec<Filter>,
    pub(crate) gate: Gate,
    pub(crate) five_qi: u8,
    pub(crate) arp: Arp,
    pub(crate) rates: Option<Rates>,
    pub(crate) free_of_charge: bool,
    /// It belongs to an MPS or mission-critical service.
    pub(crate) raises_default_flow: bool,
    /// Its application function wants to hear when it has resources.
    pub(crate) confirm: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Owner {
    /// The one that confines an emergency session.
    Session,
    /// The UE asked for it. The number tells such rules apart.
    Ue(u32),
    /// A media component. Flows whose gate differs from the main flow's need a rule of their own.
    Media { app: u64, component: u32, side_gate: Option<Gate> },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DefaultFlow {
    pub(crate) five_qi: u8,
    pub(crate) arp: Arp,
    pub(crate) ambr: Ambr,
}

/// What the SMF has been told, or will be.
#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub(crate) default_flow: Option<DefaultFlow>,
    rules: Vec<Rule>,
}

/// What takes the SMF from one [`Snapshot`] to another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Changes {
    pub(crate) default_flow: Option<DefaultFlow>,
    pub(crate) removed: Vec<Rule>,
    pub(crate) added: Vec<Rule>,
    pub(crate) modified: Vec<Rule>,
}

impl Owner {
    pub(crate) fn is_app(self, id: u64) -> bool {
        matches!(self, Self::Media { app, .. } if app == id)
    }

    fn component(self) -> Self {
        match self {
            Self::Media { app, component, .. } => Self::Media { app, component, side_gate: None },
            other => other,
        }
    }
}

impl Association {
    /// Makes `wanted` the rules of the owners that `scope` picks. The caller has checked that
    /// they fit [`MAX_RULES`].
    pub(crate) fn provision(&mut self, scope: impl Fn(Owner) -> bool, wanted: Vec<Spec>) {
        // Open5GS only ever adds filters to a rule, and a reference to charging data that is left
        // out stays in force. A rule that loses either is replaced, under a new id.
        let can_be_modified = |rule: &Rule| {
            let siblings =
                || wanted.iter().filter(|spec| spec.owner.component() == rule.spec.owner.component());
            rule.spec.filters.iter().all(|filter| siblings().any(|spec| spec.filters.contains(filter)))
                && siblings().all(|spec| !spec.free_of_charge || rule.spec.free_of_charge)
        };
        let mut old: Vec<Rule> =
            self.rules.extract_if(.., |rule| scope(rule.spec.owner)).filter(can_be_modified).collect();

        let mut new = Vec::new();
        for spec in wanted {
            match old.iter().position(|rule| rule.spec.owner == spec.owner) {
                Some(index) => self.rules.push(Rule { spec, in_doubt: false, ..old.swap_remove(index) }),
                None => new.push(spec),
            }
        }
        for spec in new {
            // 70 to 99 are for reflective QoS (TS 29.512 5.6.2.6), and free5GC keeps 255.
            let free =
                (100..254).find(|&precedence| self.rules.iter().all(|rule| rule.precedence != precedence));
            let precedence = free.filter(|_| spec.owner != Owner::Session).unwrap_or(254);
            self.last_rule += 1;
            self.rules.push(Rule { number: self.last_rule, precedence, spec, in_doubt: false });
        }
        self.rules.shrink_to_fit();
    }

    /// TS 29.512 4.2.2.9: an emergency session's rules confine it to the emergency destinations.
    pub(crate) fn confine(&mut self, destinations: &Destinations) {
        if !self.session.emergency {
            return;
        }
        let own = [
            self.addresses.ipv4.map(|address| IpNet::V4(address.into())),
            self.addresses.ipv6_link().map(IpNet::V6),
        ];
        let filter = |&destination: &IpNet| {
            let ue =
                own.into_iter().flatten().find(|own| own.addr().is_ipv4() == destination.addr().is_ipv4());
            let (remote, ue) =
                (End { address: Some(destination), ports: None }, End { address: ue, ports: None });
            Filter { direction: Direction::Bidirectional, protocol: None, remote, ue }
        };
        let mut filters: Vec<Filter> = destinations.0.iter().map(filter).collect();
        // free5GC cannot build a filter for IPv6, so leave out a family that the UE does not have.
        if filters.iter().any(|filter| filter.ue.address.is_some()) {
            filters.retain(|filter| filter.ue.address.is_some());
        }
        let DefaultFlow { five_qi, arp, .. } = self.default_flow();
        let spec = Spec { free_of_charge: true, ..Spec::new(Owner::Session, filters, five_qi, arp) };
        self.provision(
            |owner| owner == Owner::Session,
            Vec::from_iter(Some(spec).filter(|spec| !spec.filters.is_empty())),
        );
    }

    pub(crate) fn default_flow(&self) -> DefaultFlow {
        let usual = if self.session.emergency { IMS_SIGNALLING_5QI } else { BEST_EFFORT_5QI };
        let five_qi = match self.usage {
            // TS 29.512 4.2.2.15
            Some(DefaultFlowUsage::ImsSignalling) => IMS_SIGNALLING_5QI,
            _ => self
                .session
                .subscribed_5qi
                .filter(|&five_qi| five_qi != 0 && !is_guaranteed(five_qi))
                .unwrap_or(usual),
        };
        DefaultFlow { five_qi, arp: self.raised(self.granted), ambr: self.ambr }
    }

    /// TS 29.512 4.2.6.2.12 and 4.2.6.2.19: while a priority service is active, the default and
    /// signalling flows rank at least as high, and may pre-empt if it may.
    fn raised(&self, arp: Arp) -> Arp {
        let services =
            self.rules.iter().filter(|rule| rule.spec.raises_default_flow).map(|rule| rule.spec.arp);
        services.fold(arp, |arp, service| Arp {
            level: Level::at_worst(arp.level, service.level),
            may_preempt: arp.may_preempt || service.may_preempt,
            ..arp
        })
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        let mut rules = self.rules.clone();
        for spec in
            rules.iter_mut().map(|rule| &mut rule.spec).filter(|spec| spec.five_qi == IMS_SIGNALLING_5QI)
        {
            spec.arp = self.raised(spec.arp);
        }
        Snapshot { default_flow: Some(self.default_flow()), rules }
    }

    pub(crate) fn changes_since(&self, before: Snapshot) -> Changes {
        let Snapshot { default_flow, rules } = self.snapshot();
        let default_flow = default_flow.filter(|_| default_flow != before.default_flow);
        let mut changes = Changes { default_flow, removed: before.rules, ..Changes::default() };
        for rule in rules {
            match changes
                .removed
                .iter()
                .position(|old| old.number == rule.number)
                .map(|old| changes.removed.remove(old))
            {
                None => changes.added.push(rule),
                Some(old) if old.spec != rule.spec || (old.in_doubt && !rule.in_doubt) => {
                    changes.modified.push(rule)
                }
                Some(_) => {}
            }
        }
        changes
    }
}

impl Spec {
    /// An open, charged rule without bit rates.
    pub(crate) fn new(owner: Owner, mut filters: Vec<Filter>, five_qi: u8, arp: Arp) -> Self {
        // free5GC gives its UPF the first filter alone, and reads it as a downlink one.
        filters.sort_by_key(|filter| filter.direction);
        filters.shrink_to_fit();
        Self {
            owner,
            filters,
            gate: Gate::Enabled,
            five_qi,
            arp,
            rates: None,
            free_of_charge: false,
            raises_default_flow: false,
            confirm: false,
        }
    }
}

impl Snapshot {
    /// For a rule that the SMF says it does not have, and so need not be told to remove.
    pub(crate) fn forget(&mut self, number: u32) {
        self.rules.retain(|rule| rule.number != number);
    }
}

impl Changes {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// As notifications that both SMFs survive: Open5GS aborts on one that both removes and
    /// installs, or has more than eight rules. Removals go first, since it holds only three.
    pub(crate) fn split(self) -> Vec<Self> {
        const MOST: usize = 8;
        let mut parts: Vec<Self> = self
            .removed
            .chunks(MOST)
            .map(|removed| Self { removed: removed.to_vec(), ..Self::default() })
            .collect();
        let mut part = Self { default_flow: self.default_flow, ..Self::default() };
        let installs = self
            .modified
            .into_iter()
            .map(|rule| (rule, false))
            .chain(self.added.into_iter().map(|rule| (rule, true)));
        for (rule, is_new) in installs {
            if part.added.len() + part.modified.len() == MOST {
                parts.push(std::mem::take(&mut part));
            }
            if is_new { &mut part.added } else { &mut part.modified }.push(rule);
        }
        parts.extend(Some(part).filter(|part| !part.is_empty()));
        parts
    }
}

/// The standardised 5QIs whose flows have a guaranteed bit rate (TS 23.501 5.7.4).
pub(crate) fn is_guaranteed(five_qi: u8) -> bool {
    matches!(five_qi, 1..=4 | 65..=67 | 71..=76 | 82..=90)
}
