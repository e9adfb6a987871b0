//! The PCC rules that a session should have.

mod write;

use arpeggio_engine::model::{Arp, Level};
use arpeggio_sbi::{
    BitRate, Direction, End, Filter,
    common::Ambr,
    n7_decision::{Gate, Rates},
};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    Destinations,
    association::{Association, DefaultFlowUsage},
    is_default,
    request::Class,
};

/// Open5GS takes no more in one rule.
pub(crate) const MAX_FILTERS: usize = 15;
/// Nor does its UPF get more for one direction, and soon after that its SMF aborts.
const MAX_FILTERS_ONE_WAY: usize = 8;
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
    /// The SMF has fallen back to an older version, so the next patch sends this one again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) in_doubt: bool,
    /// Its maximum downlink rate is written this many Kbps higher, for an SMF that overlooks other changes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) nudge: u8,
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
    /// It belongs to a priority service, or to an emergency call off an emergency session.
    pub(crate) raises_default_flow: bool,
    /// Its application function wants to hear when it has resources.
    pub(crate) confirm: bool,
    /// It carries an emergency call's voice or text.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) is_vital: bool,
    /// A bit for each filter that the UE has no room for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) unsignalled: u16,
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

/// What the SMF should have.
#[derive(Debug, PartialEq)]
pub(crate) struct Wanted {
    pub(crate) default_flow: DefaultFlow,
    pub(crate) rules: Vec<Rule>,
}

/// What one message tells the SMF.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Changes {
    pub(crate) default_flow: Option<DefaultFlow>,
    pub(crate) removed: Vec<Rule>,
    pub(crate) added: Vec<Rule>,
    pub(crate) modified: Vec<Rule>,
    /// Rules that the SMF has dropped, and whose data it still holds.
    pub(crate) lost: Vec<Rule>,
}

impl Owner {
    pub(crate) fn app(self) -> Option<u64> {
        if let Self::Media { app, .. } = self { Some(app) } else { None }
    }

    pub(crate) fn is_app(self, id: u64) -> bool {
        self.app() == Some(id)
    }
}

impl Association {
    /// Makes `wanted` the rules of the owners that `scope` picks. A rule whose owner stays keeps
    /// its id. The caller has checked that they fit [`MAX_RULES`].
    pub(crate) fn provision(&mut self, scope: impl Fn(Owner) -> bool, mut wanted: Vec<Spec>) {
        self.rules.retain_mut(|rule| {
            if !scope(rule.spec.owner) {
                return true;
            }
            let spec = wanted.extract_if(.., |spec| spec.owner == rule.spec.owner).next();
            spec.map(|spec| (rule.spec, rule.in_doubt) = (spec, false)).is_some()
        });
        wanted.into_iter().for_each(|spec| self.add_rule(spec));
        self.rules.shrink_to_fit();
        self.keep_timer_stopped();
    }

    /// Gives a rule a new id, so that the SMF gets a new one and then loses the old.
    pub(crate) fn renew_rule(&mut self, number: u32) {
        let rule = self.rules.extract_if(.., |rule| rule.number == number).next();
        rule.into_iter().for_each(|rule| self.add_rule(rule.spec));
    }

    fn add_rule(&mut self, spec: Spec) {
        self.last_rule += 1;
        let precedence = self.free_precedence(&spec);
        self.rules.push(Rule { number: self.last_rule, precedence, spec, in_doubt: false, nudge: 0 });
    }

    /// The more important, the earlier. 70 to 99 are for reflective QoS (TS 29.512 5.6.2.6), and
    /// free5GC keeps 255.
    fn free_precedence(&self, spec: &Spec) -> u8 {
        let (first, last) = match (spec.owner, self.class_of(spec.owner)) {
            (Owner::Session, _) => (253, 254),
            (Owner::Ue(_), _) => (230, 252),
            (_, Class::Emergency) => (1, 49),
            (_, Class::Priority) => (50, 69),
            (_, Class::Ordinary) => (100, 229),
        };
        let mut band: Vec<u8> = (first..=last).collect();
        // Their filters are wide, and must not catch the packets of media.
        if spec.owner == Owner::Session || spec.five_qi == IMS_SIGNALLING_5QI {
            band.reverse();
        }
        // A UE deletes a rule when it is given another of the same precedence (TS 24.501 6.3.2.4).
        let taken = || self.rules.iter().chain(self.outbox.smf.held_rules()).map(|rule| rule.precedence);
        let mut candidates = band.into_iter().chain(100..=252).chain(1..70);
        candidates.find(|&candidate| taken().all(|taken| taken != candidate)).unwrap_or(last)
    }

    pub(crate) fn class_of(&self, owner: Owner) -> Class {
        owner.app().and_then(|id| self.app(id)).map_or(Class::Ordinary, |app| app.class)
    }

    /// TS 29.512 4.2.3.9.2: the SMF times an emergency session out while each rule has the default
    /// flow's 5QI or that of signalling, so media has neither.
    pub(crate) fn keep_timer_stopped(&mut self) {
        let taken = self.default_flow().five_qi;
        if self.session.emergency && taken != IMS_SIGNALLING_5QI {
            let media =
                self.rules.iter_mut().map(|rule| &mut rule.spec).filter(|spec| spec.owner.app().is_some());
            for spec in media.filter(|spec| spec.five_qi == taken) {
                spec.five_qi = if taken == BEST_EFFORT_5QI { 8 } else { BEST_EFFORT_5QI };
            }
        }
    }

    /// TS 29.512 4.2.2.9: an emergency session's rules confine it to the emergency destinations.
    pub(crate) fn confine(&mut self, destinations: &Destinations) {
        if !self.session.emergency {
            return;
        }
        let own = [self.addresses.ipv4.map(|address| IpNet::V4(address.into())), self.addresses.only_link()];
        let filter = |&destination: &IpNet| {
            let ue =
                own.into_iter().flatten().find(|own| own.addr().is_ipv4() == destination.addr().is_ipv4());
            let (remote, ue) =
                (End { address: Some(destination), ports: None }, End { address: ue, ports: None });
            Filter { direction: Direction::Bidirectional, protocol: None, remote, ue }
        };
        let mut filters: Vec<Filter> = destinations.0.iter().map(filter).collect();
        // free5GC cannot build a filter for IPv6, so leave out a family that the UE does not have.
        let is_reachable = |filter: &Filter| {
            let is_ipv4 = filter.remote.address.is_some_and(|remote| remote.addr().is_ipv4());
            if is_ipv4 { self.addresses.ipv4.is_some() } else { self.addresses.ipv6.is_some() }
        };
        if filters.iter().any(is_reachable) {
            filters.retain(is_reachable);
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
        let ambr = self.spare_ambr.filter(|_| self.class() == Class::Emergency).unwrap_or(self.ambr);
        DefaultFlow { five_qi, arp: self.raised(self.granted), ambr }
    }

    /// TS 29.512 4.2.6.2.12 and 4.2.6.2.19: while a priority service is active, the default and
    /// signalling flows rank at least as high, and may pre-empt if it may. An emergency call ends
    /// with them, so it shields them too.
    fn raised(&self, arp: Arp) -> Arp {
        let services = self.rules.iter().map(|rule| &rule.spec).filter(|spec| spec.raises_default_flow);
        services.fold(arp, |arp, service| Arp {
            level: Level::at_worst(arp.level, service.arp.level),
            may_preempt: arp.may_preempt || service.arp.may_preempt,
            preemptable: arp.preemptable
                && (service.arp.preemptable || self.class_of(service.owner) != Class::Emergency),
        })
    }

    /// It follows from the stored state alone, so an SMF that has it needs no record of its own.
    pub(crate) fn wanted(&self) -> Wanted {
        let mut rules = self.rules.clone();
        for spec in rules.iter_mut().map(|rule| &mut rule.spec) {
            spec.unsignalled = 0;
            if spec.five_qi == IMS_SIGNALLING_5QI {
                spec.arp = self.raised(spec.arp);
            }
        }
        if let Some(room) = self.ue_filters {
            ration_filters(&mut rules, room as usize);
        }
        Wanted { default_flow: self.default_flow(), rules }
    }
}

/// TS 29.512 4.2.6.2.16: the UE is sent no more filters than it supports. It needs those for the
/// uplink, of the most important rules first.
fn ration_filters(rules: &mut [Rule], room: usize) {
    let mut filters = Vec::new();
    for (at, Rule { precedence, spec, .. }) in rules.iter().enumerate() {
        for (index, filter) in spec.filters.iter().enumerate().take(MAX_FILTERS) {
            filters.push((filter.direction == Direction::Downlink, !spec.is_vital, *precedence, index, at));
        }
    }
    filters.sort_unstable();
    for (.., index, at) in filters.into_iter().skip(room) {
        rules.get_mut(at).into_iter().for_each(|rule| rule.spec.unsignalled |= 1 << index);
    }
}

impl Rule {
    /// As the SMF is told them.
    pub(crate) fn rates(&self) -> Option<Rates> {
        let nudge = u64::from(self.nudge) * 1_000;
        self.spec
            .rates
            .map(|rates| Rates { maxbr_dl: BitRate(rates.maxbr_dl.0.saturating_add(nudge)), ..rates })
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
            is_vital: false,
            unsignalled: 0,
        }
    }
}

impl From<Wanted> for Changes {
    fn from(wanted: Wanted) -> Self {
        Self { default_flow: Some(wanted.default_flow), added: wanted.rules, ..Self::default() }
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

/// Whether one rule takes all of these.
pub(crate) fn is_within_limits(filters: &[Filter]) -> bool {
    let all_but = |direction| filters.iter().filter(|filter| filter.direction != direction).count();
    filters.len() <= MAX_FILTERS
        && all_but(Direction::Uplink).max(all_but(Direction::Downlink)) <= MAX_FILTERS_ONE_WAY
}

/// The standardised 5QIs whose flows have a guaranteed bit rate (TS 23.501 5.7.4).
pub(crate) fn is_guaranteed(five_qi: u8) -> bool {
    matches!(five_qi, 1..=4 | 65..=67 | 71..=76 | 82..=90)
}
