//! What a BSF makes of the PCF's requests (TS 29.521 4.2).

use std::collections::BTreeMap;

use serde_json::{Map, Value};

/// Whose behaviour a BSF has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    /// Each registration makes a binding of its own (4.2.2.2).
    Conforming,
    /// A registration takes over the binding that has one of its addresses, and that binding's
    /// addresses stay as they were (Open5GS's `src/bsf/bsf-sm.c`).
    Open5gs,
    /// A registration gets 403 if a binding has all that it states of the session. A discovery's answer
    /// has the binding's id in a header (free5GC's `internal/sbi/processor/pcf_bindings.go`).
    Free5gc,
}

/// The members of a `PcfBinding` by which a P-CSCF finds it.
pub const ADDRESSES: [&str; 2] = ["ipv4Addr", "ipv6Prefix"];

/// A BSF and its bindings.
pub struct Bsf {
    /// Whose behaviour it has.
    pub dialect: Dialect,
    /// Each `PcfBinding`, by its id.
    pub bindings: BTreeMap<u32, Value>,
    last_id: u32,
}

/// A BSF's answer.
pub struct Answer {
    /// Its status.
    pub status: u16,
    /// Its `Location`, or free5GC's header. It is empty if there is neither.
    pub location: String,
    /// Its body.
    pub body: String,
}

impl Answer {
    fn bare(status: u16) -> Self {
        Self { status, location: String::new(), body: String::new() }
    }
}

impl Bsf {
    /// One that has no binding.
    pub fn new(dialect: Dialect) -> Self {
        Self { dialect, bindings: BTreeMap::new(), last_id: 0 }
    }

    /// Carries out a request.
    pub fn answer(&mut self, method: &str, uri: &str, body: &[u8]) -> Answer {
        match method {
            "POST" => self.register(serde_json::from_slice(body).unwrap()),
            "DELETE" => {
                let id = uri.rsplit('/').next().unwrap().parse().unwrap();
                Answer::bare(if self.bindings.remove(&id).is_some() { 204 } else { 404 })
            }
            _ => self.discover(uri.split_once('?').unwrap().1),
        }
    }

    /// Takes a `PcfBinding`, of this PCF or another.
    pub fn register(&mut self, binding: Value) -> Answer {
        let shares_address = |other: &Value| {
            ADDRESSES.iter().any(|&name| binding.get(name).is_some_and(|own| other.get(name) == Some(own)))
        };
        let mut of_session = binding.as_object().unwrap().clone();
        of_session.retain(|name, _| !name.starts_with("pcf"));
        let reused = match self.dialect {
            Dialect::Open5gs => self.bindings.iter().find(|(_, other)| shares_address(other)).map(|it| *it.0),
            Dialect::Free5gc if self.matching(&of_session).is_some() => return Answer::bare(403),
            _ => None,
        };
        let id = reused.unwrap_or(self.last_id + 1);
        self.last_id = self.last_id.max(id);
        self.bindings.entry(id).or_insert(binding);
        let location = format!("http://127.0.0.15:7777/nbsf-management/v1/pcfBindings/{id}");
        Answer { location, ..Answer::bare(201) }
    }

    fn discover(&self, query: &str) -> Answer {
        let mut members = Map::new();
        for (name, text) in form_urlencoded::parse(query.as_bytes()).into_owned() {
            let value =
                if text.starts_with('{') { serde_json::from_str(&text).unwrap() } else { text.into() };
            members.insert(name, value);
        }
        let Some(id) = self.matching(&members) else { return Answer::bare(204) };
        let location = if self.dialect == Dialect::Free5gc { id.to_string() } else { String::new() };
        Answer { status: 200, location, body: self.bindings[&id].to_string() }
    }

    /// A binding that has each of these members.
    fn matching(&self, members: &Map<String, Value>) -> Option<u32> {
        let has_all = |binding: &Value| members.iter().all(|(name, value)| binding.get(name) == Some(value));
        self.bindings.iter().find(|(_, binding)| has_all(binding)).map(|(&id, _)| id)
    }
}
