//! Write an emergency and priority policy for Arpeggio.
//!
//! A policy is a struct that serde fills from the operator's settings, and an implementation of
//! [`Policy`]. Every method has a default that gives the standard's answer, so override only
//! what you care about.
//!
//! ```
//! use arpeggio_policy::*;
//!
//! #[derive(serde::Deserialize)]
//! struct NoVideo;
//!
//! impl Policy for NoVideo {
//!     fn service(&self, session: &Session, service: &Service, context: &Context) -> Answer<ServiceGrant> {
//!         if service.has(MediaType::Video) && !session.emergency && !service.is_emergency() {
//!             return Answer::reject(Rejection::REQUESTED_SERVICE_NOT_AUTHORIZED, "no ordinary video");
//!         }
//!         standard::service(session, service, context)
//!     }
//! }
//!
//! export_policy!(NoVideo);
//!
//! // A test is a plain call: no host and no WebAssembly.
//! let answer = NoVideo.service(&Session::ims(), &Service::call([MediaType::Video]), &Context::default());
//! assert!(answer.verdict.is_err());
//! ```

#[cfg(not(target_arch = "wasm32"))]
pub mod cases;
#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
pub mod runtime;
pub mod standard;

mod context;
mod policy;
mod settings;

pub use arpeggio_model::{
    AccessType, Answer, Arp, Arrival, BitRates, Cell, FlowUsage, Level, Media, MediaGrant, MediaType, Plmn,
    RatType, Rejection, ResPrio, ReservedLevels, Roaming, RuleOperation, Service, ServiceGrant, ServiceUrn,
    Session, Slice, Tai, UeRequest, ValueError, Verdict,
};
pub use context::Context;
pub use policy::Policy;
pub use settings::SettingsError;

/// Makes a [`Policy`] the component's export, under the name and version of your package.
///
/// Use it once in a crate. Natively it only checks that the type is a policy.
#[macro_export]
macro_rules! export_policy {
    ($policy:ty) => {
        const _: () = {
            const fn is_policy<P: $crate::Policy>() {}
            is_policy::<$policy>();
        };

        #[cfg(target_arch = "wasm32")]
        const _: () = {
            struct Package;

            impl $crate::runtime::Package for Package {
                type Policy = $policy;
                const NAME: &'static str = env!("CARGO_PKG_NAME");
                const VERSION: &'static str = env!("CARGO_PKG_VERSION");
                const SHOWS_PANICS: bool = option_env!("ARPEGGIO_SHOW_PANICS").is_some();
            }

    $crate::runtime::bindings::export!(Package with_types_in $crate::runtime::bindings);
        };
    };
}
