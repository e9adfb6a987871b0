//! Npcf_SMPolicyControl_Update (TS 29.512 4.2.4).

use arpeggio_engine::{BodyError, Flaw, model::Session};
use arpeggio_sbi::n7::SmPolicyUpdateContextData;
use serde_json::{Map, Value};

use crate::{
    Decide, Pcf, Reply, body::read_tree, decide::is_sound, delivery::Round, session::*, table::Entry,
};

/// The members of an update that replace those of the create.
const CONTEXT: &[&str] = &[
    "accessType",
    "ratType",
    "servingNetwork",
    "userLocationInfo",
    "userLocationInfoTime",
    "ueTimeZone",
    "satBackhaulCategory",
    "qosFlowUsage",
    "subsDefQos",
    "subsSessAmbr",
    "ipv4Address",
    "ipv6AddressPrefix",
    "ipDomain",
];

#[derive(Debug)]
pub(crate) struct Update {
    data: SmPolicyUpdateContextData,
    tree: Value,
}

impl Update {
    pub(crate) fn read(body: &[u8], ignored: &mut Vec<Flaw>) -> Result<Self, BodyError> {
        read_tree(body, ignored).map(|(data, tree)| Self { data, tree })
    }

    pub(crate) fn addresses(&self, mut addresses: Addresses) -> Addresses {
        let data = &self.data;
        addresses.ipv4.take_if(|address| Some(*address) == data.rel_ipv4_address);
        let listed = |one: [_; 2], more: &Option<Vec<_>>| {
            Vec::from_iter(more.iter().flatten().copied().chain(one.into_iter().flatten()))
        };
        let released = [data.add_rel_ipv6_addr_prefixes, data.rel_ipv6_address_prefix];
        listed(released, &data.multi_rel_ipv6_prefixes)
            .into_iter()
            .for_each(|gone| addresses.release_ipv6(gone.0));
        // TS 29.512 4.2.4.11: a new prefix is one more, until the SMF reports the release of another.
        let added = [data.add_ipv6_addr_prefixes, data.ipv6_address_prefix];
        listed(added, &data.multi_ipv6_prefixes).into_iter().for_each(|new| addresses.add_ipv6(new.0));
        Addresses {
            ipv4: data.ipv4_address.or(addresses.ipv4),
            domain: data.ip_domain.as_deref().map(Into::into).or(addresses.domain),
            ..addresses
        }
    }
}

impl<D: Decide> Pcf<D> {
    pub(crate) fn update_sm_policy(
        &self,
        entry: &Entry,
        update: Update,
        request_context: &RequestContext,
        round: &Round,
    ) -> Reply {
        let carry_out = |association: &mut Association| {
            association.ended.is_none().then_some(())?;
            let (owed, order) = (association.difference(u64::MAX, round.capacity()), association.order);
            association.settle_guesses();
            association.follows_cell = self.policy_reads_cell();
            let news = News { said: Some(&update.tree), ..News::default() };
            self.take_facts(association, &update, news, request_context, round);
            association.outbox.smf.raise_priority(request_context.callback_priority(association.priority));
            let reply = match self.take_ue_request(association, &update.data, request_context) {
                Ok(()) => {
                    self.tell_difference(association, &owed, update.data.qos_flow_usage.is_some(), round)
                }
                // A rejection carries no decision (TS 29.512 4.2.4.17), so the rest goes in a notification.
                Err(rejected) => *rejected,
            };
            Some((reply, association.order != order))
        };
        let (outcome, mut effects) = self.change(entry, round, carry_out, Option::is_some);
        let Some((reply, has_new_address)) = outcome else { return super::not_found().into() };
        if has_new_address {
            effects.extend(self.question_earlier_holders(entry, round));
        }
        reply.causing(effects)
    }

    /// Takes in what the SMF has said of a session, and passes it on with the other `news`.
    pub(super) fn take_facts(
        &self,
        association: &mut Association,
        update: &Update,
        news: News,
        request_context: &RequestContext,
        round: &Round,
    ) {
        let data = &update.data;
        (association.heard, association.revision) =
            (request_context.arrival.time, association.revision.saturating_add(1));
        let addresses = update.addresses(association.addresses.clone());
        let changed = association.update_context(&update.tree, &addresses);
        // The SMF knows that the UE has moved, or has asked where it is (TS 29.512 4.2.4.9), and has
        // no location to give.
        let has_moved = data.user_location_info.is_none()
            && ["SCELL_CH", "SAREA_CH"].iter().any(|it| news.has_trigger(it));
        let is_unlocated = news.answers_location_request() && data.user_location_info.is_none();
        if has_moved || is_unlocated || news.unsupported.is_some_and(|it| it.covers(Event::Location)) {
            association.is_location_outdated = true;
        }
        let news = News { changed, ..news };
        let reports = data.rule_reports.as_deref().unwrap_or_default();
        association.take_reports(&Changes::default(), (reports, news), request_context, round);
        association.usage = data.qos_flow_usage.as_deref().map(DefaultFlowUsage::read).or(association.usage);

        let mut session = association.session.clone();
        self.network.update(&mut session, data);
        if data.user_location_info.is_none() {
            forget_place_left(&mut session, &association.session);
        }
        if has_moved {
            session.cell = None;
        }
        if session != association.session {
            let decision = self.decider.session(&session, request_context.arrival);
            // A session that is up is not worth less for a fault, and not ended for a move.
            if let (true, Ok(arp)) = (is_sound(&decision), decision.verdict) {
                association.granted = arp;
            }
            association.session = session;
        }
        if let Some(ambr) = data.subs_sess_ambr {
            (association.ambr, association.spare_ambr) = (ambr, self.config.rules.spare_ambr(ambr));
        }
        association.ue_filters =
            data.num_of_pack_filter.filter(|&filters| filters > 0).or(association.ue_filters);

        if addresses.prefixes().any(|new| association.addresses.prefixes().all(|old| old != new)) {
            association.order = self.table.next_order(round.now);
        }
        association.rebind(addresses, request_context);
        association.confine(&self.config.destinations);
    }

    fn take_ue_request(
        &self,
        association: &mut Association,
        data: &SmPolicyUpdateContextData,
        request_context: &RequestContext,
    ) -> Result<(), Box<Reply>> {
        let Some(request) = data.ue_request() else { return Ok(()) };
        // Before the request is checked: on an emergency session it is a 403 whatever it holds
        // (TS 29.512 4.2.3.9.1).
        let decision = self.decider.ue_request(
            &association.session,
            &request,
            request_context.arrival.with_established(false),
        );
        let arp = decision.verdict.map_err(|rejection| Reply::rejected(rejection, &decision.reason))?;
        let wanted = data.ue_init_res_req.clone().unwrap_or_default();
        let (owner, spec) = association.ue_rule(&wanted, arp, &self.config.rules).map_err(Reply::from)?;
        association.provision(|other| other == owner, Vec::from_iter(spec));
        Ok(())
    }

    /// The answer has no answer. What was `owed` before the update is thus notified all the same.
    fn tell_difference(
        &self,
        association: &mut Association,
        owed: &Changes,
        asks_usage: bool,
        round: &Round,
    ) -> Reply {
        if !association.outbox.smf.is_sending() {
            association.adapt_changes();
        }
        let told = association.answerable_difference(round);
        let part = |is_owed: bool| {
            let was_owed =
                |rule: &Rule| owed.provided().chain(owed.withdrawn()).any(|it| it.number == rule.number);
            let pick =
                |rules: &[Rule]| rules.iter().filter(|rule| was_owed(rule) == is_owed).cloned().collect();
            Changes {
                default_flow: told.default_flow.filter(|_| owed.default_flow.is_some() == is_owed),
                armed: told.armed.filter(|_| owed.armed.is_some() == is_owed),
                removed: pick(&told.removed),
                added: pick(&told.added),
                modified: pick(&told.modified),
                lost: pick(&told.lost),
            }
        };
        association.outbox.smf.confirm(&part(false), round);
        association.outbox.smf.doubt(&part(true), round);
        let mut decision = association.write(&told, &self.config.rules);
        // TS 29.512 4.2.2.15
        decision.qos_flow_usage = association.usage.filter(|_| asks_usage).map(DefaultFlowUsage::name);
        // free5GC takes nothing but a 200 with a body.
        let mut reply = Reply::json(200, &decision);
        reply.told = Some((association.id, told).into());
        reply
    }
}

impl Association {
    /// A service whose address the UE has lost can carry nothing more.
    fn rebind(&mut self, addresses: Addresses, request_context: &RequestContext) {
        let old = std::mem::replace(&mut self.addresses, addresses);
        for app in
            self.apps.iter().filter(|app| old.contain(app.address) && !self.addresses.contain(app.address))
        {
            self.rules.retain(|rule| !rule.spec.owner.is_app(app.id));
            self.outbox.af.terminate(app, "ALL_SDF_DEACTIVATION", request_context);
        }
    }

    /// Returns the members whose value is new.
    pub(super) fn update_context(&mut self, said: &Value, addresses: &Addresses) -> Vec<&'static str> {
        let Ok(mut context) = serde_json::from_str::<Map<String, Value>>(&self.context) else {
            return Vec::new();
        };
        let stated = |name: &str| said.get(name).filter(|value| !value.is_null());
        let differs = |name: &str| stated(name).zip(context.get(name)).is_some_and(|(new, old)| new != old);
        if stated("userLocationInfo").is_some() {
            self.is_location_outdated = false;
            context.remove("userLocationInfoTime");
        } else if ["accessType", "ratType", "servingNetwork"].into_iter().any(differs) {
            // A UE on another access or in another network has left its cell.
            self.is_location_outdated = true;
        }
        let mut changed = CONTEXT.to_vec();
        changed.retain(|&name| {
            stated(name).is_some_and(|new| context.insert(name.into(), new.clone()).as_ref() != Some(new))
        });
        let charging =
            said.get("accNetChIds").and_then(|ids| ids.as_array()?.iter().find(|id| is_of_session(id)));
        context.extend(charging.map(|id| ("accNetChId".into(), id.clone())));
        context.retain(|name, _| match name.as_str() {
            "ipv4Address" => addresses.ipv4.is_some(),
            "ipv6AddressPrefix" => addresses.ipv6.is_some(),
            _ => true,
        });
        self.context = Value::from(context).to_string().into();
        changed
    }
}

/// A UE on another radio has left its cell. On another access or in another network, it has left its
/// tracking area too. The policy is not to decide on either.
fn forget_place_left(session: &mut Session, before: &Session) {
    fn differs<T: PartialEq>(new: &Option<T>, old: &Option<T>) -> bool {
        old.is_some() && new != old
    }
    if differs(&session.access_type, &before.access_type)
        || differs(&session.serving_plmn, &before.serving_plmn)
    {
        session.tai = None;
        session.cell = None;
    } else if differs(&session.rat_type, &before.rat_type) {
        session.cell = None;
    }
}
