//! Npcf_SMPolicyControl_Update (TS 29.512 4.2.4).

use arpeggio_engine::{BodyError, DecidedBy, Flaw};
use arpeggio_sbi::n7::SmPolicyUpdateContextData;
use serde_json::{Map, Value};

use crate::{
    Decide, Pcf, ProblemDetails, Reply,
    association::{Addresses, Association},
    callbacks::{ToAf, ToSmf},
    request::{Envelope, read_tree},
    rules::Changes,
};

/// The members of an update that replace those of the create.
const CONTEXT: &[&str] = &[
    "accessType",
    "ratType",
    "servingNetwork",
    "userLocationInfo",
    "ueTimeZone",
    "subsDefQos",
    "subsSessAmbr",
    "ipv4Address",
    "ipv6AddressPrefix",
    "ipDomain",
];

#[derive(Debug)]
pub(crate) struct Update {
    data: SmPolicyUpdateContextData,
    context: Map<String, Value>,
}

impl Update {
    pub(crate) fn read(body: &[u8], ignored: &mut Vec<Flaw>) -> Result<Self, BodyError> {
        let (data, tree) = read_tree(body, ignored)?;
        let stated =
            |&name: &&str| Some((name.into(), tree.get(name).filter(|value| !value.is_null())?.clone()));
        Ok(Self { data, context: CONTEXT.iter().filter_map(stated).collect() })
    }

    fn addresses(&self, mut addresses: Addresses) -> Addresses {
        let data = &self.data;
        addresses.ipv4.take_if(|address| Some(*address) == data.rel_ipv4_address);
        addresses.ipv6.take_if(|prefix| {
            data.rel_ipv6_address_prefix.is_some_and(|gone| gone.0.contains(&prefix.addr()))
        });
        Addresses {
            ipv4: data.ipv4_address.or(addresses.ipv4),
            ipv6: data.ipv6_address_prefix.map(|prefix| prefix.0).or(addresses.ipv6),
            domain: data.ip_domain.as_deref().map(Into::into).or(addresses.domain),
        }
    }
}

impl<D: Decide> Pcf<D> {
    pub(crate) fn update_sm_policy(
        &self,
        association: &mut Association,
        update: Update,
        envelope: &Envelope,
    ) -> Result<Reply, ProblemDetails> {
        let mut session = association.session.clone();
        self.network.update(&mut session, &update.data);

        // First, since a rejection carries no other change (TS 29.512 4.2.4.17), and before the
        // request is checked: on an emergency session it is a 403 whatever it holds (4.2.3.9.1).
        let mut ue_rule = None;
        if let Some(request) = update.data.ue_request() {
            let decision =
                self.decider.ue_request(&session, &request, envelope.arrival.with_established(false));
            let wanted = update.data.ue_init_res_req.clone().unwrap_or_default();
            ue_rule = Some(match decision.verdict {
                Ok(arp) => association.ue_rule(&wanted, arp, &self.config.rules)?,
                Err(rejection) => return Ok(Reply::rejected(rejection, &decision.reason)),
            });
        }

        let mut before = association.snapshot();
        association.take_reports(
            update.data.rule_reports.as_deref().unwrap_or_default(),
            &mut before,
            envelope,
        );
        if let Some((owner, spec)) = ue_rule {
            association.provision(|other| other == owner, Vec::from_iter(spec));
        }
        if session != association.session {
            let decision = self.decider.session(&session, envelope.arrival);
            // A session that is up is not worth less for a fault, and not ended for a move.
            if let (Ok(arp), DecidedBy::Policy | DecidedBy::Guard(_)) =
                (decision.verdict, decision.decided_by)
            {
                association.granted = arp;
            }
            association.session = session;
        }
        association.ambr = update.data.subs_sess_ambr.unwrap_or(association.ambr);
        association.rebind(update.addresses(association.addresses.clone()), envelope);
        association.confine(&self.config.destinations);
        association.update_context(update.context);

        let changes = association.changes_since(before);
        if !association.to_smf.is_empty() && changes.default_flow.is_some() {
            // An older session rule may still be on its way, and must not have the last word.
            let again = Changes { default_flow: changes.default_flow, ..Changes::default() };
            association.to_smf.push(ToSmf::Update(again), envelope.callback_priority(association.priority));
        }
        // free5GC takes nothing but a 200 with a body.
        let mut reply = Reply::json(200, &association.write(&changes, &self.config.rules));
        reply.told = Some((association.id, changes).into());
        Ok(reply)
    }
}

impl Association {
    /// A service whose address the UE has lost can carry nothing more.
    fn rebind(&mut self, addresses: Addresses, envelope: &Envelope) {
        let old = std::mem::replace(&mut self.addresses, addresses);
        for app in
            self.apps.iter().filter(|app| old.contain(app.address) && !self.addresses.contain(app.address))
        {
            self.rules.retain(|rule| !rule.spec.owner.is_app(app.id));
            self.to_af
                .push(ToAf::terminate(app, "ALL_SDF_DEACTIVATION"), envelope.callback_priority(app.priority));
        }
    }

    fn update_context(&mut self, members: Map<String, Value>) {
        if let Ok(mut context) = serde_json::from_str::<Map<String, Value>>(&self.context) {
            context.extend(members);
            context.retain(|name, _| match name.as_str() {
                "ipv4Address" => self.addresses.ipv4.is_some(),
                "ipv6AddressPrefix" => self.addresses.ipv6.is_some(),
                _ => true,
            });
            self.context = Value::from(context).to_string().into();
        }
    }
}
