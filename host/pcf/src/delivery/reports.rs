//! What the SMF says became of rules (TS 29.512 4.2.3.16, 4.2.4.14 and 4.2.4.15), passed on to
//! the application functions (TS 29.514 4.2.5.3 and 4.2.5.8).

use std::collections::BTreeSet;

use arpeggio_sbi::n7::RuleReport;
use serde_json::{Value, json};

use super::Round;
use crate::session::*;

/// The failure codes that a moment later need not hold (TS 29.512 5.6.3.9).
const PASSING: &[&str] = &[
    "RES_ALLO_FAIL",
    "RES_LIM",
    "MAX_NR_QoS_FLOW",
    "NO_QOS_FLOW_BOUND",
    "UE_STA_SUSP",
    "UE_TEMPORARILY_UNAVAILABLE",
    "AN_GW_FAILED",
];
/// Before a rule that lacked resources is tried again, in milliseconds. Each try costs the RAN work.
const RESOURCES_PAUSE: u64 = 1_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    /// It has its resources.
    Allocated,
    /// The SMF does not have it.
    Lost,
    /// A change to it failed, and the older version stands.
    Unchanged,
}

impl Association {
    /// The SMF has carried out `sent`, but for what it reports. It may report on other rules too.
    pub(crate) fn take_reports(
        &mut self,
        sent: &Changes,
        reports: &[RuleReport],
        envelope: &Envelope,
        round: &Round,
    ) {
        let (mut done, mut fates, mut failures) = (sent.clone(), Vec::new(), Vec::new());
        for report in reports {
            let is = |status: &str| report.rule_status.eq_ignore_ascii_case(status);
            let code = report.failure_code.as_deref().filter(|code| !code.is_empty());
            let is_passing = code.is_some_and(|code| PASSING.iter().any(|it| it.eq_ignore_ascii_case(code)));
            for number in report.pcc_rule_ids.iter().filter_map(|id| self.rule_number(id)) {
                if is("INACTIVE") {
                    failures.push((number, Fate::Lost, is_passing));
                } else if is("ACTIVE") && code.is_some() {
                    failures.push((number, Fate::Unchanged, is_passing));
                } else if is("ACTIVE") {
                    fates.extend(self.rule(number).map(|rule| (rule.spec.owner, Fate::Allocated)));
                }
            }
        }
        failures.sort_by_key(|&(number, ..)| number);
        failures.dedup_by_key(|&mut (number, ..)| number);
        for rules in [&mut done.added, &mut done.modified] {
            rules.retain(|rule| failures.iter().all(|&(number, ..)| number != rule.number));
        }
        self.outbox.smf.confirm(&done, round);

        for (number, fate, is_passing) in failures {
            let version = sent.provided().find(|rule| rule.number == number);
            let Some(pending) = self.outbox.smf.pending.as_deref_mut() else { return };
            match (fate, version, pending.find_mut(number)) {
                (Fate::Lost, _, Some(held)) => held.state = State::Lost,
                (Fate::Lost, Some(version), None) => pending.hold(version, State::Lost, round.capacity()),
                _ => {}
            }
            let vital =
                self.rule(number).filter(|rule| rule.spec.is_vital && is_passing).map(|it| it.spec.owner);
            fates.extend(match vital {
                Some(owner) => self.insist(number, round).map(|fate| (owner, fate)),
                None => self.relent(number, version),
            });
        }
        self.tell_apps(&fates, envelope);
    }

    /// The SMF will not carry out anything of `sent`.
    pub(super) fn take_refusal(
        &mut self,
        sent: &Changes,
        reports: &[RuleReport],
        envelope: &Envelope,
        round: &Round,
    ) {
        // That settles whether an earlier try got through.
        let inactive = reports.iter().filter(|report| report.rule_status.eq_ignore_ascii_case("INACTIVE"));
        let absent: Vec<u32> =
            inactive.flat_map(|it| &it.pcc_rule_ids).filter_map(|id| self.rule_number(id)).collect();
        if let Some(pending) = &mut self.outbox.smf.pending {
            pending.held.retain(|held| held.state != State::Maybe || !absent.contains(&held.rule.number));
        }
        // A removal cannot fail (TS 29.512 4.2.3.16), and a session rule has no other version to
        // fall back on. One that came with rules gets a try of its own.
        let default_flow = sent.default_flow.filter(|_| sent.provided().next().is_none());
        let settled = Changes { default_flow, added: Vec::new(), modified: Vec::new(), ..sent.clone() };
        self.outbox.smf.confirm(&settled, round);
        let fates: Vec<_> = sent.provided().filter_map(|rule| self.relent(rule.number, Some(rule))).collect();
        self.tell_apps(&fates, envelope);
    }

    /// Has a rule tried again. Returns its fate, unless that is no news.
    fn insist(&mut self, number: u32, round: &Round) -> Option<Fate> {
        let fate = if self.standing_version(number).is_some() { Fate::Unchanged } else { Fate::Lost };
        let pending = self.outbox.smf.pending.as_deref_mut()?;
        if let Some(held) = pending.find_mut(number).filter(|held| held.state == State::Confirmed) {
            held.state = State::MaybeChanged;
        }
        pending.defer_rule(number, round.now.saturating_add(RESOURCES_PAUSE)).then_some(fate)
    }

    /// Stops wanting what the SMF would not do. `refused` is the version that it was sent, unless
    /// it had accepted that and failed later.
    fn relent(&mut self, number: u32, refused: Option<&Rule>) -> Option<(Owner, Fate)> {
        let wanted = self.wanted().rules.into_iter().find(|rule| rule.number == number)?;
        let owner = wanted.spec.owner;
        let Some(standing) = self.standing_version(number).cloned() else {
            self.rules.retain(|rule| rule.number != number);
            return Some((owner, Fate::Lost));
        };
        let is_late = refused.is_none() && standing.number == number;
        if refused.is_some_and(|refused| *refused != wanted) || is_late && standing != wanted {
            // A newer version is waiting for its own try.
            return Some((owner, Fate::Unchanged));
        }
        let is_raised = self.rules.iter().any(|rule| rule.spec.raises_default_flow);
        let rule = self.rules.iter_mut().find(|rule| rule.number == number)?;
        // A signalling rule is held as it was raised, and kept as it was granted.
        let granted =
            Some(rule.spec.arp).filter(|_| is_raised && standing.spec.five_qi == IMS_SIGNALLING_5QI);
        *rule = Rule { in_doubt: is_late, ..standing };
        rule.spec.arp = granted.unwrap_or(rule.spec.arp);
        let number = rule.number;
        let settled = self.wanted().rules.into_iter().find(|rule| rule.number == number)?;
        let held = self.outbox.smf.pending.as_mut()?.find_mut(number)?;
        // After a try without an answer it may have yet another version, and is sent this one.
        held.state = if refused == Some(&settled) { State::Confirmed } else { held.state };
        held.rule = settled;
        Some((owner, Fate::Unchanged))
    }

    /// What the SMF has in place of a rule that failed: an older version, or its predecessor.
    fn standing_version(&self, number: u32) -> Option<&Rule> {
        let owner = self.rule(number)?.spec.owner;
        let held = self.outbox.smf.pending.as_ref()?.held.iter().filter(|held| held.rule.spec.owner == owner);
        // An emergency's voice that may be there is not to be taken away on a guess.
        let active = held.filter(|held| {
            held.state != State::Lost && (held.state != State::Maybe || held.rule.spec.is_vital)
        });
        active.max_by_key(|held| (held.state != State::Maybe, held.rule.number)).map(|held| &held.rule)
    }

    fn tell_apps(&mut self, owners: &[(Owner, Fate)], envelope: &Envelope) {
        for app in &self.apps {
            let components = |fate: Fate| -> BTreeSet<u32> {
                let of_app = |&(owner, found): &(Owner, Fate)| match owner {
                    Owner::Media { app: id, component, .. } if id == app.id && found == fate => {
                        Some(component)
                    }
                    _ => None,
                };
                owners.iter().filter_map(of_app).collect()
            };
            if let Some((uri, body)) = event(app, components) {
                self.outbox.af.push(Notice::new(app, uri, body, envelope));
            }
            if !components(Fate::Lost).is_empty()
                && !self.rules.iter().any(|rule| rule.spec.owner.is_app(app.id))
            {
                self.outbox.af.terminate(app, "ALL_SDF_DEACTIVATION", envelope);
            }
        }
    }
}

/// The URI and body of an `EventsNotification` about the components that met each fate, if `app`
/// subscribes to any.
fn event(app: &App, components: impl Fn(Fate) -> BTreeSet<u32>) -> Option<(String, String)> {
    let flows = |fates: &[Fate]| -> Vec<Value> {
        let numbers: BTreeSet<u32> = fates.iter().flat_map(|&fate| components(fate)).collect();
        numbers.into_iter().map(|number| json!({"medCompN": number})).collect()
    };
    let (allocated, failed) = (flows(&[Fate::Allocated]), flows(&[Fate::Lost, Fate::Unchanged]));
    if allocated.is_empty() && failed.is_empty() {
        return None;
    }

    let request = app.read();
    let (mut events, mut body) = (Vec::new(), serde_json::Map::new());
    if !allocated.is_empty() && request.subscribes_to("SUCCESSFUL_RESOURCES_ALLOCATION") {
        events.push(json!({"event": "SUCCESSFUL_RESOURCES_ALLOCATION", "flows": allocated}));
    }
    if !failed.is_empty() && request.subscribes_to("FAILED_RESOURCES_ALLOCATION") {
        events.push(json!({"event": "FAILED_RESOURCES_ALLOCATION", "flows": failed}));
        let statuses = [("INACTIVE", flows(&[Fate::Lost])), ("ACTIVE", flows(&[Fate::Unchanged]))];
        let reports = statuses.into_iter().filter(|(_, flows)| !flows.is_empty());
        let reports = reports.map(|(status, flows)| json!({"mcResourcStatus": status, "flows": flows}));
        body.insert("failedResourcAllocReports".into(), reports.collect());
    }
    if events.is_empty() {
        return None;
    }
    body.insert("evSubsUri".into(), below(&app.uri, "events-subscription").into());
    body.insert("evNotifs".into(), events.into());
    // Kamailio gives its subscription no address of its own.
    let uri = request.ev_subsc.and_then(|subscription| subscription.notif_uri).or(request.notif_uri)?;
    Some((below(&uri, "notify"), Value::from(body).to_string()))
}
