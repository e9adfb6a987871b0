//! Decides by the rule table that `arpeggio build` has put into this component. What no rule matches
//! is left to the built-in policy, whose settings this one takes.
#![cfg(target_arch = "wasm32")]

use arpeggio_policy::*;
use arpeggio_rules::{Action, Facts, Granted, Point, Table};
use emergency::Emergency;

#[derive(serde::Deserialize)]
#[serde(from = "Emergency")]
struct Rules {
    builtin: Emergency,
    table: Table<'static>,
}

impl From<Emergency> for Rules {
    fn from(builtin: Emergency) -> Self {
        Self { builtin, table: Table::from_bytes(runtime::embedded()).unwrap_or_default() }
    }
}

impl Policy for Rules {
    fn describe() -> Option<(String, String, Vec<String>)> {
        Table::from_bytes(runtime::embedded()).map(|table| (table.name, table.version, table.switches))
    }

    fn configure(&mut self, reserved: ReservedLevels) -> Result<(), SettingsError> {
        self.builtin.configure(reserved)
    }

    fn session(&self, session: &Session, context: &Context) -> Answer<Arp> {
        let change = |arp: &mut Arp, granted: &Granted, _: &Facts| change(arp, granted, session, context);
        self.decide(
            Point::Session,
            facts(session, context),
            context,
            self.builtin.session(session, context),
            change,
        )
    }

    fn service(&self, session: &Session, service: &Service, context: &Context) -> Answer<ServiceGrant> {
        let change = |grant: &mut ServiceGrant, granted: &Granted, facts: &Facts| {
            for (media, flow) in service.media.iter().zip(&mut grant.media) {
                if granted.media.iter().all(|test| test.holds(facts, Some(media), &self.table.sets)) {
                    change(&mut flow.arp, granted, session, context);
                    flow.free_of_charge = granted.free_of_charge.unwrap_or(flow.free_of_charge);
                    flow.five_qi = granted.five_qi;
                }
            }
            grant.disclose_identities = granted.identities.unwrap_or(grant.disclose_identities);
        };
        let facts = Facts { service: Some(service), ..facts(session, context) };
        self.decide(Point::Service, facts, context, self.builtin.service(session, service, context), change)
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, context: &Context) -> Answer<Arp> {
        let change = |arp: &mut Arp, granted: &Granted, _: &Facts| change(arp, granted, session, context);
        let facts = Facts { update: Some(request), ..facts(session, context) };
        self.decide(
            Point::UeRequest,
            facts,
            context,
            self.builtin.ue_request(session, request, context),
            change,
        )
    }
}

impl Rules {
    fn decide<G>(
        &self,
        point: Point,
        facts: Facts,
        context: &Context,
        mut answer: Answer<G>,
        change: impl FnOnce(&mut G, &Granted, &Facts),
    ) -> Answer<G> {
        let mut switches = [false; Table::MAX_SWITCHES];
        switches.iter_mut().zip(&self.table.switches).for_each(|(is_on, name)| *is_on = context.is_on(name));
        let facts = Facts { switches: &switches, ..facts };
        let Some(rule) = self.table.rule_for(point, &facts) else { return answer };
        match (&rule.action, &mut answer.verdict) {
            (Action::Grant(granted), Ok(grant)) => change(grant, granted, &facts),
            (Action::Reject { cause, retry_after }, Ok(_)) => {
                // TS 29.512 5.7.3 and TS 29.514 5.7.3
                let mut rejection = match (point, retry_after) {
                    (Point::Session, _) => Rejection::POLICY_CONTEXT_DENIED,
                    (Point::UeRequest, _) => Rejection::ERROR_TRAFFIC_MAPPING_INFO_REJECTED,
                    (Point::Service, Some(seconds)) => Rejection::temporarily(*seconds),
                    (Point::Service, None) => Rejection::REQUESTED_SERVICE_NOT_AUTHORIZED,
                };
                if !cause.is_empty() {
                    rejection.cause = cause.clone();
                }
                rejection.retry_after = *retry_after;
                answer.verdict = Err(rejection);
            }
            (_, Err(_)) => return answer,
        }
        Answer::new(answer.verdict, rule.name.clone())
    }
}

fn facts<'a>(session: &'a Session, context: &'a Context) -> Facts<'a> {
    Facts { session, service: None, update: None, arrival: &context.arrival, switches: &[] }
}

fn change(arp: &mut Arp, granted: &Granted, session: &Session, context: &Context) {
    // TS 23.501 5.16.4.9
    let permitted = |level| if session.emergency { level } else { context.reserved.step_aside(level) };
    arp.level = granted.level.map_or(arp.level, permitted);
    arp.may_preempt = granted.may_preempt.unwrap_or(arp.may_preempt);
    arp.preemptable = granted.preemptable.unwrap_or(arp.preemptable);
}

export_policy!(Rules);
