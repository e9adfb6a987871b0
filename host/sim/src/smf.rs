//! What an SMF does with the rules of one PDU session (TS 29.512 4.2.3.9).

use std::collections::BTreeMap;

use arpeggio_engine::model::Arp;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::json;

use crate::cell::{Bearer, Cell};

/// Conversational and push-to-talk voice.
pub(crate) const VOICE: [u8; 3] = [1, 65, 66];
const IMS_SIGNALLING: u8 = 5;

/// An SMF's view of a PDU session.
#[derive(Default)]
pub(crate) struct Session {
    /// Its number in the cell.
    number: u64,
    emergency: bool,
    default_flow: Option<Qos>,
    rules: Vec<Rule>,
    last_bearer: u32,
    /// Counts starts and cancellations, so that a timer that was cancelled can be told by its number.
    timer: u32,
    timer_runs: bool,
}

struct Rule {
    id: String,
    qos: Qos,
    bearer: Bearer,
    /// In voice flows. 0 for a rule without a guaranteed rate.
    size: u64,
}

/// What rules are bound to QoS flows by (TS 29.513 6.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub(crate) struct Qos {
    #[serde(rename = "5qi")]
    pub(crate) five_qi: u8,
    pub(crate) arp: Arp,
}

/// What an SMF needs of an `SmPolicyDecision`. Our PCF gives a rule and its QoS data one id.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Decision {
    sess_rules: BTreeMap<String, SessionRule>,
    qos_decs: BTreeMap<String, Option<QosData>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SessionRule {
    auth_def_qos: Qos,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct QosData {
    #[serde(rename = "5qi")]
    five_qi: u8,
    arp: Arp,
    gbr_ul: Option<IgnoredAny>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Event {
    FlowEstablished(Qos),
    FlowModified(Qos),
    FlowTerminated(Qos),
    /// The cell has no room for this rule.
    RuleFailed(String, Qos),
    /// The cell took this bearer from its session, which must be told with [`Session::lose`].
    Preempted(Bearer),
    /// With the number to give [`Session::has_expired`].
    TimerStarted(u32),
    TimerCancelled,
}

impl Decision {
    pub(crate) fn default_flow(&self) -> Option<Qos> {
        self.sess_rules.values().next().map(|rule| rule.auth_def_qos)
    }
}

impl Session {
    pub(crate) fn new(number: u64, emergency: bool) -> Self {
        Self { number, emergency, ..Self::default() }
    }

    /// Carries out a decision. `video_size` is what a guaranteed-rate rule other than voice takes.
    pub(crate) fn apply(&mut self, decision: Decision, cell: &mut Cell, video_size: u64) -> Vec<Event> {
        let mut events = Vec::new();
        self.default_flow = decision.default_flow().or(self.default_flow);
        // Voice first, so that a call's own video does not take its room.
        let mut changes: Vec<_> = decision.qos_decs.into_iter().collect();
        changes.sort_by_key(|(_, data)| {
            data.as_ref().map(|data| (!VOICE.contains(&data.five_qi), data.five_qi))
        });
        for (id, data) in changes {
            // A rule whose ARP changes moves to another flow, so it is removed first too.
            if let Some(index) = self.rules.iter().position(|rule| rule.id == id) {
                events.push(self.remove(index, cell).1);
            }
            let Some(QosData { five_qi, arp, gbr_ul }) = data else { continue };
            let size = gbr_ul.map_or(0, |_| if VOICE.contains(&five_qi) { 1 } else { video_size });
            self.last_bearer += 1;
            self.install(
                Rule { id, qos: Qos { five_qi, arp }, bearer: (self.number, self.last_bearer), size },
                cell,
                &mut events,
            );
        }
        events.extend(self.mind_timer());
        events
    }

    /// For a bearer that was pre-empted. Returns its rule's id and QoS, and what follows.
    pub(crate) fn lose(&mut self, bearer: Bearer, cell: &mut Cell) -> Option<(String, Qos, Vec<Event>)> {
        let (rule, event) = self.remove(self.rules.iter().position(|rule| rule.bearer == bearer)?, cell);
        Some((rule.id, rule.qos, [event].into_iter().chain(self.mind_timer()).collect()))
    }

    /// 4.2.3.9.2: on expiry the SMF terminates the session.
    pub(crate) fn has_expired(&self, timer: u32) -> bool {
        self.timer_runs && self.timer == timer
    }

    pub(crate) fn has_voice(&self) -> bool {
        self.rules.iter().any(|rule| VOICE.contains(&rule.qos.five_qi))
    }

    /// What it holds in the cell, in voice flows.
    pub(crate) fn size(&self) -> u64 {
        self.rules.iter().map(|rule| rule.size).sum()
    }

    pub(crate) fn release(&mut self, cell: &mut Cell) {
        self.rules.drain(..).for_each(|rule| cell.release(rule.bearer));
    }

    fn install(&mut self, rule: Rule, cell: &mut Cell, events: &mut Vec<Event>) {
        if rule.size > 0 {
            let Some(victims) = cell.admit(rule.bearer, rule.size, rule.qos.arp) else {
                // 4.2.3.9.1: PCC rule error handling.
                return events.push(Event::RuleFailed(rule.id, rule.qos));
            };
            events.extend(victims.into_iter().map(Event::Preempted));
        }
        // 4.2.3.9.1: a new QoS flow, unless one has this 5QI and ARP.
        events.push(if self.has_flow(rule.qos) {
            Event::FlowModified(rule.qos)
        } else {
            Event::FlowEstablished(rule.qos)
        });
        self.rules.push(rule);
    }

    /// 4.2.3.9.2: a flow is terminated with its last rule, and modified before that.
    fn remove(&mut self, index: usize, cell: &mut Cell) -> (Rule, Event) {
        let rule = self.rules.remove(index);
        cell.release(rule.bearer);
        let event = if self.has_flow(rule.qos) {
            Event::FlowModified(rule.qos)
        } else {
            Event::FlowTerminated(rule.qos)
        };
        (rule, event)
    }

    fn has_flow(&self, qos: Qos) -> bool {
        self.default_flow == Some(qos) || self.rules.iter().any(|rule| rule.qos == qos)
    }

    /// 4.2.3.9.2: the timer runs while only the default and the signalling 5QI are left, and
    /// 4.2.3.9.1: a dedicated flow cancels it. The text does not say what becomes of a session that
    /// never had a call; here its timer runs from the start.
    fn mind_timer(&mut self) -> Option<Event> {
        let is_basic = |five_qi| {
            five_qi == IMS_SIGNALLING || self.default_flow.is_some_and(|flow| flow.five_qi == five_qi)
        };
        let should_run = self.emergency && self.rules.iter().all(|rule| is_basic(rule.qos.five_qi));
        if std::mem::replace(&mut self.timer_runs, should_run) == should_run {
            return None;
        }
        self.timer += 1;
        Some(if should_run { Event::TimerStarted(self.timer) } else { Event::TimerCancelled })
    }
}

/// A `PartialSuccessReport`, which serves as an update's body too.
pub(crate) fn failure_report(rule_ids: &[String]) -> serde_json::Value {
    let report = json!({"pccRuleIds": rule_ids, "ruleStatus": "INACTIVE", "failureCode": "RES_ALLO_FAIL"});
    json!({"failureCause": "PCC_QOS_FLOW_EVENT", "ruleReports": [report]})
}

/// The update by which it forwards a UE's own request for a flow (TS 29.512 4.2.4.17).
pub(crate) const UE_REQUEST: &str = r#"{"repPolicyCtrlReqTriggers": ["RES_MO_RE"], "ueInitResReq": {"ruleOp": "CREATE_PCC_RULE",
    "packFiltInfo": [{"packFiltCont": "permit out 17 from any 9 to any"}], "reqQos": {"5qi": 9}}}"#;

#[cfg(test)]
mod tests {
    use arpeggio_engine::model::Level;

    use super::{Event::*, *};

    const ARP: Arp = Arp::preempting(Level::HIGHEST);
    const CALL: Qos = Qos { five_qi: 1, arp: ARP };

    /// A rule's id and its 5QI, or none to remove it.
    type Push = (&'static str, Option<u8>);

    /// An emergency session, and a way to push rules to it.
    fn session(voice_flows: u32) -> impl FnMut(&[Push]) -> (Vec<Event>, bool) {
        let (mut session, mut cell) = (Session::new(1, true), Cell::new(voice_flows));
        session.default_flow = Some(Qos { five_qi: 9, arp: ARP });
        move |rules| {
            let data = |five_qi| QosData { five_qi, arp: ARP, gbr_ul: (five_qi < 5).then_some(IgnoredAny) };
            let qos_decs = rules.iter().map(|&(id, five_qi)| (id.into(), five_qi.map(data))).collect();
            (
                session.apply(Decision { qos_decs, ..Decision::default() }, &mut cell, 4),
                session.has_expired(1),
            )
        }
    }

    #[test]
    fn rules_share_a_flow_by_5qi_and_arp_and_the_last_one_terminates_it() {
        let mut push = session(9);
        assert_eq!(push(&[("a", Some(1))]).0, [FlowEstablished(CALL)]);
        assert_eq!(
            push(&[("b", Some(1)), ("c", Some(2))]).0,
            [FlowModified(CALL), FlowEstablished(Qos { five_qi: 2, ..CALL })]
        );
        assert_eq!(push(&[("a", None)]).0, [FlowModified(CALL)]);
        assert_eq!(push(&[("b", None)]).0, [FlowTerminated(CALL)]);
    }

    #[test]
    fn the_inactivity_timer_runs_while_only_default_and_signalling_rules_are_left() {
        let mut push = session(9);
        assert_eq!(push(&[("signalling", Some(5)), ("default", Some(9))]).0.pop(), Some(TimerStarted(1)));
        assert!(push(&[]).1);
        assert_eq!(push(&[("voice", Some(1))]), (vec![FlowEstablished(CALL), TimerCancelled], false));
        assert_eq!(push(&[("voice", None)]), (vec![FlowTerminated(CALL), TimerStarted(3)], false));
    }

    #[test]
    fn a_rule_without_room_is_reported_and_voice_comes_first() {
        let failed = RuleFailed("a".into(), Qos { five_qi: 2, ..CALL });
        assert_eq!(session(4)(&[("a", Some(2)), ("b", Some(1))]).0, [FlowEstablished(CALL), failed]);
    }
}
