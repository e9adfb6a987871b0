//! What an SMF makes of the decisions that it is sent about one PDU session.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

/// Whose behaviour an SMF has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Make {
    /// It does what TS 29.512 says.
    Standard,
    /// As Open5GS 2.7.7 was seen to behave.
    Open5gs,
}

/// A PDU session at its SMF.
#[derive(Debug)]
pub struct Session {
    /// How it treats a decision.
    pub make: Make,
    /// Its PCC rules, by id.
    pub flows: BTreeMap<String, Flow>,
    session_rules: Value,
    /// The `policyCtrlReqTriggers` that are armed.
    pub triggers: Value,
    /// The ids of its QoS data, which outlive a rule that it drops by itself.
    data: BTreeSet<String>,
    previous: Value,
}

/// A PCC rule at the SMF.
#[derive(Debug)]
pub struct Flow {
    /// Its `QosData`.
    pub qos: Value,
    /// Each is a direction and a flow description.
    pub filters: BTreeSet<String>,
    gate: Value,
    has_just_gained_filters: bool,
}

/// Beside the default flow.
const OPEN5GS_FLOWS: usize = 3;

impl Session {
    /// A session as the answer to its create sets it up.
    pub fn new(make: Make, created: &Value) -> Self {
        let (session_rules, previous) = (created["sessRules"].clone(), Value::Null);
        let mut session = Self {
            make,
            flows: BTreeMap::new(),
            session_rules,
            triggers: Value::Null,
            data: BTreeSet::new(),
            previous,
        };
        session.take(created).unwrap();
        session
    }

    /// Carries out a decision. The error is what would have gone wrong, after a 204.
    pub fn take(&mut self, decision: &Value) -> Result<(), String> {
        self.triggers = decision.get("policyCtrlReqTriggers").unwrap_or(&self.triggers).clone();
        if self.make == Make::Standard {
            self.session_rules = decision.get("sessRules").unwrap_or(&self.session_rules).clone();
        } else if decision.get("pccRules").is_none() {
            let Some(rules) = self.previous.get("pccRules") else { return Ok(()) };
            return self.take(&json!({"pccRules": rules, "qosDecs": self.previous["qosDecs"]}));
        }
        self.previous = decision.clone();
        for (id, data) in entries(&decision["qosDecs"]) {
            if data.is_null() {
                self.data.remove(id)
            } else {
                self.data.insert(id.clone())
            };
        }
        let steps: BTreeSet<_> =
            entries(&decision["pccRules"]).filter_map(|(id, rule)| self.step(id, rule, decision)).collect();
        if self.make == Make::Standard {
            return Ok(());
        } else if steps.len() > 1 {
            return Err(format!("Open5GS cannot follow {steps:?} at once: {decision}"));
        }
        let one_way =
            |flow: &Flow, other| flow.filters.iter().filter(|filter| !filter.starts_with(other)).count();
        let is_overfull = |flow: &Flow| {
            flow.filters.len() > 15 || one_way(flow, "UPLINK").max(one_way(flow, "DOWNLINK")) > 8
        };
        match self.flows.iter().find(|(_, flow)| is_overfull(flow)) {
            Some((id, flow)) => Err(format!("Open5GS drops some of the filters of {id}: {:?}", flow.filters)),
            None => Ok(()),
        }
    }

    /// Returns the kind of step, if it is one.
    fn step(&mut self, id: &str, rule: &Value, decision: &Value) -> Option<&'static str> {
        if rule.is_null() {
            return self.flows.remove(id).map(|_| "a removal");
        }
        let mut new = Flow::of(id, decision);
        if self.make == Make::Standard {
            // TS 29.512 4.2.6.1: what a change leaves out stays.
            let mut qos = self.flows.remove(id).map(|old| old.qos).unwrap_or_default();
            arpeggio_sbi::merge_patch(&mut qos, new.qos);
            self.flows.insert(id.into(), Flow { qos, ..new });
            return None;
        }
        let Some(old) = self.flows.get_mut(id) else {
            let has_room = self.flows.len() < OPEN5GS_FLOWS;
            return has_room.then(|| self.flows.insert(id.into(), new)).map(|_| "an install");
        };
        let rates = |flow: &Flow| ["maxbrUl", "maxbrDl", "gbrUl", "gbrDl"].map(|rate| flow.qos[rate].clone());
        let takes_qos = new.is_guaranteed() && (old.has_just_gained_filters || rates(old) != rates(&new));
        old.has_just_gained_filters = !new.filters.is_subset(&old.filters);
        old.filters.append(&mut new.filters);
        if takes_qos {
            old.qos = new.qos;
        }
        old.has_just_gained_filters.then_some("new filters").or(takes_qos.then_some("new QoS"))
    }

    /// Whether a flow of 5QI 1 has a filter with this text in it.
    pub fn carries_voice(&self, part: &str) -> bool {
        self.flows
            .values()
            .any(|flow| flow.qos["5qi"] == 1 && flow.filters.iter().any(|it| it.contains(part)))
    }

    /// How it differs from the PCF's whole `policy`, as far as an SMF of its make could have that.
    pub fn difference(&self, policy: &Value) -> Option<String> {
        let wanted: BTreeMap<_, _> =
            entries(&policy["pccRules"]).map(|(id, _)| (id, Flow::of(id, policy))).collect();
        let is_standard = self.make == Make::Standard;
        let is_as_wanted = |(id, flow): &(&String, &Flow)| {
            wanted.get(id).is_some_and(|wanted| match self.make {
                Make::Standard => {
                    (&flow.qos, &flow.filters, &flow.gate) == (&wanted.qos, &wanted.filters, &wanted.gate)
                }
                Make::Open5gs => {
                    flow.filters.is_superset(&wanted.filters)
                        && (without_qnc(&flow.qos) == without_qnc(&wanted.qos) || !flow.is_guaranteed())
                }
            })
        };
        // The confining rule is not worth a seat there.
        let seats = wanted
            .values()
            .filter(|flow| flow.qos["defQosFlowIndication"] != true)
            .count()
            .min(OPEN5GS_FLOWS);
        if let Some((id, flow)) = self.flows.iter().find(|it| !is_as_wanted(it)) {
            Some(format!("{id} is {flow:?}, and should be {:?}", wanted.get(id)))
        } else if self.flows.len() < if is_standard { wanted.len() } else { seats } {
            Some(format!("it has {:?} of {:?}", self.flows.keys(), wanted.keys()))
        } else if self.triggers != policy["policyCtrlReqTriggers"] {
            Some(format!("it has the triggers {}", self.triggers))
        } else if is_standard && !self.data.iter().eq(self.flows.keys()) {
            Some(format!("it has data for {:?}, and the rules {:?}", self.data, self.flows.keys()))
        } else {
            (is_standard && self.session_rules != policy["sessRules"])
                .then(|| format!("it has {}", self.session_rules))
        }
    }
}

impl Flow {
    fn of(id: &str, decision: &Value) -> Self {
        let infos = decision["pccRules"][id]["flowInfos"].as_array().unwrap();
        let filter =
            |info: &Value| format!("{} {}", info["flowDirection"], info["flowDescription"]).replace('"', "");
        Self {
            qos: decision["qosDecs"][id].clone(),
            filters: infos.iter().map(filter).collect(),
            gate: decision["traffContDecs"][id]["flowStatus"].clone(),
            has_just_gained_filters: true,
        }
    }

    fn is_guaranteed(&self) -> bool {
        self.qos.get("gbrUl").is_some()
    }
}

fn entries(map: &Value) -> impl Iterator<Item = (&String, &Value)> {
    map.as_object().into_iter().flatten()
}

/// Open5GS does not read it.
fn without_qnc(qos: &Value) -> Vec<(&String, &Value)> {
    entries(qos).filter(|(name, _)| *name != "qnc").collect()
}
