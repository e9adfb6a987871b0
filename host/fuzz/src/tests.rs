use std::cell::Cell;

use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};
use serde_json::Value;

const CASES: u32 = 2000;

/// Fails too if so few inputs were taken that the property would say little.
fn holds(property: fn(&str) -> bool, texts: impl Strategy<Value = String>) {
    let config =
        Config { cases: CASES, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let taken = Cell::new(0);
    let outcome = TestRunner::new(config).run(&prop_oneof![9 => texts, 1 => ".*"], |text| {
        taken.set(taken.get() + u32::from(property(&text)));
        Ok(())
    });
    outcome.unwrap();
    assert!(taken.get() > CASES / 10, "{} were taken", taken.get());
}

fn like(pattern: &str) -> impl Strategy<Value = String> + use<> {
    proptest::string::string_regex(pattern).unwrap()
}

fn json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        (0..3).prop_map(Value::from),
        r#"[ "\\{\n]{0,3}"#.prop_map(Value::from)
    ];
    leaf.prop_recursive(4, 24, 3, |inner| {
        prop_oneof![
            1 => vec(inner.clone(), 0..3).prop_map(Value::from),
            4 => btree_map("[abc]", inner, 0..4).prop_map(Value::from_iter),
        ]
    })
}

#[test]
fn answers() {
    // A grant of level 1 with a reason, at 4, and then a few bytes that are not.
    let sound =
        [4, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 40, 0, 0, 0, 1, 0, 0, 0];
    let memories = vec((0..64usize, prop_oneof![0..64u8, any::<u8>()]), 0..4).prop_map(move |changes| {
        let mut memory = [&sound[..], &[0; 8], &[b'x'; 24]].concat();
        changes.into_iter().for_each(|(at, byte)| memory[at] = byte);
        memory.into_iter().map(char::from).collect()
    });
    holds(|text| super::answer(&Vec::from_iter(text.chars().map(|byte| byte as u8))), memories);
}

#[test]
fn filters() {
    let address = r"(any|assigned|192\.0\.2\.[0-9]{1,2}(/[0-9]{1,2})?|\[?2001:DB8::[0-9a-f]{1,4}\]?)";
    let end = format!("{address}( [0-9]{{1,5}}(-[0-9]{{1,5}})?)?");
    holds(super::filter, like(&format!("permit +(in|OUT) (ip|udp|[0-9]{{1,3}}) from {end} to {end}")));
}

#[test]
fn bit_rates() {
    holds(super::bit_rate, like(r"([0-9]{1,12}(\.[0-9]{0,14})?|184467440737095516[0-9]{2}) ?[KkMGT]?bps"));
}

#[test]
fn urns() {
    holds(super::urn, like(r"( ?urn:[Ss]ervice:){0,3} ?([Ss]os|test|sosumi)([.-][a-zé]{0,5}){0,2} ?"));
}

#[test]
fn features() {
    holds(super::features, like("[0-9a-fA-F]{0,40}[x+]?"));
}

#[test]
fn patches() {
    holds(super::patch, (json(), json()).prop_map(|(before, patch)| format!("{before} {patch}")));
}

#[test]
fn bodies() {
    holds(|text| super::body(text.as_bytes()), json().prop_map(|tree| format!("{tree:#}")));
}
