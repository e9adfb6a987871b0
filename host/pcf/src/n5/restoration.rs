//! P-CSCF restoration (TS 29.514 4.2.2.27): the UE is to look for another P-CSCF.

use std::net::IpAddr;

use arpeggio_engine::{BodyError, Flaw};
use arpeggio_sbi::{Body, n5::AppSessionContextReqData};

use super::{binding::Binding, create::address};
use crate::{Decide, Pcf, ProblemDetails, Reply, session::*};

impl<D: Decide> Pcf<D> {
    /// A `PcscfRestorationRequestData` has the members that a service is bound by.
    pub(crate) fn read_restoration(
        &self,
        body: &[u8],
        ignored: &mut Vec<Flaw>,
        sought: &mut Vec<Key>,
    ) -> Result<Binding, ProblemDetails> {
        let read = AppSessionContextReqData::read(body)?;
        let data = read.value;
        ignored.extend(read.ignored);
        let addresses: Vec<IpAddr> =
            [&data.ue_ipv4, &data.ue_ipv6].into_iter().flatten().filter_map(|text| address(text)).collect();
        if addresses.is_empty() {
            return Err(BodyError::MandatoryMissing {
                pointer: "/ueIpv4",
                body: "PcscfRestorationRequestData",
            }
            .into());
        }
        let binding = self.bind_seeking(&data, &addresses, sought)?;
        // It would cost another subscriber the registration.
        if binding.is_guess {
            let detail = "the PDU session with this UE address may be another subscriber's; check `supi` and `ipDomain`";
            return Err(ProblemDetails::new(500, "PDU_SESSION_NOT_AVAILABLE", detail));
        }
        Ok(binding)
    }
}

impl Association {
    pub(crate) fn restore_pcscf(
        &mut self,
        request_context: &RequestContext,
    ) -> Result<Reply, ProblemDetails> {
        if self.ended.is_some() {
            return Err(ProblemDetails::new(500, "PDU_SESSION_NOT_AVAILABLE", "the PDU session has ended"));
        }
        // The SMF may release the session for it (TS 23.380 5.8).
        if self.has_emergency_call(None) {
            let detail = "the PDU session carries an emergency call, which a restoration could end";
            return Err(ProblemDetails::new(403, "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED", detail));
        }
        self.outbox.smf.edit(|pending| pending.restore_pcscf = true);
        self.outbox.smf.raise_priority(request_context.callback_priority(None));
        Ok(Reply::empty(204))
    }
}
