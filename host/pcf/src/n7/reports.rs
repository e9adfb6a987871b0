//! What the SMF says became of rules (TS 29.512 4.2.3.16, 4.2.4.14 and 4.2.4.15), passed on to
//! the application functions (TS 29.514 4.2.5.3 and 4.2.5.8).

use std::collections::BTreeSet;

use arpeggio_sbi::n7::{RuleReport, RuleReports};
use serde_json::{Value, json};

use crate::{
    Delivery,
    association::{App, Association},
    callbacks::{ToAf, ToSmf, below},
    request::Envelope,
    rules::{Changes, Owner, Snapshot},
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    /// It has its resources.
    Allocated,
    /// The SMF does not have it.
    Lost,
    /// A change to it failed, and the older version stands.
    Unchanged,
    /// The SMF did not say.
    Unknown,
}

impl Association {
    pub(crate) fn update_was_answered(&mut self, sent: &Changes, delivery: Delivery, envelope: &Envelope) {
        let mut before = self.snapshot();
        let all = |added, modified| -> Vec<(u32, Fate)> {
            let added = sent.added.iter().map(|rule| (rule.number, added));
            added.chain(sent.modified.iter().map(|rule| (rule.number, modified))).collect()
        };
        match delivery {
            Delivery::Answered(200..300, body) => {
                // Any other body, such as a `UeCampingRep`, means success.
                let partial: Vec<RuleReports> = serde_json::from_slice(body).unwrap_or_default();
                let reports: Vec<RuleReport> =
                    partial.into_iter().flat_map(|partial| partial.rule_reports).collect();
                self.take_reports(&reports, &mut before, envelope);
            }
            // The SMF has lost the session, and will never delete it.
            Delivery::Answered(404, _) => return self.end(envelope),
            Delivery::Answered(400 | 403, _) => {
                self.settle(&all(Fate::Lost, Fate::Unchanged), &mut before, envelope)
            }
            // The call may well be up, so silence is no cause to end it.
            _ => self.settle(&all(Fate::Unknown, Fate::Unknown), &mut before, envelope),
        }
        // A priority service that is lost no longer raises the default flow.
        self.notify_smf(before, envelope.priority);
    }

    pub(super) fn take_reports(
        &mut self,
        reports: &[RuleReport],
        before: &mut Snapshot,
        envelope: &Envelope,
    ) {
        let mut fates = Vec::new();
        for report in reports {
            let fate = match (report.rule_status.as_str(), &report.failure_code) {
                ("INACTIVE", _) => Fate::Lost,
                ("ACTIVE", Some(_)) => Fate::Unchanged,
                ("ACTIVE", None) => Fate::Allocated,
                _ => continue,
            };
            fates.extend(
                report.pcc_rule_ids.iter().filter_map(|id| Some((self.rule_by_id(id)?.number, fate))),
            );
        }
        self.settle(&fates, before, envelope);
    }

    fn settle(&mut self, fates: &[(u32, Fate)], before: &mut Snapshot, envelope: &Envelope) {
        let mut owners = Vec::new();
        for &(number, fate) in fates {
            let Some(rule) = self.rules.iter_mut().find(|rule| rule.number == number) else { continue };
            owners.push((rule.spec.owner, fate));
            rule.in_doubt |= fate != Fate::Allocated;
            if fate == Fate::Lost {
                self.rules.retain(|rule| rule.number != number);
                before.forget(number);
                // A waiting change would bring the rule back behind our back.
                self.to_smf.retain_waiting(|notice| {
                    let ToSmf::Update(changes) = notice else { return true };
                    changes.modified.retain(|rule| rule.number != number);
                    !changes.is_empty()
                });
            }
        }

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
            let priority = envelope.callback_priority(app.priority);
            if let Some(event) = event(app, components) {
                self.to_af.push(event, priority);
            }
            if !components(Fate::Lost).is_empty()
                && !self.rules.iter().any(|rule| rule.spec.owner.is_app(app.id))
            {
                self.to_af.push(ToAf::terminate(app, "ALL_SDF_DEACTIVATION"), priority);
            }
        }
    }
}

/// An `EventsNotification` about the components that met each fate, if `app` subscribes to any.
fn event(app: &App, components: impl Fn(Fate) -> BTreeSet<u32>) -> Option<ToAf> {
    let flows = |fates: &[Fate]| -> Vec<Value> {
        let numbers: BTreeSet<u32> = fates.iter().flat_map(|&fate| components(fate)).collect();
        numbers.into_iter().map(|number| json!({"medCompN": number})).collect()
    };
    let (allocated, failed) =
        (flows(&[Fate::Allocated]), flows(&[Fate::Lost, Fate::Unknown, Fate::Unchanged]));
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
        let statuses =
            [("INACTIVE", flows(&[Fate::Lost, Fate::Unknown])), ("ACTIVE", flows(&[Fate::Unchanged]))];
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
    Some(ToAf { uri: below(&uri, "notify"), body: Value::from(body).to_string() })
}
