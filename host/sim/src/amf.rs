//! How an AMF routes a UL NAS TRANSPORT message (TS 24.501 5.4.5.2.3, and its abnormal cases).
//!
//! Case numbers are those of v0.2.2. "Published" marks what Release 18 has added.

use std::collections::BTreeMap;

/// A DNN, an S-NSSAI, or the name of a network function.
pub type Name = &'static str;

/// An AMF's configuration, and what the NRF would tell it.
#[derive(Clone, Debug, Default)]
pub struct Amf {
    /// The SMF that selection finds for each DNN.
    pub smfs: BTreeMap<Name, Name>,
    /// The LMF for each routing information.
    pub lmfs: BTreeMap<Name, Name>,
    /// Emergency configuration data: the DNN.
    pub emergency_dnn: Option<Name>,
    /// The same: the S-NSSAI, which the published text has kept.
    pub emergency_s_nssai: Option<Name>,
    /// The same: a statically configured SMF.
    pub emergency_smf: Option<Name>,
}

/// What the AMF holds for one UE.
#[derive(Clone, Debug, Default)]
pub struct UeContext {
    /// PDU session routing contexts, by PDU session id.
    pub sessions: BTreeMap<u8, RoutingContext>,
    /// From the subscription.
    pub default_dnn: Option<Name>,
    /// From the subscription: the SMF that serves each DNN.
    pub subscribed_smfs: BTreeMap<Name, Name>,
    /// From the UDM: the SMF of an emergency session, and whether it is in the current PLMN.
    pub retrieved_emergency_smf: Option<(Name, bool)>,
    /// Its SMSF.
    pub smsf: Option<Name>,
    /// It is registered for emergency services only.
    pub emergency_registered: bool,
}

/// A PDU session routing context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoutingContext {
    /// The SMF ID.
    pub smf: Name,
    /// It is an emergency PDU session.
    pub emergency: bool,
    /// The reallocation requested indication from its SMF, if one came.
    pub reallocation: Option<Reallocation>,
    /// The reallocated SMF ID.
    pub reallocated_smf: Option<Name>,
}

/// A reallocation requested indication.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reallocation {
    /// The SMF is to be reused.
    Reuse,
    /// The SMF is to be reallocated.
    Reallocate,
}

/// The payload container of a UL NAS TRANSPORT message.
#[derive(Clone, Copy, Debug)]
pub enum Payload {
    /// N1 SM information.
    Sm(Sm),
    /// An SMS.
    Sms,
    /// An LPP message container, with its routing information.
    Lpp(Name),
}

/// The information elements that go with a 5GSM message, as received or as forwarded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sm {
    /// PDU session ID.
    pub id: u8,
    /// Old PDU session ID.
    pub old_id: Option<u8>,
    /// Request type.
    pub request: Option<RequestType>,
    /// S-NSSAI.
    pub s_nssai: Option<Name>,
    /// DNN.
    pub dnn: Option<Name>,
}

/// The Request type IE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestType {
    /// "initial request"
    Initial,
    /// "existing PDU session"
    Existing,
    /// "initial emergency request"
    InitialEmergency,
    /// "existing emergency PDU session"
    ExistingEmergency,
}

/// Where a message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routed {
    /// To this SMF, with these information elements.
    Smf(Name, Sm),
    /// To this SMSF or LMF.
    Other(Name),
    /// Nowhere: it is sent back to the UE, for this reason. That is the outcome of every case
    /// that the text leaves for further study.
    NotForwarded(&'static str),
}

const NO_SMF: Routed = Routed::NotForwarded("SMF selection failed");

impl Amf {
    /// Routes one message, and updates the UE's routing contexts.
    pub fn route(&self, ue: &mut UeContext, payload: Payload) -> Routed {
        match payload {
            // a)
            Payload::Sm(sm) => self.route_sm(ue, sm),
            // b)
            Payload::Sms => ue.smsf.map_or(Routed::NotForwarded("the UE has no SMSF"), Routed::Other),
            // c)
            Payload::Lpp(routing) => {
                self.lmfs.get(routing).copied().map_or(Routed::NotForwarded("no such LMF"), Routed::Other)
            }
        }
    }

    fn route_sm(&self, ue: &mut UeContext, sm: Sm) -> Routed {
        use RequestType::*;
        let context = ue.sessions.get(&sm.id).copied();
        // Abnormal case h): the UE's own DNN and S-NSSAI are ignored in an emergency.
        let emergency = Sm { old_id: None, s_nssai: self.emergency_s_nssai, dnn: self.emergency_dnn, ..sm };
        match (sm.request, context) {
            // 1)
            (None, Some(context)) => Routed::Smf(context.smf, Sm { id: sm.id, ..Sm::default() }),
            (None, None) => Routed::NotForwarded("no routing context and no request type"),
            // Published, abnormal case a)20).
            (Some(Initial), _) if ue.emergency_registered => {
                Routed::NotForwarded("registered for emergency services only")
            }
            (Some(Initial), _) => self.route_initial(ue, sm, context),

            // 2)
            (Some(Existing), Some(context)) if !context.emergency => {
                Routed::Smf(context.smf, Sm { old_id: None, ..sm })
            }
            (Some(Existing), Some(_)) => Routed::NotForwarded("it is an emergency PDU session"),
            // 6), or else abnormal case d)
            (Some(Existing), None) => {
                match sm.dnn.or(ue.default_dnn).and_then(|dnn| ue.subscribed_smfs.get(dnn)) {
                    Some(&smf) => ue.store(smf, Sm { old_id: None, ..sm }, false),
                    None => Routed::NotForwarded("the subscription has no SMF for the DNN"),
                }
            }

            // Abnormal case f), and published vii).
            (Some(InitialEmergency | ExistingEmergency), Some(context)) if context.emergency => {
                Routed::Smf(context.smf, emergency)
            }
            // Published, abnormal case a)10).
            (Some(ExistingEmergency), Some(_)) => Routed::NotForwarded("it is no emergency PDU session"),
            // Published viii).
            (Some(ExistingEmergency), None) => match ue.retrieved_emergency_smf {
                Some((smf, true)) => ue.store(smf, emergency, true),
                _ => Routed::NotForwarded("no emergency SMF is known in this PLMN"),
            },
            // An ordinary context with this id is left open by the text. An emergency replaces it.
            (Some(InitialEmergency), _) => {
                // 8) A second emergency session goes to the SMF of the first.
                let other = ue.sessions.values().find(|other| other.emergency).map(|other| other.smf);
                // 7)
                let smf = other.or(self.emergency_smf).or_else(|| self.select(self.emergency_dnn));
                smf.map_or(NO_SMF, |smf| ue.store(smf, emergency, true))
            }
        }
    }

    fn route_initial(&self, ue: &mut UeContext, sm: Sm, context: Option<RoutingContext>) -> Routed {
        let selected = self.select(sm.dnn.or(ue.default_dnn));
        let old = sm.old_id.and_then(|id| ue.sessions.get_mut(&id));
        let smf = match (old, context) {
            // 3)
            (Some(RoutingContext { reallocation: Some(Reallocation::Reuse), smf, .. }), _) => *smf,
            // Abnormal case g); or 4), or else abnormal case b)
            (
                Some(RoutingContext {
                    reallocation: Some(Reallocation::Reallocate), reallocated_smf, ..
                }),
                _,
            ) => {
                *reallocated_smf = reallocated_smf.or(selected);
                let Some(smf) = *reallocated_smf else { return NO_SMF };
                smf
            }
            // Abnormal case e)
            (_, Some(context)) if sm.old_id.is_some() => return Routed::Smf(context.smf, sm),
            // Abnormal case c)
            (_, Some(_)) => return Routed::NotForwarded("the PDU session id is in use"),
            // 5), with or without an old id, or else abnormal case a)
            (_, None) => {
                return selected.map_or(NO_SMF, |smf| ue.store(smf, Sm { old_id: None, ..sm }, false));
            }
        };
        // The text stores no context for the new id here, and case 1) could then not follow.
        if context.is_none() { ue.store(smf, sm, false) } else { Routed::Smf(smf, sm) }
    }

    fn select(&self, dnn: Option<Name>) -> Option<Name> {
        self.smfs.get(dnn?).copied()
    }
}

impl UeContext {
    fn store(&mut self, smf: Name, forwarded: Sm, emergency: bool) -> Routed {
        self.sessions.insert(
            forwarded.id,
            RoutingContext { smf, emergency, reallocation: None, reallocated_smf: None },
        );
        Routed::Smf(smf, forwarded)
    }
}

#[cfg(test)]
mod tests;
