//! Npcf_SMPolicyControl_Create (TS 29.512 4.2.2).

use arpeggio_engine::{BodyError, Flaw, Network, model::Session};
use arpeggio_sbi::{Body, common::Ambr, n7::SmPolicyContextData};
use sha2::{Digest, Sha256};

use crate::{
    Decide, Pcf, ProblemDetails, Reply,
    association::{Addresses, Association, DefaultFlowUsage},
    journal::Effects,
    message::SM_POLICIES,
    request::{Envelope, check_uri},
    table::{Fingerprint, Key},
};

#[derive(Debug)]
pub(crate) struct Create {
    pub(crate) session: Session,
    data: SmPolicyContextData,
    json: Box<str>,
}

impl Create {
    pub(crate) fn read(network: &Network, body: &[u8], ignored: &mut Vec<Flaw>) -> Result<Self, BodyError> {
        let (read, repaired) = SmPolicyContextData::read_repaired(body)?;
        let data = read.value;
        check_uri("/notificationUri", &data.notification_uri).map_err(BodyError::MandatoryIncorrect)?;
        ignored.extend(read.ignored);
        let json = repaired.map_or_else(|| arpeggio_sbi::compact(body), |tree| tree.to_string().into());
        Ok(Self { session: network.session(&data), data, json })
    }

    pub(crate) fn notification_uri(&self) -> &str {
        &self.data.notification_uri
    }

    /// TS 29.512 4.2.7: two creates collide when SUPI and PDU session id match.
    fn owner(&self) -> Option<Fingerprint> {
        let SmPolicyContextData { pdu_session_id, ipv4_address, ipv6_address_prefix, .. } = &self.data;
        let digest = Sha256::digest(match &self.session.supi {
            Some(supi) => format!("{pdu_session_id} {supi}"),
            // Callers without a SIM share a placeholder, and cloned handsets even a PEI. Only the
            // same address as well shows that it is the same session.
            None => {
                let address =
                    ipv4_address.map(|v4| v4.to_string()).or(ipv6_address_prefix.map(|v6| v6.0.to_string()));
                format!("{pdu_session_id}@{} {}", address?, self.session.pei.as_ref()?)
            }
        });
        let (words, _) = digest.as_chunks();
        Some(words.first_chunk()?.map(u64::from_be_bytes))
    }
}

impl<D: Decide> Pcf<D> {
    pub(crate) fn create_sm_policy(
        &self,
        create: Create,
        envelope: &Envelope,
    ) -> Result<Reply, ProblemDetails> {
        let owner = create.owner();
        self.check_room(owner, envelope)?;
        let Create { session, data, json } = create;

        // TS 29.512 4.2.2.9: local policy alone decides; no subscription is looked up.
        let decision = self.decider.session(&session, envelope.arrival);
        let granted = match decision.verdict {
            Ok(arp) => arp,
            Err(rejection) => return Ok(Reply::rejected(rejection, &decision.reason)),
        };

        let (id, default_ambr) = (self.new_id(), self.config.rules.session_ambr);
        let mut association = Association {
            id,
            order: self.table.next_order(),
            uri: format!("{}{SM_POLICIES}/{id}", envelope.api_root).into(),
            notification_uri: data.notification_uri.into(),
            context: json,
            owner,
            originated: envelope.originated,
            priority: envelope.priority,
            session,
            addresses: Addresses {
                ipv4: data.ipv4_address,
                ipv6: data.ipv6_address_prefix.map(|prefix| prefix.0),
                domain: data.ip_domain.map(Into::into),
            },
            usage: data.qos_flow_usage.map(|usage| match usage.as_str() {
                "IMS_SIG" => DefaultFlowUsage::ImsSignalling,
                _ => DefaultFlowUsage::General,
            }),
            ambr: data.subs_sess_ambr.unwrap_or(Ambr { uplink: default_ambr, downlink: default_ambr }),
            granted,
            rules: Vec::new(),
            last_rule: 0,
            apps: Vec::new(),
            to_smf: Default::default(),
            to_af: Default::default(),
            ended: None,
            progress: None,
        };
        association.confine(&self.config.destinations);

        let reply = Reply::json(201, &self.whole_policy(&association)).with("location", &*association.uri);
        let (entry, rivals) = self.table.insert(association);
        let mut effects = Effects { receipts: Vec::from_iter(self.save(&entry)), ..Effects::default() };
        for rival in rivals {
            effects.extend(self.change(&rival, |rival| rival.end(envelope), |()| true).1);
        }
        Ok(reply.causing(effects))
    }

    fn check_room(&self, owner: Option<Fingerprint>, envelope: &Envelope) -> Result<(), ProblemDetails> {
        let most = self.config.max_sessions;
        let most = if envelope.emergency { most.saturating_add((most / 4).max(1000)) } else { most };
        let is_full = self.table.counts().sessions >= most;
        if !is_full && envelope.originated.is_none() {
            return Ok(());
        }
        let rivals = owner.map(|owner| self.table.find(&Key::Owner(owner))).unwrap_or_default();
        // TS 29.512 4.2.7: the newer of two colliding creates wins.
        if envelope.originated.is_some()
            && rivals.iter().any(|rival| rival.lock().originated > envelope.originated)
        {
            return Err(ProblemDetails::new(
                403,
                "LATE_OVERLAPPING_REQUEST",
                "a newer create for this PDU session exists",
            ));
        }
        if is_full && rivals.is_empty() {
            return Err(ProblemDetails::new(
                500,
                "INSUFFICIENT_RESOURCES",
                format!("this PCF holds {most} sessions at most"),
            ));
        }
        Ok(())
    }
}
