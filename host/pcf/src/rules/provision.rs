//! The PCC rules that a session should have.

use arpeggio_engine::model::{Arp, Level};
use arpeggio_sbi::{Direction, End, Filter};
use ipnet::IpNet;

use super::signalling::at_least;
use crate::{Destinations, session::*};

const MAX_RELEASED: usize = 8;

impl Association {
    /// Makes `wanted` the rules of the owners that `scope` picks. A rule whose owner stays keeps
    /// its id. The caller has checked that they fit [`MAX_RULES`].
    pub(crate) fn provision(&mut self, scope: impl Fn(Owner) -> bool, mut wanted: Vec<Spec>) {
        self.rules.retain_mut(|rule| {
            if !scope(rule.spec.owner) {
                return true;
            }
            let Some(mut spec) = wanted.extract_if(.., |spec| spec.owner == rule.spec.owner).next() else {
                let app = self.apps.iter_mut().find(|app| rule.spec.owner.is_app(app.id));
                if let Some(app) = app.filter(|app| app.subscription.wanted.has(Event::Release)) {
                    app.released.truncate(MAX_RELEASED - 1);
                    app.released.insert(0, (rule.number, rule.spec.owner.component().unwrap_or_default()));
                }
                return false;
            };
            // One that is left out stays in force (TS 29.512 4.2.6.1).
            spec.qnc = spec.qnc.or(rule.spec.qnc.and(Some(false)));
            (rule.spec, rule.in_doubt) = (spec, false);
            true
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
            (Owner::Session | Owner::LocationRequest, _) => (253, 254),
            (Owner::Ue(_), _) => (230, 252),
            (_, Class::Emergency) => (1, 49),
            (_, Class::Priority) => (50, 69),
            (_, Class::Ordinary) => (100, 229),
        };
        let mut band: Vec<u8> = (first..=last).collect();
        // Their filters are wide, and must not catch the packets of media.
        if spec.owner == Owner::Session || is_signalling(spec.five_qi) {
            band.reverse();
        }
        // A UE deletes a rule when it is given another of the same precedence (TS 24.501 6.3.2.4).
        let taken = || self.rules.iter().chain(self.outbox.smf.held_rules()).map(|rule| rule.precedence);
        let mut candidates = band.into_iter().chain(100..=252).chain(1..70);
        candidates.find(|&candidate| taken().all(|taken| taken != candidate)).unwrap_or(last)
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
            _ => (self.apps.iter().find_map(|app| app.raise?.five_qi))
                .or(self.session.subscribed_5qi)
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
        let services = services.map(|spec| (spec.arp, self.class_of(spec.owner)));
        let without_rules = self.apps.iter().filter_map(|app| Some((app.raise?.arp, app.class)));
        services.chain(without_rules).fold(arp, |arp, (service, class)| Arp {
            level: Level::at_worst(arp.level, service.level),
            may_preempt: arp.may_preempt || service.may_preempt,
            preemptable: arp.preemptable && (service.preemptable || class != Class::Emergency),
        })
    }

    /// The events whose triggers some service needs. One about rules needs a rule.
    fn armed(&self, rules: &[Rule]) -> Events {
        let needs = |app: &App| {
            let has_rules = rules.iter().any(|rule| rule.spec.owner.is_app(app.id));
            app.subscription.wanted.only(|row| row.trigger.is_some() && (has_rules || !row.is_about_rules()))
        };
        let armed =
            self.apps.iter().flat_map(|app| needs(app).rows()).collect::<Events>().within(self.features);
        if self.follows_cell { armed.with(Event::CellChange) } else { armed }
    }

    /// It follows from the stored state alone, so an SMF that has it needs no record of its own.
    pub(crate) fn wanted(&self) -> Wanted {
        let (default_flow, mut rules) = (self.default_flow(), self.rules.clone());
        rules.retain(|rule| !(rule.spec.follows_default_flow && self.is_served_by_default_flow(&rule.spec)));
        for spec in rules.iter_mut().map(|rule| &mut rule.spec) {
            // TS 29.512 4.2.6.5.4: the UE is not told of a rule that only asks for its location.
            spec.unsignalled = if spec.owner == Owner::LocationRequest { u16::MAX } else { 0 };
            if spec.follows_default_flow {
                spec.arp = at_least(spec.arp, default_flow.arp);
            } else if is_signalling(spec.five_qi) {
                spec.arp = self.raised(spec.arp);
            }
        }
        if let Some(room) = self.ue_filters {
            ration_filters(&mut rules, room as usize);
        }
        Wanted { default_flow, armed: self.armed(&rules), rules }
    }
}

/// TS 29.512 4.2.6.2.16: the UE is sent no more filters than it supports. It needs those for the
/// uplink, of the most important rules first.
fn ration_filters(rules: &mut [Rule], room: usize) {
    let mut filters = Vec::new();
    for (at, Rule { precedence, spec, .. }) in rules.iter().enumerate() {
        if spec.owner == Owner::LocationRequest {
            continue;
        }
        for (index, filter) in spec.filters.iter().enumerate().take(MAX_FILTERS) {
            filters.push((filter.direction == Direction::Downlink, !spec.is_vital, *precedence, index, at));
        }
    }
    filters.sort_unstable();
    for (.., index, at) in filters.into_iter().skip(room) {
        rules.get_mut(at).into_iter().for_each(|rule| rule.spec.unsignalled |= 1 << index);
    }
}
