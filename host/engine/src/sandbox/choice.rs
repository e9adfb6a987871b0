use std::sync::Arc;

use super::{
    Core, Runtimes,
    anatomy::Unusual,
    component::{Instances, Prepared},
    direct::Direct,
};
use crate::{Config, Fault, Isolation, LoadError, PolicyInfo, wit::callee::Call};

/// A configured policy, and the instances that are kept of it.
pub(crate) enum Sandbox {
    Direct(Box<Direct>),
    /// With why it is not called directly.
    Component(Box<Instances>, Unusual),
}

/// What came of one call.
pub(crate) struct Ran<A> {
    pub(crate) outcome: Result<A, Fault>,
    pub(crate) fuel: u64,
    pub(crate) policy: Arc<PolicyInfo>,
}

/// What only tests and `arpeggio test` ask for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tools {
    pub(crate) avoids_direct_calls: bool,
    pub(crate) reads_panics: bool,
}

impl Sandbox {
    pub(crate) fn new(
        runtimes: &Runtimes,
        component: &[u8],
        config: &Config,
        tools: Tools,
    ) -> Result<Self, LoadError> {
        let objection = tools.avoids_direct_calls.then_some("it was asked for");
        let objection =
            (config.isolation == Isolation::Reuse).then_some("`engine.isolation` is `reuse`").or(objection);
        let core = objection.map_or_else(|| Core::of(component), |objection| Err(objection.into()));
        match core.and_then(|core| Direct::new(&runtimes.direct, core, config.limits, tools.reads_panics)) {
            Ok(direct) => Ok(Self::Direct(direct.into())),
            Err(unusual) => {
                let runtime = runtimes.components(config).map_err(LoadError::invalid)?;
                let prepared = Prepared::compile(runtime, component, config.limits)?;
                Ok(Self::Component(Instances::new(prepared, config.isolation)?.into(), unusual))
            }
        }
    }

    pub(crate) fn core(&self) -> Result<(&Core, &[u8]), &str> {
        match self {
            Self::Direct(direct) => Ok((&direct.core, direct.memory())),
            Self::Component(_, Unusual(why)) => Err(why),
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        match self {
            Self::Direct(direct) => direct.memory().len(),
            Self::Component(instances, _) => instances.memory_bytes,
        }
    }

    /// Gives back what it keeps for decisions, which it makes again if it is asked for one.
    pub(crate) fn rest(&self) {
        if let Self::Direct(direct) = self {
            direct.rest();
        }
    }

    /// Makes one call. `check` says what is wrong with an answer that can be read.
    pub(crate) fn run<C: Call, A>(
        &self,
        call: C,
        policy: &Arc<PolicyInfo>,
        check: impl FnOnce(C::Answer) -> Result<A, Fault>,
    ) -> Ran<A> {
        let ran = match self {
            Self::Direct(direct) => {
                direct.run(&call, policy).map(|(answer, fuel, policy)| (answer.and_then(check), fuel, policy))
            }
            Self::Component(instances, _) => {
                instances.run(call, check).map(|(outcome, fuel)| (outcome, fuel, policy.clone()))
            }
        };
        let (outcome, fuel, policy) = ran.unwrap_or_else(|unstarted| (Err(unstarted), 0, policy.clone()));
        Ran { outcome, fuel, policy }
    }
}
