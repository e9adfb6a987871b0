//! The same policy in Cedar and in Rego, each prepared once.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context as _, Result};
use arpeggio_engine::model::*;
use cedar_policy::{Authorizer, Context, Entities, EntityUid, PolicyId, PolicySet, RestrictedExpression};
use regorus::{CompiledPolicy, PolicyModule, Value, languages::rego::compiler::Compiler, rvm::RegoVM};

use crate::mix::{Arps, Call};

const RULE: &str = "data.emergency.decision";

/// The least that the peers' policies need. Arpeggio's is handed every fact.
struct Facts<'a> {
    flags: [(&'static str, bool); 4],
    urn: &'a str,
    res_prio: i64,
}

impl<'a> Facts<'a> {
    fn of((session, service): &'a Call) -> Self {
        let flags = [
            ("emergencySession", session.emergency),
            ("roaming", session.roaming != Roaming::Home),
            ("mps", service.mps_id.is_some()),
            ("missionCritical", service.mission_critical_ids().next().is_some()),
        ];
        Self {
            flags,
            urn: service.urn.as_ref().map_or("", ServiceUrn::as_str),
            res_prio: service.res_prio.map_or(1, ResPrio::get).into(),
        }
    }
}

pub(crate) struct Cedar {
    authorizer: Authorizer,
    policies: PolicySet,
    entities: Entities,
    arps: HashMap<PolicyId, Arp>,
    scope: [EntityUid; 3],
}

impl Cedar {
    pub(crate) fn new() -> Result<Self> {
        let policies: PolicySet = include_str!("../peers/emergency.cedar").parse()?;
        let arp = |policy: &cedar_policy::Policy| {
            let level = Level::new(policy.annotation("level")?.parse().ok()?)?;
            let is_emergency = level.get() < 3 || policy.annotation("emergency").is_some();
            Some((
                policy.id().clone(),
                Arp { level, may_preempt: level.outranks(Level::ORDINARY), preemptable: !is_emergency },
            ))
        };
        let arps = policies.policies().filter_map(arp).collect();
        let scope = [r#"Ue::"ue""#.parse()?, r#"Action::"reserve""#.parse()?, r#"Flow::"flow""#.parse()?];
        Ok(Self { authorizer: Authorizer::new(), policies, entities: Entities::empty(), arps, scope })
    }

    /// One request for each media component.
    pub(crate) fn input(&self, call: &Call) -> Result<Vec<cedar_policy::Request>> {
        let facts = Facts::of(call);
        let request = |media: &Media| {
            let flags = facts.flags.map(|(name, flag)| (name, RestrictedExpression::new_bool(flag)));
            let others = [
                ("urn", RestrictedExpression::new_string(facts.urn.into())),
                ("resPrio", RestrictedExpression::new_long(facts.res_prio)),
                ("media", RestrictedExpression::new_string(media.media_type.to_string())),
            ];
            let context = Context::from_pairs(
                flags.into_iter().chain(others).map(|(name, value)| (name.into(), value)),
            )?;
            let [principal, action, resource] = self.scope.clone();
            Ok(cedar_policy::Request::new(principal, action, resource, context, None)?)
        };
        call.1.media.iter().map(request).collect()
    }

    /// It stops at the first component that is denied.
    pub(crate) fn decide(&self, input: &[cedar_policy::Request]) -> Arps {
        let arp = |request| {
            let response = self.authorizer.is_authorized(request, &self.policies, &self.entities);
            response
                .diagnostics()
                .reason()
                .filter_map(|id| self.arps.get(id))
                .min_by_key(|arp| (arp.level, arp.preemptable))
                .copied()
        };
        input.iter().map(arp).collect()
    }
}

/// regorus has two ways to run a policy.
pub(crate) enum Regorus {
    Interpreter(CompiledPolicy),
    Vm(Box<RegoVM>),
}

impl Regorus {
    pub(crate) fn interpreter() -> Result<Self> {
        Ok(Self::Interpreter(Self::compile()?))
    }

    pub(crate) fn vm() -> Result<Self> {
        let mut vm = RegoVM::new();
        vm.load_program(Compiler::compile_from_policy(&Self::compile()?, &[RULE])?);
        vm.set_data(Value::new_object())?;
        Ok(Self::Vm(vm.into()))
    }

    fn compile() -> Result<CompiledPolicy> {
        let module = PolicyModule {
            id: "emergency.rego".into(),
            content: include_str!("../peers/emergency.rego").into(),
        };
        regorus::compile_policy_with_entrypoint(Value::new_object(), &[module], RULE.into())
    }

    pub(crate) fn input(call: &Call) -> Value {
        let facts = Facts::of(call);
        let media: Vec<Value> =
            call.1.media.iter().map(|media| media.media_type.to_string().into()).collect();
        let others = [("urn", facts.urn.into()), ("resPrio", facts.res_prio.into()), ("media", media.into())];
        let members = facts.flags.map(|(name, flag)| (name, Value::from(flag))).into_iter().chain(others);
        members.map(|(name, value)| (name.into(), value)).collect::<BTreeMap<Value, Value>>().into()
    }

    pub(crate) fn decide(&mut self, input: Value) -> Result<Arps> {
        let decision = match self {
            Self::Interpreter(policy) => policy.eval_with_input(input)?,
            Self::Vm(vm) => {
                vm.set_input(input);
                vm.execute_entry_point_by_index(0)?
            }
        };
        if decision == Value::Bool(false) {
            return Ok(None);
        }
        let [levels, may_preempt, preemptable] =
            ["levels", "preempts", "preemptable"].map(|name| &decision[name]);
        let (may_preempt, preemptable) = (*may_preempt.as_bool()?, *preemptable.as_bool()?);
        let arp = |level: &Value| {
            Ok(Arp {
                level: Level::new(level.as_u64()?.try_into()?).context("no level")?,
                may_preempt,
                preemptable,
            })
        };
        levels.as_array()?.iter().map(arp).collect::<Result<_>>().map(Some)
    }
}
