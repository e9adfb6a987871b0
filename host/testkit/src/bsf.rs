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
    /// A registration gets 403 if a binding has all that it states. A discovery's answer has the
    /// binding's id in a header (free5GC's `internal/sbi/processor/pcf_bindings.go`).
    Free5gc,
}

/// The members of a `PcfBinding` by which a P-CSCF finds it.
pub const ADDRESSES: [&str; 2] = ["ipv4Addr", "ipv6Prefix"];

/// A BSF with the bindings of one PCF.
pub struct Bsf {
    /// Whose behaviour it has.
    pub dialect: Dialect,
    /// Each `PcfBinding`, by its id.
    pub bindings: BTreeMap<u32, Value>,
    last_id: u32,
}

impl Bsf {
    /// One that has no binding.
    pub fn new(dialect: Dialect) -> Self {
        Self { dialect, bindings: BTreeMap::new(), last_id: 0 }
    }

    /// Returns the status of its answer, and the `Location` or free5GC's header, if there is one.
    pub fn answer(&mut self, method: &str, uri: &str, body: &[u8]) -> (u16, String) {
        match method {
            "POST" => self.register(serde_json::from_slice(body).unwrap()),
            "DELETE" => {
                let id = uri.rsplit('/').next().unwrap().parse().unwrap();
                (if self.bindings.remove(&id).is_some() { 204 } else { 404 }, String::new())
            }
            _ => self.discover(uri.split_once('?').unwrap().1),
        }
    }

    fn register(&mut self, binding: Value) -> (u16, String) {
        let shares_address = |other: &Value| {
            ADDRESSES.iter().any(|&name| binding.get(name).is_some_and(|own| other.get(name) == Some(own)))
        };
        let reused = match self.dialect {
            Dialect::Open5gs => self.bindings.iter().find(|(_, other)| shares_address(other)).map(|it| *it.0),
            Dialect::Free5gc if self.matching(binding.as_object().unwrap()).is_some() => {
                return (403, String::new());
            }
            _ => None,
        };
        let id = reused.unwrap_or(self.last_id + 1);
        self.last_id = self.last_id.max(id);
        self.bindings.entry(id).or_insert(binding);
        (201, format!("http://127.0.0.15:7777/nbsf-management/v1/pcfBindings/{id}"))
    }

    fn discover(&self, query: &str) -> (u16, String) {
        let mut members = Map::new();
        for (name, text) in form_urlencoded::parse(query.as_bytes()).into_owned() {
            let value =
                if text.starts_with('{') { serde_json::from_str(&text).unwrap() } else { text.into() };
            members.insert(name, value);
        }
        match self.matching(&members) {
            Some(id) if self.dialect == Dialect::Free5gc => (200, id.to_string()),
            Some(_) => (200, String::new()),
            None => (204, String::new()),
        }
    }

    /// A binding that has each of these members.
    fn matching(&self, members: &Map<String, Value>) -> Option<u32> {
        let has_all = |binding: &Value| members.iter().all(|(name, value)| binding.get(name) == Some(value));
        self.bindings.iter().find(|(_, binding)| has_all(binding)).map(|(&id, _)| id)
    }
}
