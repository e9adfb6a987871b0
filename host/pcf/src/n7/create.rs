//! Npcf_SMPolicyControl_Create (TS 29.512 4.2.2).

use arpeggio_engine::{BodyError, Flaw, Network, model::Session};
use arpeggio_sbi::{Body, Features, common::Ambr, n7::SmPolicyContextData};
use serde_json::{Value, json};
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use crate::{
    Decide, Pcf, ProblemDetails, Reply,
    body::{check_uri, read_tree},
    delivery::Round,
    message::{Effects, SM_POLICIES},
    session::*,
    table::Entry,
};

/// TS 29.512 5.8: NetLoc, RAN-NAS-Cause, ProvAFsignalFlow, PCSCF-Restoration-Enhancement,
/// MultiIpv6AddrPrefix, PDUSessionRelCause, EPSFallbackReport, ES3XX, SatBackhaulCategoryChg, MPSforDTS,
/// AccNetChargId_String and UnlimitedMultiIpv6Prefix.
const FEATURES: &[u8] = &[6, 7, 8, 9, 16, 28, 35, 43, 53, 56, 69, 83];

#[derive(Debug)]
pub(crate) struct Create {
    pub(crate) session: Session,
    data: SmPolicyContextData,
    json: Box<str>,
}

/// Any JSON object.
#[derive(serde::Deserialize)]
struct Anything {}

impl Body for Anything {
    const NAME: &'static str = SmPolicyContextData::NAME;
}

impl Create {
    /// An emergency session needs only its DNN and a `notificationUri`. Each other mandatory member
    /// that is missing or wrong gets a stand-in.
    pub(crate) fn read(network: &Network, body: &[u8], ignored: &mut Vec<Flaw>) -> Result<Self, BodyError> {
        let error = match Self::read_whole(network, body, ignored) {
            Err(error @ (BodyError::MandatoryMissing { .. } | BodyError::MandatoryIncorrect(_))) => error,
            other => return other,
        };
        let mut tree = read_tree::<Anything>(body, ignored)?.1;
        let mut stand_ins =
            json!({"supi": "", "pduSessionId": 0, "pduSessionType": "IPV4V6", "sliceInfo": {"sst": 1}});
        let mut latest = error.clone();
        loop {
            let flaw = ProblemDetails::from(latest).invalid_params.pop().ok_or_else(|| error.clone())?;
            let name = flaw.pointer.split('/').nth(1).unwrap_or_default();
            let stand_in = stand_ins.get_mut(name).map(Value::take).filter(|it| !it.is_null());
            let (stand_in, members) = stand_in.zip(tree.as_object_mut()).ok_or_else(|| error.clone())?;
            members.insert(name.into(), stand_in);
            ignored.push(flaw);
            latest = match Self::read_whole(network, tree.to_string().as_bytes(), ignored) {
                Ok(create) => return if create.session.emergency { Ok(create) } else { Err(error) },
                Err(next) => next,
            };
        }
    }

    fn read_whole(network: &Network, body: &[u8], ignored: &mut Vec<Flaw>) -> Result<Self, BodyError> {
        let (read, repaired) = SmPolicyContextData::read_repaired(body)?;
        let data = read.value;
        check_uri("/notificationUri", &data.notification_uri).map_err(BodyError::MandatoryIncorrect)?;
        ignored.extend(read.ignored);
        let json = repaired.map_or_else(|| arpeggio_sbi::compact(body), |tree| tree.to_string().into());
        let create = Self { session: network.session(&data), data, json };
        let too_many = format!("a session may have {MAX_PREFIXES} framed routes at most");
        ignored.extend(
            (create.routes().count() > MAX_PREFIXES).then(|| Flaw::new("/ipv4FrameRouteList", too_many)),
        );
        Ok(create)
    }

    fn routes(&self) -> impl Iterator<Item = ipnet::IpNet> {
        let lists = [&self.data.ipv4_frame_route_list, &self.data.ipv6_frame_route_list];
        lists.into_iter().flatten().flatten().map(ipnet::IpNet::trunc)
    }

    fn addresses(&self) -> Addresses {
        Addresses {
            ipv4: self.data.ipv4_address,
            ipv6: self.data.ipv6_address_prefix.map(|prefix| prefix.0),
            domain: self.data.ip_domain.as_deref().map(Into::into),
            earlier_ipv6: Vec::new(),
            routes: self.routes().take(MAX_PREFIXES).collect(),
        }
    }

    /// What it would have in common with another session, its address first.
    pub(crate) fn keys(&self, request_context: &RequestContext) -> Vec<Key> {
        let others =
            self.owner().map(Key::Owner).into_iter().chain(self.slot(request_context).map(Key::Slot));
        self.addresses().prefixes().map(Key::Prefix).chain(others).collect()
    }

    /// Open5GS numbers its URIs from 1 again after a restart, and does not check `resourceUri`. The
    /// old session's rules would go to the new subscriber. Requests made by hand do share a URI.
    fn slot(&self, request_context: &RequestContext) -> Option<Fingerprint> {
        let uri = self.notification_uri();
        (request_context.is_from_smf && uri.contains("/nsmf-callback/v1/sm-policy-notify/"))
            .then(|| fingerprint(uri))
    }

    /// TS 23.527 6.3: a later `recoveryTime` shows that the SMF has restarted.
    fn smf_run(&self) -> Option<SmfRun> {
        let started = OffsetDateTime::parse(self.data.recovery_time.as_ref()?, &Rfc3339).ok()?;
        let [smf, _] = fingerprint(&self.data.smf_id.as_ref()?.to_ascii_lowercase());
        Some(SmfRun { smf, started: (started.unix_timestamp_nanos() / 1_000_000).try_into().ok()? })
    }

    pub(crate) fn notification_uri(&self) -> &str {
        &self.data.notification_uri
    }

    /// TS 29.512 4.2.7: two creates collide when SUPI and PDU session id match.
    fn owner(&self) -> Option<Fingerprint> {
        let SmPolicyContextData { pdu_session_id, ipv4_address, ipv6_address_prefix, .. } = &self.data;
        if let Some(supi) = &self.session.supi {
            return Some(owner_of(*pdu_session_id, supi));
        }
        // Callers without a SIM share a placeholder, and cloned handsets even a PEI. Only the same
        // address as well shows that it is the same session.
        let address =
            ipv4_address.map(|v4| v4.to_string()).or(ipv6_address_prefix.map(|v6| v6.0.to_string()));
        Some(fingerprint(&format!("{pdu_session_id}@{} {}", address?, self.session.pei.as_ref()?)))
    }
}

impl<D: Decide> Pcf<D> {
    pub(crate) fn create_sm_policy(
        &self,
        create: Create,
        request_context: &RequestContext,
        round: &Round,
    ) -> Result<Reply, ProblemDetails> {
        let (owner, smf_run, addresses) = (create.owner(), create.smf_run(), create.addresses());
        let rivals = owner.map(|owner| self.table.find(&Key::Owner(owner))).unwrap_or_default();
        if let Some(reply) =
            rivals.iter().find_map(|rival| self.repeat(rival, &create, request_context, round))
        {
            return Ok(reply);
        }
        self.check_room(&rivals, request_context)?;
        let slot = create.slot(request_context);
        let evicted = slot.map(|slot| self.table.find(&Key::Slot(slot))).unwrap_or_default();
        let Create { session, data, json } = create;

        // TS 29.512 4.2.2.9: local policy alone decides; no subscription is looked up.
        let decision = self.decider.session(&session, request_context.arrival);
        let granted = match decision.verdict {
            Ok(arp) => arp,
            Err(rejection) => return Ok(Reply::rejected(rejection, &decision.reason)),
        };

        // With its address, so that a call needs only one shard of a store.
        let first = addresses.prefixes().next().map(Key::Prefix).or(owner.map(Key::Owner));
        let group = first.filter(|_| self.reserved_ids.is_some()).and_then(Key::index).map_or(0, |it| it.1);
        let (id, default_ambr) = (self.new_id(group), self.config.rules.session_ambr);
        let ambr = data.subs_sess_ambr.unwrap_or(Ambr { uplink: default_ambr, downlink: default_ambr });
        let mut association = Association {
            id,
            order: self.table.next_order(round.now),
            uri: format!("{}{SM_POLICIES}/{id}", request_context.api_root).into(),
            notification_uri: data.notification_uri.into(),
            moved_update_uri: None,
            context: json,
            is_location_outdated: false,
            follows_cell: self.policy_reads_cell(),
            owner,
            originated: request_context.originated,
            priority: request_context.priority,
            smf_run,
            slot,
            heard: request_context.arrival.time,
            features: data.supp_feat.unwrap_or_default() & Features::of(FEATURES),
            emergency_call: self.table.callers.last_call(&session, request_context.arrival.time),
            session,
            addresses,
            usage: data.qos_flow_usage.as_deref().map(DefaultFlowUsage::read),
            ambr,
            spare_ambr: self.config.rules.spare_ambr(ambr),
            ue_filters: data.num_of_pack_filter.filter(|&filters| filters > 0),
            granted,
            rules: Vec::new(),
            last_rule: 0,
            apps: Vec::new(),
            departed: Vec::new(),
            revision: 0,
            outbox: Default::default(),
            ended: None,
        };
        association.confine(&self.config.destinations);

        let reply = Reply::json(201, &self.whole_policy(&association)).with("location", &*association.uri);
        let (entry, rivals) = self.table.insert(association);
        let mut effects = match self.config.bsf {
            Some(_) => self.change(&entry, round, |_| (), |()| true).1,
            None => Effects { receipts: Vec::from_iter(self.save(&entry)), ..Effects::default() },
        };
        for old in evicted {
            effects.extend(self.change(&old, round, |old| old.end(request_context), |()| true).1);
        }
        for rival in rivals {
            // A SUPI need not be authenticated, and a create can be a stray.
            let give_way = |rival: &mut Association| match rival.has_emergency_call(None) {
                true => rival.question(round),
                false => rival.end(request_context),
            };
            effects.extend(self.change(&rival, round, give_way, |()| true).1);
        }
        effects.extend(self.question_earlier_holders(&entry, round));
        smf_run.into_iter().for_each(|run| self.table.note_run(run));
        Ok(reply.causing(effects))
    }

    /// The 201 again, if `create` is the one that made this session.
    fn repeat(
        &self,
        entry: &Entry,
        create: &Create,
        request_context: &RequestContext,
        round: &Round,
    ) -> Option<Reply> {
        let answer = |association: &mut Association| {
            let is_recent = association.heard.abs_diff(request_context.arrival.time) <= REPEAT_SECONDS;
            let is_repeated = association.ended.is_none()
                && association.context == create.json
                && (is_recent && association.originated == request_context.originated
                    || association.has_emergency_call(None));
            is_repeated.then_some(())?;
            // The policy may have changed since.
            association.granted =
                self.decider.session(&association.session, request_context.arrival).verdict.ok()?;
            association.confine(&self.config.destinations);
            association.order = self.table.next_order(round.now);
            if association.apps.is_empty() {
                association.outbox.smf.confirm(&association.answerable_difference(round), round);
            }
            Some(Reply::json(201, &self.whole_policy(association)).with("location", &*association.uri))
        };
        let (reply, effects) = self.change(entry, round, answer, Option::is_some);
        reply.map(|reply| reply.causing(effects))
    }

    fn check_room(&self, rivals: &[Entry], request_context: &RequestContext) -> Result<(), ProblemDetails> {
        let most = self.config.max_sessions;
        let most = if request_context.emergency { most.saturating_add((most / 4).max(1000)) } else { most };
        // TS 29.512 4.2.7: the newer of two colliding creates wins.
        if request_context.originated.is_some()
            && rivals.iter().any(|rival| rival.lock().originated > request_context.originated)
        {
            return Err(ProblemDetails::new(
                403,
                "LATE_OVERLAPPING_REQUEST",
                "a newer create for this PDU session exists",
            ));
        }
        if rivals.is_empty() && self.table.population() >= most {
            return Err(ProblemDetails::new(
                500,
                "INSUFFICIENT_RESOURCES",
                format!("this PCF holds {most} sessions at most"),
            ));
        }
        Ok(())
    }
}
