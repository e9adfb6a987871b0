//! Keeps a binding for each of a session's addresses at the BSF (TS 29.521 4.2.2 and 4.2.3), where a
//! P-CSCF finds its PCF.
//!
//! As with the SMF, each request is cut from the difference between what is wanted and what is
//! confirmed. One goes at a time, and it is about the first of the session's [`BsfBinding`]s.
//!
//! Sessions that share an address may share a binding. Open5GS's BSF answers a second registration
//! with the first's id, and free5GC's refuses it. So whenever a binding is deleted, the address's
//! other holders count theirs as unconfirmed if it may have been that one.

use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::{Value, json};

use super::{Callback, Delivery, Round};
use crate::session::*;

const BINDINGS: &str = "/nbsf-management/v1/pcfBindings";

/// A binding that the BSF no longer has.
pub(crate) struct Deleted {
    pub(crate) address: IpNet,
    pub(crate) id: Box<str>,
}

impl Association {
    /// Has the BSF sent the next step from what it has to what it should have.
    pub(super) fn mind_bindings(&mut self, round: &Round) {
        let Some(root) = &round.config.bsf else { return };
        let wanted = self.wanted_bindings();
        let is_wanted = |binding: &BsfBinding| wanted.iter().any(|it| is_same_address(it, binding));
        let is_needless = |binding: &BsfBinding| {
            !is_wanted(binding) && matches!(binding.state, Registration::Absent | Registration::Refused)
        };

        let Outbox { af, bindings, .. } = &mut self.outbox;
        let request = af.firsts().find(|notification| notification.app == BSF);
        if let Some(notification) = request {
            let is_idle = notification.queue.turn.is_none() && notification.method() == "POST";
            if !(is_idle && bindings.first().is_some_and(is_needless)) {
                return;
            }
            af.forget(BSF);
        }
        bindings.retain(|binding| !is_needless(binding));
        for binding in &wanted {
            if !bindings.iter().any(|known| is_same_address(known, binding)) {
                bindings.reserve_exact(1);
                bindings.push(BsfBinding::new(binding.address, binding.domain.clone()));
            }
        }

        let is_settled = |binding: &BsfBinding| {
            is_wanted(binding) && matches!(binding.state, Registration::Confirmed(_) | Registration::Refused)
        };
        let Some(next) = bindings.iter().position(|binding| !is_settled(binding)) else { return };
        bindings.swap(0, next);
        let Some(binding) = bindings.first_mut() else { return };
        match &binding.state {
            Registration::Confirmed(id) => binding.state = Registration::Leaving(id.clone()),
            Registration::Absent => binding.deleted_meanwhile.clear(),
            _ => {}
        }
        if let Some(notification) = self.request_to_bsf(root, round) {
            self.outbox.af.push(notification);
        }
    }

    /// Has each address registered that the BSF has refused, or that was there before the BSF was
    /// configured. Returns whether there is one.
    pub(crate) fn retry_bindings(&mut self, round: &Round) -> bool {
        if round.config.bsf.is_none() {
            return false;
        }
        self.outbox.bindings.retain(|binding| binding.state != Registration::Refused);
        let is_known = |wanted| self.outbox.bindings.iter().any(|known| is_same_address(known, wanted));
        !self.wanted_bindings().iter().all(is_known)
    }

    /// The request that takes its first binding one step further.
    fn request_to_bsf(&self, root: &str, round: &Round) -> Option<AfNotification> {
        let (binding, class) = (self.outbox.bindings.first()?, self.class());
        let mut notification = AfNotification {
            app: BSF,
            uri: format!("{root}{BINDINGS}"),
            priority: class.priority(self.priority),
            emergency: class == Class::Emergency,
            since: round.seconds(),
            ..AfNotification::default()
        };
        match &binding.state {
            // TS 29.521 4.2.3.2
            Registration::Leaving(id) => {
                notification.uri += &format!("/{id}");
                notification.is_termination = true;
            }
            // TS 29.521 4.2.4.2
            Registration::Conflicting => {
                notification.uri += &format!("?{}", query_for(&self.pcf_binding(binding)?))
            }
            // TS 29.521 4.2.2.2
            _ => notification.body = self.pcf_binding(binding)?.to_string(),
        }
        Some(notification)
    }

    /// Takes the outcome of a request about its first binding.
    pub(crate) fn bsf_answered(&mut self, callback: &Callback, delivery: Delivery) -> Option<Deleted> {
        let (status, body) = match delivery {
            Delivery::Answered(status, body) if !delivery.is_trouble() => (status, body),
            _ => {
                if delivery.may_have_arrived() {
                    self.doubt_registration();
                }
                return None;
            }
        };
        let is_foreign = callback.method == "GET" && self.leads_elsewhere(body);
        let binding = self.outbox.bindings.first_mut()?;
        let id = callback.binding_id.as_deref().unwrap_or_default();
        let has_id = (200..300).contains(&status) && !id.is_empty();

        binding.state = match (&binding.state, callback.method) {
            (Registration::Leaving(id), "DELETE") if callback.uri.ends_with(&**id) => {
                let deleted = Deleted { address: binding.address, id: id.clone() };
                self.outbox.bindings.remove(0);
                return Some(deleted);
            }
            // Release 2 left this one on its way.
            (_, "DELETE") => return None,
            _ if has_id && binding.deleted_meanwhile.iter().any(|deleted| **deleted == *id) => {
                Registration::Absent
            }
            // The SMF has now given this subscriber's session with this address to us, so that binding
            // is left over. Ours is registered once it is deleted.
            _ if has_id && is_foreign => Registration::Leaving(id.into()),
            _ if has_id => Registration::Confirmed(id.into()),
            (_, "POST") if status == 403 => Registration::Conflicting,
            // What stood in its way may be gone.
            _ if !binding.deleted_meanwhile.is_empty() => Registration::Absent,
            _ => Registration::Refused,
        };
        if binding.state != Registration::Conflicting {
            binding.deleted_meanwhile = Vec::new();
        }
        None
    }

    /// Whether a `PcfBinding` that the BSF has found names another PCF than this session's.
    fn leads_elsewhere(&self, found: &[u8]) -> bool {
        let own = self.outbox.bindings.first().and_then(|binding| self.pcf_binding(binding));
        let (Some(own), Ok(found)) = (own, serde_json::from_slice::<Value>(found)) else { return false };
        let parts = [
            "/pcfFqdn",
            "/pcfIpEndPoints/0/ipv4Address",
            "/pcfIpEndPoints/0/ipv6Address",
            "/pcfIpEndPoints/0/port",
        ];
        parts.iter().any(|part| own.pointer(part).is_some_and(|own| found.pointer(part) != Some(own)))
    }

    /// The request that is on its way to the BSF may or may not be carried out.
    pub(super) fn doubt_registration(&mut self) {
        if let Some(binding) = self.outbox.bindings.first_mut().filter(|it| it.state == Registration::Absent)
        {
            binding.state = Registration::InDoubt;
        }
    }

    /// Returns whether one of its own bindings may have gone with that one.
    pub(crate) fn note_deleted_binding(&mut self, deleted: &Deleted) -> bool {
        let mut matters = false;
        for binding in &mut self.outbox.bindings {
            matters |= binding.note_deletion(deleted.address, &deleted.id);
        }
        matters
    }

    /// Gives the binding of a session that release 2 has stored to that session's first address.
    pub(crate) fn take_sole_binding(&mut self) {
        let Some(sole) = self.outbox.sole_binding.take() else { return };
        let Some(mut binding) = self.bindings_of_addresses().into_iter().next() else { return };
        binding.state = match sole.id {
            None => Registration::InDoubt,
            Some(id) if id.is_empty() => Registration::Absent,
            Some(id) => Registration::Confirmed(id),
        };
        self.outbox.bindings.push(binding);
    }

    fn wanted_bindings(&self) -> Vec<BsfBinding> {
        if self.ended.is_some() { Vec::new() } else { self.bindings_of_addresses() }
    }

    fn bindings_of_addresses(&self) -> Vec<BsfBinding> {
        let Addresses { ipv4, domain, .. } = &self.addresses;
        let ipv4 = ipv4.map(|address| BsfBinding::new(IpNet::V4(address.into()), domain.clone()));
        let ipv6 = self.addresses.ipv6_prefixes().map(|prefix| BsfBinding::new(prefix.into(), None));
        ipv4.into_iter().chain(ipv6).collect()
    }

    /// The `PcfBinding` for one of its addresses, with the framed routes of that address's family.
    fn pcf_binding(&self, binding: &BsfBinding) -> Option<Value> {
        let (own, session) = (self.uri.parse::<http::Uri>().ok()?, &self.session);
        let port = own.port_u16().unwrap_or_else(|| if own.scheme_str() == Some("https") { 443 } else { 80 });
        let (end_point, name) = match own.host()?.trim_matches(['[', ']']).parse() {
            Ok(IpAddr::V4(address)) => (json!({"ipv4Address": address, "port": port}), None),
            Ok(IpAddr::V6(address)) => (json!({"ipv6Address": address, "port": port}), None),
            Err(_) => (json!({"port": port}), own.host()),
        };
        let is_of_family = |route: &&IpNet| route.addr().is_ipv4() == binding.address.addr().is_ipv4();
        let routes: Vec<&IpNet> = self.addresses.routes.iter().filter(is_of_family).collect();
        let routes = Some(routes).filter(|routes| !routes.is_empty());
        let addresses = match binding.address {
            IpNet::V4(address) => {
                json!({"ipv4Addr": address.addr(), "ipDomain": binding.domain, "ipv4FrameRouteList": routes})
            }
            IpNet::V6(prefix) => json!({"ipv6Prefix": prefix, "ipv6FrameRouteList": routes}),
        };
        let members = json!({
            "supi": session.supi, "gpsi": session.gpsi, "dnn": session.dnn,
            "snssai": {"sst": session.slice.sst, "sd": session.slice.sd.map(|sd| format!("{sd:06x}"))},
            "pcfFqdn": name, "pcfIpEndPoints": [end_point],
        });
        // A merge leaves out each `null`.
        let mut body = Value::Null;
        arpeggio_sbi::merge_patch(&mut body, members);
        arpeggio_sbi::merge_patch(&mut body, addresses);
        Some(body)
    }
}

fn is_same_address(one: &BsfBinding, other: &BsfBinding) -> bool {
    one.address == other.address && one.domain == other.domain
}

/// The query of a discovery that finds this `PcfBinding`.
fn query_for(binding: &Value) -> String {
    let mut query = form_urlencoded::Serializer::new(String::new());
    for name in ["ipv4Addr", "ipv6Prefix", "ipDomain", "supi", "gpsi", "dnn", "snssai"] {
        match binding.get(name) {
            Some(Value::String(text)) => query.append_pair(name, text),
            Some(object) => query.append_pair(name, &object.to_string()),
            None => continue,
        };
    }
    query.finish()
}
