//! What the SMF says became of rules (TS 29.512 4.2.3.16, 4.2.4.14 and 4.2.4.15), passed on to
//! the application functions (TS 29.514 4.2.5.3 and 4.2.5.8).

use arpeggio_sbi::n7::RuleReport;
use serde_json::{Value, json};

use super::Round;
use crate::session::*;

/// The values of `FailureCode` that a moment later need not hold (TS 29.512 5.6.3.9).
const PASSING: &[&str] = &[
    "RES_ALLO_FAIL",
    "RES_LIM",
    "MAX_NR_QoS_FLOW",
    "NO_QOS_FLOW_BOUND",
    "UE_STA_SUSP",
    "UE_TEMPORARILY_UNAVAILABLE",
    // The schema has it without its last letter, and the text has it whole.
    "AN_GW_FAILE",
    "AN_GW_FAILED",
];
/// Before a rule that lacked resources is tried again, in milliseconds. Each try costs the RAN work.
const RESOURCES_PAUSE: u64 = 1_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum RuleStatus {
    /// It has its resources.
    Allocated,
    /// The SMF does not have it.
    Lost,
    /// It is lost, and its application function was told so while it was being tried again.
    GivenUp,
    /// A change to it failed, and the older version stands.
    Unchanged,
    /// Its call has moved to the circuit-switched domain.
    HandedOver,
}

fn has_code(report: &RuleReport, codes: &[&str]) -> bool {
    report.failure_code.as_ref().is_some_and(|code| codes.iter().any(|it| it.eq_ignore_ascii_case(code)))
}

fn is_inactive(report: &RuleReport) -> bool {
    report.rule_status.eq_ignore_ascii_case("INACTIVE")
}

/// Whether a call has moved to the circuit-switched domain, so that its rules are of no use any more.
pub(super) fn is_handed_over(reports: &[RuleReport]) -> bool {
    reports.iter().any(|report| has_code(report, &["PS_TO_CS_HAN"]))
}

impl Association {
    /// The SMF has carried out `sent`, but for what it reports. It may report on other rules too.
    pub(crate) fn take_reports(
        &mut self,
        sent: &Changes,
        (reports, mut news): (&[RuleReport], News),
        request_context: &RequestContext,
        round: &Round,
    ) {
        self.note_details(reports, &mut news);
        // TS 29.512 B.3.4.6: such a report names its rules as active too.
        let tells_success = !news.has_trigger("EPS_FALLBACK") || news.has_trigger("SUCC_RES_ALLO");
        let (mut done, mut statuses, mut failures) = (sent.clone(), Vec::new(), Vec::new());
        for report in reports {
            let is = |status: &str| report.rule_status.eq_ignore_ascii_case(status);
            let code = report.failure_code.as_deref().filter(|code| !code.is_empty());
            let is_passing = has_code(report, PASSING);
            for number in report.pcc_rule_ids.iter().filter_map(|id| self.rule_number(id)) {
                if has_code(report, &["PS_TO_CS_HAN"]) {
                    statuses.extend(self.rule(number).map(|rule| (rule.spec.owner, RuleStatus::HandedOver)));
                }
                if is("INACTIVE") {
                    failures.push((number, RuleStatus::Lost, is_passing));
                } else if is("ACTIVE") && code.is_some() {
                    failures.push((number, RuleStatus::Unchanged, is_passing));
                } else if is("ACTIVE") && tells_success {
                    statuses.extend(self.rule(number).map(|rule| (rule.spec.owner, RuleStatus::Allocated)));
                }
            }
        }
        failures.sort_by_key(|&(number, ..)| number);
        failures.dedup_by_key(|&mut (number, ..)| number);
        for rules in [&mut done.added, &mut done.modified] {
            rules.retain(|rule| failures.iter().all(|&(number, ..)| number != rule.number));
        }
        self.outbox.smf.confirm(&done, round);

        for (number, status, is_passing) in failures {
            let version = sent.provided().find(|rule| rule.number == number);
            let Some(pending) = self.outbox.smf.pending.as_deref_mut() else { return };
            match (status, version, pending.find_mut(number)) {
                (RuleStatus::Lost, _, Some(held)) => held.state = State::Lost,
                (RuleStatus::Lost, Some(version), None) => {
                    pending.hold(version, State::Lost, round.capacity())
                }
                _ => {}
            }
            if is_passing && self.rule(number).is_some_and(|rule| self.is_essential(&rule.spec)) {
                self.insist(number, round);
                statuses.extend(self.first_failure(number));
            } else {
                statuses.extend(self.relent(number, version));
            }
        }
        self.tell_apps(&statuses, news, request_context);
    }

    /// What the SMF says of rules, besides whether it has them.
    fn note_details(&self, reports: &[RuleReport], news: &mut News) {
        let owner = |id: &str| {
            let number = self.rule_number(id)?;
            let of_released = |app: &App| {
                let &(_, component) = app.released.iter().find(|(released, _)| *released == number)?;
                Some(Owner::Media { app: app.id, component, side_gate: None })
            };
            self.rule(number).map(|rule| rule.spec.owner).or_else(|| self.apps.iter().find_map(of_released))
        };
        let has_fallen_back = news.has_trigger("EPS_FALLBACK");
        for report in reports {
            for owner in report.pcc_rule_ids.iter().filter_map(|id| owner(id)) {
                for cause in items(report.ran_nas_rel_causes.as_ref()).filter(|cause| cause.is_object()) {
                    news.note(Event::Release, Some(owner), Some(("ranNasRelCauses", cause.clone())));
                }
                if has_fallen_back {
                    news.note(Event::EpsFallback, Some(owner), None);
                }
            }
        }
        if has_fallen_back && reports.is_empty() {
            news.note(Event::EpsFallback, None, None);
        }

        let Some(said) = news.said else { return };
        let owners = |of: &'_ Value| {
            Vec::from_iter(items(of.get("refPccRuleIds")).filter_map(|id| owner(id.as_str()?)))
        };
        for report in items(said.get("qncReports")) {
            let Some(kind) = report.get("notifType").filter(|kind| kind.is_string()) else { continue };
            for owner in owners(report) {
                news.note(Event::QosNotice, Some(owner), Some(("qncReports", json!({"notifType": kind}))));
            }
        }
        for (id, entry) in items(said.get("accNetChIds")).filter_map(|id| Some((id, charging_id(id)?))) {
            let owners =
                if is_of_session(id) { vec![None] } else { owners(id).into_iter().map(Some).collect() };
            owners.into_iter().for_each(|owner| news.note(Event::Charging, owner, Some(entry.clone())));
        }
    }

    /// The numbers of the rules in those of the `reports` that are `picked`.
    fn rules_in(&self, reports: &[RuleReport], is_picked: impl Fn(&RuleReport) -> bool) -> Vec<u32> {
        let ids = reports.iter().filter(|report| is_picked(report)).flat_map(|report| &report.pcc_rule_ids);
        ids.filter_map(|id| self.rule_number(id)).collect()
    }

    /// Whether a rule that an emergency call needs has failed for a reason that may pass.
    pub(super) fn may_yet_get_essential_rule(&self, reports: &[RuleReport]) -> bool {
        let failed = self.rules_in(reports, |report| has_code(report, PASSING));
        failed.into_iter().filter_map(|number| self.rule(number)).any(|rule| self.is_essential(&rule.spec))
    }

    /// Notes the rules that a refusal reports as inactive. That also settles whether an earlier try
    /// got through.
    fn note_inactive(&mut self, reports: &[RuleReport]) {
        let inactive = self.rules_in(reports, is_inactive);
        let Some(pending) = &mut self.outbox.smf.pending else { return };
        pending.held.retain(|held| held.state != State::Maybe || !inactive.contains(&held.rule.number));
        for held in pending.held.iter_mut().filter(|held| inactive.contains(&held.rule.number)) {
            held.state = State::Lost;
        }
    }

    /// The SMF has carried out nothing of `sent`, which is tried again in `pause_ms`. When all its rules
    /// fail, the reports come in such an answer (TS 29.512 4.2.3.2), and a lone rule is all.
    pub(super) fn take_postponement(
        &mut self,
        sent: &Changes,
        reports: &[RuleReport],
        pause_ms: u64,
        request_context: &RequestContext,
        round: &Round,
    ) {
        let pause_ms = if reports.is_empty() { pause_ms } else { pause_ms.max(RESOURCES_PAUSE) };
        self.outbox.smf.edit(|pending| pending.defer(sent, round.now.saturating_add(pause_ms)));
        self.note_inactive(reports);
        let mut news = News::default();
        self.note_details(reports, &mut news);
        let failed = self.rules_in(reports, |report| is_inactive(report) || report.failure_code.is_some());
        let statuses: Vec<_> = failed.into_iter().filter_map(|number| self.first_failure(number)).collect();
        self.tell_apps(&statuses, news, request_context);
    }

    /// The SMF will not carry out anything of `sent`.
    pub(super) fn take_refusal(
        &mut self,
        sent: &Changes,
        reports: &[RuleReport],
        request_context: &RequestContext,
        round: &Round,
    ) {
        self.note_inactive(reports);
        // A removal cannot fail (TS 29.512 4.2.3.16), and a session rule has no other version to
        // fall back on. One that came with rules gets a try of its own.
        let is_alone = sent.provided().next().is_none();
        let (default_flow, armed) = (sent.default_flow.filter(|_| is_alone), sent.armed.filter(|_| is_alone));
        let settled =
            Changes { default_flow, armed, added: Vec::new(), modified: Vec::new(), ..sent.clone() };
        self.outbox.smf.confirm(&settled, round);

        let mut news = News::default();
        self.note_details(reports, &mut news);
        if default_flow.is_some() {
            news.note(Event::DefaultFlowNotUpdated, None, None);
        }
        let handed_over = self.rules_in(reports, |report| has_code(report, &["PS_TO_CS_HAN"]));
        let handed_over = handed_over.into_iter().filter_map(|number| self.rule(number));
        let mut statuses: Vec<_> =
            handed_over.map(|rule| (rule.spec.owner, RuleStatus::HandedOver)).collect();
        for rule in sent.provided() {
            let is_news = self.outbox.smf.pending.as_mut().is_none_or(|it| it.note_reported(rule.number));
            match self.relent(rule.number, Some(rule)) {
                Some(status) if is_news => statuses.push(status),
                Some((owner, RuleStatus::Lost)) => statuses.push((owner, RuleStatus::GivenUp)),
                _ => {}
            }
        }
        self.tell_apps(&statuses, news, request_context);
    }

    /// Has a rule tried again that has failed within a notification that the SMF has accepted.
    fn insist(&mut self, number: u32, round: &Round) {
        let Some(pending) = self.outbox.smf.pending.as_deref_mut() else { return };
        if let Some(held) = pending.find_mut(number).filter(|held| held.state == State::Confirmed) {
            held.state = State::MaybeChanged;
        }
        pending.defer_rule(number, round.now.saturating_add(RESOURCES_PAUSE));
    }

    /// What has become of a rule that is being tried again, unless its application function knows.
    fn first_failure(&mut self, number: u32) -> Option<(Owner, RuleStatus)> {
        let owner = self.rule(number)?.spec.owner;
        let status =
            if self.standing_version(number).is_some() { RuleStatus::Unchanged } else { RuleStatus::Lost };
        self.outbox.smf.pending.as_mut()?.note_reported(number).then_some((owner, status))
    }

    /// Stops wanting what the SMF would not do. `refused` is the version that it was sent, unless
    /// it had accepted that and failed later.
    fn relent(&mut self, number: u32, refused: Option<&Rule>) -> Option<(Owner, RuleStatus)> {
        let wanted = self.wanted().rules.into_iter().find(|rule| rule.number == number)?;
        let owner = wanted.spec.owner;
        let Some(standing) = self.standing_version(number).cloned() else {
            self.rules.retain(|rule| rule.number != number);
            return Some((owner, RuleStatus::Lost));
        };
        let is_late = refused.is_none() && standing.number == number;
        if refused.is_some_and(|refused| *refused != wanted) || is_late && standing != wanted {
            // A newer version is waiting for its own try.
            return Some((owner, RuleStatus::Unchanged));
        }
        let is_raised = self.rules.iter().any(|rule| rule.spec.raises_default_flow)
            || self.apps.iter().any(|app| app.raise.is_some());
        let rule = self.rules.iter_mut().find(|rule| rule.number == number)?;
        // A signalling rule is held as it was raised, and kept as it was granted.
        let is_raised = is_raised && is_signalling(standing.spec.five_qi);
        let granted = is_raised.then_some(rule.spec.arp);
        *rule = Rule { in_doubt: is_late, ..standing };
        rule.spec.arp = granted.unwrap_or(rule.spec.arp);
        // The SMF may have refused to have it follow the default flow. The next patch tries again.
        rule.spec.follows_default_flow = false;
        let number = rule.number;
        let settled = self.wanted().rules.into_iter().find(|rule| rule.number == number)?;
        let held = self.outbox.smf.pending.as_mut()?.find_mut(number)?;
        // After a try without an answer it may have yet another version, and is sent this one.
        held.state = if refused == Some(&settled) { State::Confirmed } else { held.state };
        held.rule = settled;
        Some((owner, RuleStatus::Unchanged))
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

    /// A request for the location fails with the rule that it names. It is then made with a rule of
    /// its own, and if the SMF will not have that either, nobody waits any longer.
    fn mind_failed_location_request(&mut self, owner: Owner, news: &mut News) {
        if owner == Owner::LocationRequest {
            news.unsupported = Some(Unsupported::Anything);
        } else if let Some(app) = owner.app().and_then(|id| self.app_mut(id))
            && app.location_request.is_some()
        {
            app.location_request = Some(LocationRequest::Alone);
        }
    }

    fn tell_apps(
        &mut self,
        statuses: &[(Owner, RuleStatus)],
        mut news: News,
        request_context: &RequestContext,
    ) {
        let failure = |status| Some(("failedResourcAllocReports", json!({"mcResourcStatus": status})));
        for &(owner, status) in statuses {
            match status {
                RuleStatus::Allocated => news.note(Event::Allocated, Some(owner), None),
                RuleStatus::Lost => news.note(Event::NotAllocated, Some(owner), failure("INACTIVE")),
                RuleStatus::Unchanged => news.note(Event::NotAllocated, Some(owner), failure("ACTIVE")),
                RuleStatus::GivenUp | RuleStatus::HandedOver => {}
            }
            if matches!(status, RuleStatus::Lost | RuleStatus::GivenUp | RuleStatus::Unchanged) {
                self.mind_failed_location_request(owner, &mut news);
            }
        }
        self.pass_on(&news, request_context);
        // TS 29.514 4.2.5.3
        for app in &self.apps {
            let met = |status| statuses.iter().any(|&(owner, found)| owner.is_app(app.id) && found == status);
            if met(RuleStatus::HandedOver) {
                self.outbox.af.terminate(app, "PS_TO_CS_HO", request_context);
            } else if (met(RuleStatus::Lost) || met(RuleStatus::GivenUp)) && !self.has_rules_of(app.id) {
                self.outbox.af.terminate(app, "ALL_SDF_DEACTIVATION", request_context);
            }
        }
    }
}

/// Those of an array. A sloppy peer may send one bare.
fn items(list: Option<&Value>) -> impl Iterator<Item = &Value> {
    list.into_iter().flat_map(|list| list.as_array().map_or(std::slice::from_ref(list), Vec::as_slice))
}
