//! What a request says of its caller, and how that fits a holder of the address.

use arpeggio_engine::{MissingServUrn, Network, model::Session};
use arpeggio_sbi::n5::AppSessionContextReqData;

use super::{
    holder::Holder,
    identity::{Identities, is_same},
};

/// The well-known DNN of IMS. Kamailio and OpenSIPS name it for every call, on whatever session.
pub(super) const IMS: &str = "ims";

pub(super) struct Claims<'a> {
    data: &'a AppSessionContextReqData,
    domain: Option<&'a str>,
    /// In lower case and without the operator identifier, as a session has it.
    dnn: Option<String>,
    names_emergency_dnn: bool,
    pub(super) is_emergency: bool,
    /// It is an emergency, or would count as one on an emergency session.
    pub(super) may_be_emergency: bool,
}

impl<'a> Claims<'a> {
    pub(super) fn of(data: &'a AppSessionContextReqData, network: &Network) -> Self {
        // A routing script leaves `""` where it has no value.
        let stated = |text: &'a Option<String>| text.as_deref().filter(|text| !text.is_empty());
        let named = stated(&data.dnn).map(|dnn| {
            let mut session = Session::default().with_dnn(dnn);
            network.classify(&mut session);
            session
        });
        let is_emergency = data.is_emergency();
        let assumes_sos = network.missing_serv_urn == MissingServUrn::AssumeSos && data.urn().is_none();
        Self {
            data,
            domain: stated(&data.ip_domain),
            names_emergency_dnn: named.as_ref().is_some_and(|named| named.emergency),
            dnn: named.map(|named| named.dnn),
            is_emergency,
            may_be_emergency: is_emergency || assumes_sos,
        }
    }

    pub(super) fn has_supi_of(&self, holder: &Holder) -> bool {
        are_same(self.data.supi.as_deref(), holder.session.supi.as_deref())
    }

    pub(super) fn has_gpsi_of(&self, holder: &Holder) -> bool {
        are_same(self.data.gpsi.as_deref(), holder.session.gpsi.as_deref())
    }

    /// Whether the request's `ipDomain` is the holder's. Returns `None` unless both have one.
    pub(super) fn has_domain_of(&self, holder: &Holder) -> Option<bool> {
        Some(self.domain?.eq_ignore_ascii_case(holder.domain.as_deref()?))
    }

    /// The same IPv4 address in another domain is another UE's. An emergency is not refused over that
    /// if it names the holder's subscriber.
    pub(super) fn is_in_other_domain(&self, holder: &Holder) -> bool {
        self.has_domain_of(holder) == Some(false) && !(self.is_emergency && self.identifies(holder))
    }

    pub(super) fn has_slice_of(&self, holder: &Holder) -> bool {
        // TS 23.003 28.4.2: this SD stands for none.
        const NO_SD: u32 = 0xff_ffff;
        let Some(stated) = self.data.slice_info.map(|slice| slice.0) else { return false };
        let own = holder.session.slice;
        stated.sst == own.sst && stated.sd.unwrap_or(NO_SD) == own.sd.unwrap_or(NO_SD)
    }

    pub(super) fn names_dnn(&self, dnn: &str) -> bool {
        self.dnn.as_deref() == Some(dnn)
    }

    pub(super) fn identifies(&self, holder: &Holder) -> bool {
        self.has_supi_of(holder) || self.is_emergency && self.has_gpsi_of(holder)
    }

    /// Whether the request names another subscriber than the holder's.
    pub(super) fn exclude(&self, holder: &Holder) -> bool {
        let Session { supi, gpsi, pei, .. } = &holder.session;
        let supi = supi.as_deref().or(holder.unauthenticated_supi.as_deref());
        let known = Identities { supi, gpsi: gpsi.as_deref(), pei: pei.as_deref() };
        let by_supi = self.data.supi.as_deref().is_some_and(|supi| known.exclude(supi));
        let by_gpsi = self.is_emergency && self.data.gpsi.as_deref().is_some_and(|gpsi| known.exclude(gpsi));
        by_supi || by_gpsi && !self.has_supi_of(holder)
    }

    /// Whether the caller's session is most likely one that this PCF does not have.
    pub(super) fn is_for_other_dnn(&self, holder: &Holder) -> bool {
        let may_be_mistaken = self.names_dnn(IMS) || self.names_emergency_dnn;
        self.dnn.is_some()
            && !self.names_dnn(&holder.session.dnn)
            && !may_be_mistaken
            && !self.identifies(holder)
    }

    /// Whether the `chosen` session may be gone, and has only its DNN on its side against a newer one.
    ///
    /// Some P-CSCFs name `ims` for a call on any DNN, and some the emergency DNN for a call on `ims`.
    pub(super) fn may_misname_dnn_of(&self, newer: &Holder, chosen: &Holder) -> bool {
        let is_known_mistake = self.names_dnn(IMS) || self.names_emergency_dnn && newer.session.dnn == IMS;
        let has_more = self.identifies(chosen) && !self.identifies(newer)
            || self.has_slice_of(chosen) && !self.has_slice_of(newer)
            || self.has_domain_of(chosen) == Some(true) && self.has_domain_of(newer) != Some(true);
        is_known_mistake && chosen.is_in_doubt && newer.order > chosen.order && !has_more
    }
}

/// Whether a request and a session both have an identity, and it is the same one.
fn are_same(stated: Option<&str>, own: Option<&str>) -> bool {
    let (Some(stated), Some(own)) = (stated, own) else { return false };
    is_same(stated, own)
}
