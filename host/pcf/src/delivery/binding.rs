//! Keeps a session's binding at the BSF (TS 29.521 4.2.2 and 4.2.3), where a P-CSCF finds its PCF.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::{Delivery, Round};
use crate::session::*;

const BINDINGS: &str = "/nbsf-management/v1/pcfBindings";

impl Association {
    /// Has the BSF sent the next step from what it has to what it should have.
    pub(super) fn mind_binding(&mut self, round: &Round) {
        let Some(root) = &round.config.bsf else { return };
        let wanted = self.binding().map(|body| body.to_string());
        let digest = wanted.as_deref().map(fingerprint).map(|[digest, _]| digest);
        let held = self.outbox.binding.as_deref();
        let is_current = held.map(|held| held.digest) == digest;
        let waiting = self.outbox.af.firsts().find(|notice| notice.app == BSF);
        match waiting {
            Some(notice) if is_current || notice.is_termination || notice.lane.turn.is_some() => return,
            Some(_) => self.outbox.af.forget(BSF),
            None if is_current && held.is_none_or(|held| held.id.is_some()) => return,
            None => {}
        }
        let registered = self.outbox.binding.take().and_then(|held| held.id).filter(|id| !id.is_empty());
        let (uri, body) = match (registered, wanted.zip(digest)) {
            (Some(id), _) => (format!("{root}{BINDINGS}/{id}"), String::new()),
            (None, Some((body, digest))) => {
                self.outbox.binding = Some(Registered { digest, id: None }.into());
                (format!("{root}{BINDINGS}"), body)
            }
            (None, None) => return,
        };
        let (class, is_termination, since) = (self.class(), body.is_empty(), round.seconds());
        let (priority, emergency) = (class.priority(self.priority), class == Class::Emergency);
        self.outbox.af.push(Notice {
            app: BSF,
            uri,
            body,
            priority,
            emergency,
            is_termination,
            since,
            ..Notice::default()
        });
    }

    /// For the last word on a registration.
    pub(crate) fn bsf_answered(&mut self, delivery: Delivery) {
        let location = if let Delivery::Answered(200..300, location) = delivery { location } else { b"" };
        let id = str::from_utf8(location).unwrap_or_default().rsplit('/').next().unwrap_or_default();
        self.outbox.binding.iter_mut().for_each(|held| held.id = Some(id.into()));
    }

    /// Its `PcfBinding`, while it has an address.
    fn binding(&self) -> Option<Value> {
        let Addresses { ipv4, ipv6, domain, .. } = &self.addresses;
        (self.ended.is_none() && (ipv4.is_some() || ipv6.is_some())).then_some(())?;
        let (own, session) = (self.uri.parse::<http::Uri>().ok()?, &self.session);
        let port = own.port_u16().unwrap_or_else(|| if own.scheme_str() == Some("https") { 443 } else { 80 });
        let (end_point, name) = match own.host()?.trim_matches(['[', ']']).parse() {
            Ok(IpAddr::V4(address)) => (json!({"ipv4Address": address, "port": port}), None),
            Ok(IpAddr::V6(address)) => (json!({"ipv6Address": address, "port": port}), None),
            Err(_) => (json!({"port": port}), own.host()),
        };
        let mut binding = Value::Null;
        // A merge leaves out each `null`.
        let members = json!({
            "supi": session.supi, "gpsi": session.gpsi, "dnn": session.dnn,
            "snssai": {"sst": session.slice.sst, "sd": session.slice.sd.map(|sd| format!("{sd:06x}"))},
            "ipv4Addr": ipv4, "ipv6Prefix": ipv6, "ipDomain": domain,
            "pcfFqdn": name, "pcfIpEndPoints": [end_point],
        });
        arpeggio_sbi::merge_patch(&mut binding, members);
        Some(binding)
    }
}
