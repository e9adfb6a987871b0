use crate::{
    Answer, Arp, Context, ReservedLevels, Service, ServiceGrant, Session, SettingsError, UeRequest,
    settings::placed, standard,
};

/// An operator's policy. The implementing type holds its settings.
///
/// A decision must depend on its arguments and on `self` alone. It has no clock but
/// [`Context::arrival`], and no files, network or randomness.
pub trait Policy: serde::de::DeserializeOwned + 'static {
    /// The switches that the policy reacts to. [`Context::is_on`] is false for any other.
    const SWITCHES: &'static [&'static str] = &[];

    /// Name, version and switches, for a policy that does not know them when it is compiled.
    #[doc(hidden)]
    fn describe() -> Option<(String, String, Vec<String>)> {
        None
    }

    /// Checks the settings once they are read, and builds whatever decisions will look up.
    fn configure(&mut self, reserved: ReservedLevels) -> Result<(), SettingsError> {
        let _ = reserved;
        Ok(())
    }

    /// Decides the ARP of a PDU session's default QoS flow.
    fn session(&self, session: &Session, context: &Context) -> Answer<Arp> {
        standard::session(session, context)
    }

    /// Decides a call or other service. On an emergency session, one that is no emergency must be
    /// rejected as [`standard::service`] does.
    fn service(&self, session: &Session, service: &Service, context: &Context) -> Answer<ServiceGrant> {
        standard::service(session, service, context)
    }

    /// Decides resources that the UE asks for itself. On an emergency session they must be
    /// rejected as [`standard::ue_request`] does.
    fn ue_request(&self, session: &Session, request: &UeRequest, context: &Context) -> Answer<Arp> {
        standard::ue_request(session, request, context)
    }
}

/// Makes a policy from the JSON that the host sends.
pub(crate) fn configure<P: Policy>(json: &str, reserved: ReservedLevels) -> Result<P, SettingsError> {
    let read = serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json));
    let mut policy: P = match read {
        Ok(policy) => policy,
        // A policy without settings is a unit struct, which serde reads only from `null`.
        Err(error) => {
            serde_json::from_str("null").ok().filter(|_| json == "{}").ok_or_else(|| placed(&error))?
        }
    };
    policy.configure(reserved)?;
    Ok(policy)
}
