//! Calls an instance's decision functions.
//!
//! Wasmtime checks a function's type for each instance, field name by field name. The generated
//! `Guest` does that for all five at once, which a fresh instance would pay for every decision.

use wasmtime::{
    Result, Store,
    component::{Component, ComponentExportIndex, Instance},
};

use crate::wit;

/// Where a component's decision functions are.
pub(crate) struct Exports {
    session: ComponentExportIndex,
    service: ComponentExportIndex,
    ue_request: ComponentExportIndex,
}

pub(crate) enum Callee<'a> {
    /// An instance for one call, which checks just the function that it needs.
    Once(Instance, &'a Exports),
    /// One that is kept, and has had them all checked.
    Kept(&'a wit::Guest),
}

impl Exports {
    pub(crate) fn of(component: &Component) -> Option<Self> {
        let interface = component.get_export_index(None, "arpeggio:policy/decisions@1.0.0")?;
        let function = |name| component.get_export_index(Some(&interface), name);
        Some(Self {
            session: function("session")?,
            service: function("service")?,
            ue_request: function("ue-request")?,
        })
    }
}

impl Callee<'_> {
    pub(crate) fn session(
        self,
        store: &mut Store<impl Send + 'static>,
        session: wit::SessionFacts,
        context: wit::Context,
    ) -> Result<wit::FlowAnswer> {
        match self {
            Self::Kept(guest) => guest.call_session(store, session, context),
            Self::Once(instance, exports) => {
                let (answer,) =
                    instance.get_typed_func(&mut *store, exports.session)?.call(store, (session, context))?;
                Ok(answer)
            }
        }
    }

    pub(crate) fn service(
        self,
        store: &mut Store<impl Send + 'static>,
        session: wit::SessionFacts,
        service: wit::ServiceFacts,
        context: wit::Context,
    ) -> Result<wit::ServiceAnswer> {
        match self {
            Self::Kept(guest) => guest.call_service(store, session, service, context),
            Self::Once(instance, exports) => {
                let (answer,) = instance
                    .get_typed_func(&mut *store, exports.service)?
                    .call(store, (session, service, context))?;
                Ok(answer)
            }
        }
    }

    pub(crate) fn ue_request(
        self,
        store: &mut Store<impl Send + 'static>,
        session: wit::SessionFacts,
        request: wit::UeRequestFacts,
        context: wit::Context,
    ) -> Result<wit::FlowAnswer> {
        match self {
            Self::Kept(guest) => guest.call_ue_request(store, session, request, context),
            Self::Once(instance, exports) => {
                let (answer,) = instance
                    .get_typed_func(&mut *store, exports.ue_request)?
                    .call(store, (session, request, context))?;
                Ok(answer)
            }
        }
    }
}
