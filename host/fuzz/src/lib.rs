//! What must hold of our own parsers for any input. Each function panics if it does not, and
//! returns whether the input was one that the parser takes.
#![expect(clippy::unwrap_used, reason = "a property fails by panicking")]

use arpeggio_model::ServiceUrn;
use arpeggio_sbi::{BitRate, Direction, Features, Filter, Network, compact, merge_patch};
use serde_json::Value;

/// Puts one input to every parser.
pub fn everything(bytes: &[u8]) {
    body(bytes);
    answer(bytes);
    let text = String::from_utf8_lossy(bytes);
    for property in [filter, bit_rate, urn, features, patch] {
        property(&text);
    }
}

/// What is written to an SMF, and what is stored, reads back as the same flow.
pub fn filter(text: &str) -> bool {
    let Ok(filter) = text.parse::<Filter>() else { return false };
    assert_eq!(filter.to_string().parse(), Ok(Filter { direction: Direction::Downlink, ..filter }));
    assert_eq!(serde_json::from_value::<Filter>(serde_json::to_value(filter).unwrap()).unwrap(), filter);
    true
}

/// It agrees with floating point, and is written to within a kilobit.
pub fn bit_rate(text: &str) -> bool {
    let Ok(BitRate(bits)) = text.parse() else { return false };
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap());
    let thousands = "bkmgt".find(unit.chars().next().unwrap().to_ascii_lowercase()).unwrap();
    let expected = number.trim().parse::<f64>().unwrap() * 1000f64.powi(thousands as i32);
    assert!((expected - bits as f64).abs() <= 1.0 + expected * 1e-12, "{bits}");
    assert!(BitRate(bits).to_string().parse::<BitRate>().unwrap().0.abs_diff(bits) < 1000);
    true
}

/// Letter case and the prefix change nothing, and a recorded URN replays as the same.
pub fn urn(text: &str) -> bool {
    let urn = ServiceUrn::from(text);
    for same in [urn.to_string(), text.to_ascii_uppercase(), format!("URN:service:{text}")] {
        assert_eq!(ServiceUrn::from(same), urn);
    }
    assert_eq!(urn.is_emergency(), urn.ancestors().last() == Some("sos"));
    urn.is_emergency()
}

/// It takes hexadecimal digits and nothing else, and keeps the last 32.
pub fn features(text: &str) -> bool {
    let features = text.parse::<Features>();
    assert_eq!(features.is_ok(), text.bytes().all(|byte| byte.is_ascii_hexdigit()));
    let Ok(features) = features else { return false };
    let last = text.get(text.len().saturating_sub(32)..).unwrap().to_ascii_lowercase();
    assert_eq!(format!("{:0>32}", features.to_string()), format!("{last:0>32}"));
    true
}

/// `text` is a document and then a patch.
pub fn patch(text: &str) -> bool {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<Value>();
    let (Some(Ok(before)), Some(Ok(patch))) = (values.next(), values.next()) else { return false };
    let mut after = before.clone();
    merge_patch(&mut after, patch.clone());
    is_merged(Some(&before), &patch, &after);
    true
}

/// RFC 7396, as a condition on the result.
fn is_merged(before: Option<&Value>, patch: &Value, after: &Value) {
    let Some(changes) = patch.as_object() else { return assert_eq!(after, patch) };
    let (old, new) = (before.and_then(Value::as_object), after.as_object().unwrap());
    for name in changes.keys().chain(new.keys()).chain(old.into_iter().flat_map(|old| old.keys())) {
        let was = old.and_then(|old| old.get(name));
        match changes.get(name) {
            None => assert_eq!(new.get(name), was),
            Some(Value::Null) => assert_eq!(new.get(name), None),
            Some(change) => is_merged(was, change, new.get(name).unwrap()),
        }
    }
}

/// No body panics a reader, and one that is kept means what it did.
pub fn body(bytes: &[u8]) -> bool {
    let (network, mut session) = (Network::default(), arpeggio_model::Session::sos());
    let _ = (network.read_session(bytes), network.read_service(&session, bytes));
    let _ = network.read_update(&mut session, bytes);
    let Ok(tree) = serde_json::from_slice::<Value>(bytes) else { return false };
    assert_eq!(serde_json::from_str::<Value>(&compact(bytes)).unwrap(), tree);
    true
}

/// No contents of a policy's memory panic the reader of answers. The first byte is the answer's address.
pub fn answer(memory: &[u8]) -> bool {
    arpeggio_engine::internals::is_answer(memory, memory.first().copied().unwrap_or(0).into())
}

#[cfg(test)]
mod tests;
