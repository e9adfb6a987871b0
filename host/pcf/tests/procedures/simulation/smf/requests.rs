//! What an SMF does of its own accord: it creates, updates and deletes, moves sessions and crashes.

use std::collections::BTreeSet;

use arpeggio_testkit::{
    bodies::N7,
    smf::{Make, Session},
};
use serde_json::{Value, json};

use super::{CELLS_IN_AREA, Dialect, Location, PduSession, State, cell_in, plmn};
use crate::simulation::world::{Event, World};

const MOST_LIVE_SESSIONS: usize = 5;
/// So few that they overlap, and are soon given out again.
const POOL: [&str; 2] = ["198.51.100.1", "198.51.100.2"];

/// The `notificationUri` of a session at one instance of its SMF.
pub(super) fn notification_uri(dialect: Dialect, smf: usize, instance: u16, session: usize) -> String {
    let path = if dialect == Dialect::Open5gs { "nsmf-callback/v1/sm-policy-notify" } else { "sm" };
    format!("http://127.0.1.{smf}:{}/{path}/{session}", 7000 + instance)
}

impl World<'_> {
    /// One of the live sessions that `suit`.
    pub(in crate::simulation) fn some_session(
        &mut self,
        suit: impl Fn(&PduSession) -> bool,
    ) -> Option<usize> {
        let live =
            (0..self.sessions.len()).filter(|&it| self.sessions[it].is_live() && suit(&self.sessions[it]));
        self.random.choice(Vec::from_iter(live))
    }

    fn free_address(&mut self, smf: usize, dnn: &str) -> Option<String> {
        let has_one_pool = self.smfs[smf].has_one_pool;
        let is_taken = |address: &str| {
            let mut of_smf = self.sessions.iter().filter(|it| it.is_live() && it.smf == smf);
            of_smf.any(|it| it.ipv4 == address && (has_one_pool || it.dnn == dnn))
        };
        let free: Vec<&str> = POOL.into_iter().filter(|address| !is_taken(address)).collect();
        self.random.choice(free).map(String::from)
    }

    /// 4.2.2.2
    pub(in crate::simulation) fn establish(&mut self) {
        let number = self.sessions.len();
        let subscriber = self.random.usize(..self.subscribers.len());
        let smf = self.random.usize(..self.smfs.len());
        let dnn = self.random.choice(["sos", "sos", "ims", "ims", "internet"]).unwrap();
        let pdu_session_id = self.random.u8(1..=4);
        // TS 23.501 5.16.4.9: a new emergency session clears the UE's old one.
        let is_replaced = |old: &PduSession| {
            let clashes = old.pdu_session_id == pdu_session_id || old.is_emergency() && dnn == "sos";
            old.subscriber == subscriber && clashes
        };
        while let Some(old) = self.some_session(is_replaced) {
            self.release_session(old);
        }
        if self.sessions.iter().filter(|it| it.is_live()).count() >= MOST_LIVE_SESSIONS {
            return;
        }
        let Some(ipv4) = self.free_address(smf, dnn) else { return };
        let ipv6 = (self.random.u8(..4) == 0).then(|| format!("2001:db8:{:x}::1/128", number + 1));

        let (who, its_smf) = (&self.subscribers[subscriber], &self.smfs[smf]);
        let arp = json!({"priorityLevel": self.random.choice([3, 9]).unwrap(), "preemptCap": "NOT_PREEMPT",
            "preemptVuln": "PREEMPTABLE"});
        let mut context = json!({
            "supi": who.supi, "pduSessionId": pdu_session_id, "pduSessionType": "IPV4V6", "dnn": dnn,
            "sliceInfo": {"sst": its_smf.sst}, "ipv4Address": ipv4, "ratType": "NR", "servingNetwork": plmn(),
            "notificationUri": notification_uri(its_smf.dialect, smf, 0, number),
            "subsDefQos": {"5qi": self.random.choice([5, 5, 9]).unwrap(), "arp": arp},
        });
        let location = its_smf.location(who.cell);
        let by_dialect = match its_smf.dialect {
            Dialect::Open5gs => {
                json!({"suppFeat": "4000000", "gpsi": who.gpsi, "userLocationInfo": location})
            }
            Dialect::Free5gc => json!({"suppFeat": "F", "accessType": "3GPP_ACCESS"}),
            Dialect::Conforming { .. } => json!({"suppFeat": "ffffffffffffffffffffffff", "gpsi": who.gpsi,
                "userLocationInfo": location, "accessType": "3GPP_ACCESS", "ipDomain": its_smf.domain}),
        };
        arpeggio_sbi::merge_patch(&mut context, by_dialect);
        arpeggio_sbi::merge_patch(&mut context, json!({"ipv6AddressPrefix": ipv6}));
        let make = if its_smf.dialect == Dialect::Open5gs { Make::Open5gs } else { Make::Standard };
        let (cell, sst, domain) = (who.cell, its_smf.sst, its_smf.domain);

        let created = self.request("POST", N7, &context);
        self.note(format_args!(
            "session {number} ({}): subscriber {subscriber}, {dnn}, {ipv4}, SMF {smf}, SST {sst}, {domain:?}",
            created.path.replace(N7, "")
        ));
        assert_eq!(created.status, 201, "{}", created.body);
        self.history.check_schema("SmPolicyDecision", &created.body);
        self.sessions.push(PduSession {
            subscriber,
            smf,
            dnn,
            sst,
            ipv4,
            ipv6,
            path: created.path,
            state: State::Live,
            policy: Session::new(make, &created.body),
            location: Location { stored: cell, is_on_wlan: false, given: cell, is_outdated: false },
            updates: 0,
            has_refused: false,
            pdu_session_id,
            instance: 0,
            first_instance: 0,
            accepted: BTreeSet::new(),
            notified_ms: 0,
        });
        self.sessions[number].has_accepted(&created.body);
    }

    pub(in crate::simulation) fn release(&mut self) {
        if let Some(session) = self.some_session(|_| true) {
            self.release_session(session);
        }
    }

    /// The address is free at once, and the delete may be overtaken by its next holder's create.
    fn release_session(&mut self, session: usize) {
        self.note(format_args!("session {session} is released"));
        self.sessions[session].state = State::Released;
        if self.random.bool() {
            self.delete_session(session);
        } else {
            let delay = self.random.u64(..1000);
            self.plan(delay, Event::Deletes(session));
        }
    }

    /// 4.2.5.2
    pub(in crate::simulation) fn delete_session(&mut self, session: usize) {
        self.note(format_args!("session {session} is deleted"));
        self.request("POST", &format!("{}/delete", self.sessions[session].path), &json!({}));
    }

    /// An SMF crashes, or a session moves to another instance of it (5.5.2.2).
    pub(in crate::simulation) fn disturb_smf(&mut self) {
        let Some(session) = self.some_session(|_| true) else { return };
        let smf = self.sessions[session].smf;
        if self.smfs[smf].conforms() && self.random.u8(..3) > 0 {
            self.note(format_args!("session {session} moves to another instance"));
            self.sessions[session].instance += 1;
            return;
        }
        self.note(format_args!("SMF {smf} crashes"));
        for lost in self.sessions.iter_mut().filter(|it| it.is_live() && it.smf == smf) {
            lost.state = State::Forgotten;
        }
    }

    /// 4.2.4.11
    pub(in crate::simulation) fn change_address(&mut self) {
        let Some(session) = self.some_session(|_| true) else { return };
        let PduSession { smf, dnn, .. } = self.sessions[session];
        if !self.smfs[smf].conforms() {
            return;
        }
        let Some(new) = self.free_address(smf, dnn) else { return };
        let old = std::mem::replace(&mut self.sessions[session].ipv4, new.clone());
        for call in self.calls.iter_mut().filter(|call| call.session == session) {
            call.has_lost_its_address = true;
        }
        self.update(session, "UE_IP_CH", json!({"relIpv4Address": old, "ipv4Address": new}));
    }

    /// A UE goes to another cell, or to WLAN. Its SMFs report only what is armed (5.6.3.6).
    pub(in crate::simulation) fn move_subscriber(&mut self) {
        let subscriber = self.random.usize(..self.subscribers.len());
        let goes_to_wlan = self.random.u8(..6) == 0;
        self.subscribers[subscriber].cell += 1;
        let cell = self.subscribers[subscriber].cell;
        self.note(format_args!("subscriber {subscriber} moves to {cell}, WLAN: {goes_to_wlan}"));

        for number in 0..self.sessions.len() {
            let session = &mut self.sessions[number];
            let smf = &self.smfs[session.smf];
            if !session.is_live() || session.subscriber != subscriber || !smf.conforms() {
                continue;
            }
            let was_on_wlan = std::mem::replace(&mut session.location.is_on_wlan, goes_to_wlan);
            let mut report = json!({"userLocationInfo": smf.location(cell)});
            let trigger = if goes_to_wlan {
                report = json!({"accessType": "NON_3GPP_ACCESS", "ratType": "WLAN"});
                "AC_TY_CH"
            } else if was_on_wlan {
                report["accessType"] = "3GPP_ACCESS".into();
                report["ratType"] = "NR".into();
                "AC_TY_CH"
            } else if cell.is_multiple_of(CELLS_IN_AREA) {
                "SAREA_CH"
            } else {
                "SCELL_CH"
            };
            if session.is_armed(trigger) {
                self.update(number, trigger, report);
            } else if self.random.bool() {
                // The SMF hears of the cell in the course of something else.
                session.location.stored = cell;
            }
        }
    }

    /// 4.2.4.9: the report has the location, or else the serving network in its place.
    pub(in crate::simulation) fn report_location(&mut self, number: usize) {
        let session = &self.sessions[number];
        if !session.is_live() || !session.is_armed("AN_INFO") {
            return;
        }
        let cell = self.subscribers[session.subscriber].cell;
        let is_located = !session.location.is_on_wlan && self.random.u8(..4) > 0;
        let report = match is_located {
            true => json!({"userLocationInfo": self.smfs[session.smf].location(cell)}),
            false => json!({"servingNetwork": plmn()}),
        };
        if is_located {
            for call in self.calls.iter_mut().filter(|call| call.session == number) {
                call.cells_reported.insert(cell);
            }
        }
        self.update(number, "AN_INFO", report);
    }

    /// 4.2.4.2
    fn update(&mut self, number: usize, trigger: &str, mut report: Value) {
        let session = &mut self.sessions[number];
        session.updates += 1;
        let cell = cell_in(&report["userLocationInfo"]);
        if let Some(cell) = cell {
            session.location.stored = cell;
            session.location.given = cell;
            session.location.is_outdated = false;
        } else if trigger != "UE_IP_CH" {
            session.location.is_outdated = true;
        }
        report["repPolicyCtrlReqTriggers"] = json!([trigger]);
        let path = format!("{}/update", session.path);
        let answer = self.request("POST", &path, &report);
        self.note(format_args!("session {number} reports {trigger}, cell {cell:?}"));
        self.check_served(number, None, &answer);
        if answer.status == 200 {
            self.history.check_schema("SmPolicyDecision", &answer.body);
            self.carry_out(number, &answer.body, false);
        }
    }
}
