//! Direct calls decide as wasmtime's component runtime does, and keep nothing.

use std::{fs, mem::discriminant, thread};

use arpeggio_engine::{BUILTIN, Config, DecidedBy, Loader, Policy, Settings, model::*};
use proptest::{prelude::*, sample::select};

use crate::{
    any::{for_any, request},
    support::{PUPPET, Scratch, arpeggio, build, has, load, root, with_module},
};

/// The policy called directly, and through the component runtime.
fn both(component: &[u8], settings: &str) -> [Policy; 2] {
    let (loader, settings) =
        (Loader::new(Config::default()).unwrap(), Settings::parse("settings", settings).unwrap());
    let both =
        [loader.clone(), loader.without_direct_calls()].map(|it| it.load(component, &settings).unwrap());
    assert!(both[0].core().is_ok() && both[1].core().is_err());
    both
}

#[track_caller]
fn agree([direct, reference]: &[Policy; 2], request: &Request) -> DecidedBy {
    let (found, expected) = (direct.decide(request), reference.decide(request));
    match (&found.decided_by, &expected.decided_by) {
        // Each has its own words for an answer that cannot be read.
        (DecidedBy::Fallback(one), DecidedBy::Fallback(other)) => {
            assert_eq!(
                (discriminant(one), &found.verdict),
                (discriminant(other), &expected.verdict),
                "{one}; {other}"
            );
        }
        _ => assert_eq!(found, expected, "{request:?}"),
    }
    found.decided_by
}

fn agree_on_any_request(component: &[u8], settings: &str) {
    let policies = both(component, settings);
    for_any(600, request(), |request| {
        agree(&policies, &request);
        Ok(())
    });
}

#[test]
fn every_shipped_policy_gives_the_same_answer_for_the_same_fuel() {
    for name in ["disaster", "minimal"] {
        let settings = fs::read_to_string(root().join(format!("policies/{name}/settings.toml"))).unwrap();
        agree_on_any_request(&build(&format!("policies/{name}")), &settings);
    }
    agree_on_any_request(BUILTIN, "callback_window_s = 2000000000");
    agree_on_any_request(&fs::read(root().join("host/cli/tests/fixtures/policy-1.wasm")).unwrap(), "");
}

#[test]
#[ignore = "needs clang and wit-bindgen, which .ci/run installs"]
fn so_does_the_policy_in_c() {
    agree_on_any_request(&build("examples/policy-in-c"), "");
}

#[test]
fn a_policy_that_misbehaves_has_the_same_fault_and_leaves_nothing_behind() {
    let policies = both(&PUPPET, "");
    let orders =
        ["", "loop", "recurse", "large-locals", "hog", "panic", "huge", "too-many", "5qis=x", "level=0"];
    for_any(150, (request(), select(orders.to_vec())), |(mut request, order)| {
        request.session.pei = Some(format!("puppet {order}"));
        agree(&policies, &request);
        Ok(())
    });
}

/// Gives the standard's answers. With a PEI of 64 bytes, the time is instead 8 bytes to put over
/// the answer, and the message priority says where.
const FORGER: &str = r#"(module
  (memory (export "memory") 1)
  (global $free (mut i32) (i32.const 4096))
  (data (i32.const 512) "UNAUTHORIZED_NON_EMERGENCY_SESSIONERROR_TRAFFIC_MAPPING_INFO_REJECTED")
  (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
    (global.get $free)
    (global.set $free (i32.and (i32.add (global.get $free) (i32.add (local.get 3) (i32.const 7))) (i32.const -8))))
  (func $span (param $at i32) (param i32 i32)
    (i32.store (local.get $at) (local.get 1)) (i32.store offset=4 (local.get $at) (local.get 2)))
  (func $answer (param $session i32) (param $context i32) (param $cause i32) (param $length i32) (result i32)
    (call $span (i32.const 84) (i32.const 512) (i32.const 3))
    (if (local.get $length) (then
      (i32.store (i32.const 64) (i32.const 1))
      (call $span (i32.const 68) (local.get $cause) (local.get $length))))
    (i32.store (i32.const 60) (i32.const 64))
    (if (i32.eq (i32.load offset=56 (local.get $session)) (i32.const 64)) (then
      (i64.store offset=56 (i32.mul (i32.rem_u (i32.load8_u offset=8 (local.get $context)) (i32.const 11)) (i32.const 4))
        (i64.load (local.get $context)))))
    (i32.load (i32.const 60)))
  (func $level (param $session i32) (result i32) (select (i32.const 1) (i32.const 3) (i32.load8_u (local.get $session))))
  (func (export "@describe") (result i32)
    (call $span (i32.const 0) (i32.const 512) (i32.const 3)) (call $span (i32.const 8) (i32.const 512) (i32.const 3))
    (i32.const 0))
  (func (export "@configure") (param i32 i32 i32 i32 i32 i32) (result i32) (i32.const 32))
  (func (export "@session") (param i32) (result i32)
    (i32.store (i32.const 68) (call $level (local.get 0)))
    (call $answer (local.get 0) (i32.add (local.get 0) (i32.const 136)) (i32.const 0) (i32.const 0)))
  (func (export "@service") (param i32) (result i32) (local $index i32)
    (loop $each
      (i32.store offset=1024 (i32.shl (local.get $index) (i32.const 2)) (call $level (local.get 0)))
      (br_if $each (i32.lt_u (local.tee $index (i32.add (local.get $index) (i32.const 1))) (i32.const 16))))
    (call $span (i32.const 68) (i32.const 1024) (i32.load offset=220 (local.get 0)))
    (i32.store (i32.const 76) (i32.gt_u (i32.load8_u offset=136 (local.get 0)) (i32.const 0)))
    (call $answer (local.get 0) (i32.add (local.get 0) (i32.const 224)) (i32.const 512)
      (i32.mul (i32.const 34) (i32.gt_u (i32.load8_u (local.get 0)) (i32.load8_u offset=136 (local.get 0))))))
  (func (export "@ue-request") (param i32) (result i32)
    (call $answer (local.get 0) (i32.add (local.get 0) (i32.const 184)) (i32.const 546) (i32.const 35)))
  (func (export "cabi_post_@describe") (export "cabi_post_@configure") (export "cabi_post_@session")
    (export "cabi_post_@service") (export "cabi_post_@ue-request") (param i32)
    (if (i32.eq (i32.load (i32.const 100)) (i32.const 1)) (then unreachable))))"#;

fn forger(extra: &str) -> Vec<u8> {
    let text = FORGER
        .replace('@', "arpeggio:policy/decisions@1.0.0#")
        .replace("(global $free", &format!("{extra} (global $free"));
    with_module(&wat::parse_str(text).unwrap())
}

#[test]
fn a_forged_answer_is_read_as_the_component_runtime_reads_it() {
    let (policies, unreadable) = (both(&forger(""), ""), std::cell::Cell::new(0));
    let word =
        || prop_oneof![0..4u32, 60..70u32, 508..590u32, 65_500..65_540u32, any::<u32>(), Just(u32::MAX)];
    for_any(3000, (request(), word(), word()), |(mut request, low, high)| {
        (request.session.pei, request.arrival.time) =
            (Some("x".repeat(64)), u64::from(high) << 32 | u64::from(low));
        let by = agree(&policies, &request);
        unreadable.set(unreadable.get() + u32::from(format!("{by:?}").contains("Unreadable")));
        Ok(())
    });
    assert!((500..2700).contains(&unreadable.get()), "{}", unreadable.get());
}

#[test]
fn inspect_says_which_path_a_policy_gets_and_why() {
    has(&arpeggio(["inspect", "builtin"]).exits(0).stdout, &["direct, because it is one core module"]);
    let unknown = forger("(type $t (func)) (func (param (ref $t)) (call_ref $t (local.get 0)))");
    let scratch = Scratch::new();
    let found = arpeggio(["inspect", "--json", &scratch.write("policy.wasm", unknown)]).json();
    assert_eq!(found["path"], "component");
    has(
        found["pathReason"].as_str().unwrap(),
        &["more of WebAssembly than the reset knows", "function references"],
    );
}

#[test]
fn many_more_threads_than_instances_each_get_a_first_call() {
    let policy = load(Config::default(), &PUPPET, "").unwrap();
    let decide = || {
        for _ in 0..20 {
            assert_eq!(policy.decide(&Request::new(Session::sos(), Question::Session)).reason, "call 1");
        }
    };
    thread::scope(|scope| (0..300).for_each(|_| drop(scope.spawn(decide))));
}
