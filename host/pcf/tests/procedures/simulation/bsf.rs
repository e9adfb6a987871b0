//! What a BSF may do (TS 29.521 4.2).

use std::collections::BTreeMap;

use arpeggio_pcf::Callback;
use fastrand::Rng;
use serde_json::{Map, Value};

use super::world::{End, Link, World};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Dialect {
    /// Each registration makes a binding of its own (4.2.2.2).
    Conforming,
    /// A registration takes over the binding that has one of its addresses, and that binding's
    /// addresses stay as they were (Open5GS's `src/bsf/bsf-sm.c`).
    Open5gs,
    /// A registration gets 403 if a binding has all that it states. A discovery's answer has the
    /// binding's id in a header (free5GC's `internal/sbi/processor/pcf_bindings.go`).
    Free5gc,
}

pub(super) struct Bsf {
    pub(super) dialect: Dialect,
    pub(super) link: Link,
    pub(super) bindings: BTreeMap<u32, Value>,
    /// It has made a binding whose id the PCF has no way to learn, and so cannot delete.
    pub(super) may_have_orphans: bool,
    last_id: u32,
}

pub(super) const ADDRESSES: [&str; 2] = ["ipv4Addr", "ipv6Prefix"];

impl Bsf {
    pub(super) fn draw(random: &mut Rng) -> Option<Self> {
        let dialects = [None, Some(Dialect::Conforming), Some(Dialect::Open5gs), Some(Dialect::Free5gc)];
        let dialect = random.choice(dialects).unwrap()?;
        Some(Self { dialect, link: Link::Up, bindings: BTreeMap::new(), may_have_orphans: false, last_id: 0 })
    }

    pub(super) fn change_faults(&mut self, random: &mut Rng) {
        self.link = Link::draw(random);
    }

    /// The PCF is given an answer's `Location`, or free5GC's header, in place of its body.
    fn answer(&mut self, callback: &Callback) -> End {
        match callback.method() {
            "POST" => self.register(serde_json::from_slice(&callback.body).unwrap()),
            "DELETE" => {
                let id = callback.uri.rsplit('/').next().unwrap().parse().unwrap();
                End::bare(if self.bindings.remove(&id).is_some() { 204 } else { 404 })
            }
            _ => {
                let (_, query) = callback.uri.split_once('?').unwrap();
                let pairs = form_urlencoded::parse(query.as_bytes()).into_owned();
                let value = |text: String| match text.starts_with('{') {
                    true => serde_json::from_str(&text).unwrap(),
                    false => Value::String(text),
                };
                match self.matching(&pairs.map(|(name, text)| (name, value(text))).collect()) {
                    Some(id) if self.dialect == Dialect::Free5gc => End::Answered(200, id.to_string()),
                    Some(_) => End::bare(200),
                    None => End::bare(204),
                }
            }
        }
    }

    fn register(&mut self, binding: Value) -> End {
        let shares_address = |other: &Value| {
            ADDRESSES.iter().any(|&name| binding.get(name).is_some_and(|own| other.get(name) == Some(own)))
        };
        let reused = match self.dialect {
            Dialect::Open5gs => self.bindings.iter().find(|(_, other)| shares_address(other)).map(|it| *it.0),
            Dialect::Free5gc if self.matching(binding.as_object().unwrap()).is_some() => {
                return End::bare(403);
            }
            _ => None,
        };
        let id = reused.unwrap_or(self.last_id + 1);
        self.last_id = self.last_id.max(id);
        self.bindings.entry(id).or_insert(binding);
        End::Answered(201, format!("http://127.0.0.15:7777/nbsf-management/v1/pcfBindings/{id}"))
    }

    /// A binding that has each of these members.
    fn matching(&self, members: &Map<String, Value>) -> Option<u32> {
        let has_all = |binding: &Value| members.iter().all(|(name, value)| binding.get(name) == Some(value));
        self.bindings.iter().find(|(_, binding)| has_all(binding)).map(|(&id, _)| id)
    }
}

impl World<'_> {
    pub(super) fn ask_bsf(&mut self, callback: &Callback) -> End {
        if callback.method() == "POST" {
            self.history.check_schema("PcfBinding", &serde_json::from_slice(&callback.body).unwrap());
        }
        let bsf = self.bsf.as_mut().unwrap();
        let end = bsf.link.carry(|| bsf.answer(callback));
        if bsf.dialect == Dialect::Conforming && bsf.link == Link::LosesAnswers {
            bsf.may_have_orphans = true;
        }
        let status = if let End::Answered(status, _) = end { status } else { 0 };
        let line = format!(
            "  BSF: {} {} for {}: {status}, and has {:?}",
            callback.method(),
            callback.uri.rsplit('/').next().unwrap(),
            callback.session,
            bsf.bindings.keys()
        );
        self.note(line);
        end
    }

    /// The PCF has restarted, and so may have missed the answer to a registration.
    pub(super) fn bsf_answers_are_lost(&mut self) {
        if let Some(bsf) = self.bsf.as_mut().filter(|bsf| bsf.dialect == Dialect::Conforming) {
            bsf.may_have_orphans = true;
        }
    }
}
