//! A policy that answers correctly until it is told not to. It uses the WIT without the SDK,
//! which would not let it give a level of 0.
//!
//! Its orders are words, from the setting `always` or from a PEI that begins with `puppet`. No
//! probe request has such a PEI, so the second kind gets past admission.
#![cfg(target_arch = "wasm32")]

use std::{cell::Cell, hint::black_box, sync::OnceLock};

use exports::arpeggio::policy::decisions::*;

wit_bindgen::generate!({ path: "../../../../../wit" });

static ALWAYS: OnceLock<String> = OnceLock::new();
thread_local!(static CALLS: Cell<u32> = const { Cell::new(0) });

struct Puppet;

/// An answer before it is shaped for one decision point.
struct Plan {
    levels: Vec<u8>,
    cause: Option<String>,
    reason: String,
    preemptable: bool,
    disclose_identities: bool,
    extensions: Vec<Extension>,
}

fn plan(session: &SessionFacts, flows: usize, mandatory: Option<&str>) -> Plan {
    CALLS.set(CALLS.get() + 1);
    let mut plan = Plan {
        levels: vec![if session.emergency { 2 } else { 15 }; flows],
        cause: mandatory.map(String::from),
        reason: format!("call {}", CALLS.get()),
        preemptable: false,
        disclose_identities: true,
        extensions: Vec::new(),
    };
    let own = session.pei.as_deref().and_then(|pei| pei.strip_prefix("puppet"));
    for order in own.or(ALWAYS.get().map(String::as_str)).unwrap_or_default().split(' ') {
        match order.split_once('=').unwrap_or((order, "")) {
            ("level", level) => plan.levels.fill(level.parse().unwrap()),
            ("levels", levels) => {
                plan.levels = levels.split_terminator(',').map(|l| l.parse().unwrap()).collect()
            }
            ("too-few", _) => drop(plan.levels.pop()),
            ("too-many", _) => plan.levels.push(15),
            ("grant", _) => plan.cause = None,
            ("refuse", _) => drop(plan.cause.get_or_insert("NO".into())),
            ("reject", cause) => plan.cause = Some(cause.into()),
            ("reason", reason) => plan.reason = reason.into(),
            ("yield", _) => plan.preemptable = true,
            ("withhold", _) => plan.disclose_identities = false,
            ("5qis", list) => plan.extensions.push(Extension { key: "5qis".into(), value: list.into() }),
            ("huge", _) => plan.reason = "x".repeat(100_000),
            (order, _) => misbehave(order),
        }
    }
    plan
}

fn misbehave(order: &str) {
    match order {
        "loop" => while black_box(true) {},
        "recurse" => drop(black_box(recurse(u32::MAX))),
        "large-locals" => drop(black_box(large_locals(u32::MAX))),
        "hog" => loop {
            std::mem::forget(black_box(Vec::<u8>::with_capacity(1 << 20)));
        },
        "panic" => panic!(),
        _ => {}
    }
}

/// Takes no address, so it fills the native stack and not the one in the policy's memory.
#[inline(never)]
fn recurse(depth: u32) -> u32 {
    if depth == 0 { 1 } else { recurse(depth - 1).rotate_left(3) ^ depth }
}

#[inline(never)]
fn large_locals(depth: u32) -> u8 {
    let locals = black_box([1u8; 4096]);
    if depth == 0 { 0 } else { large_locals(depth - 1) ^ black_box(&locals)[7] }
}

fn arp(priority_level: u8, preemptable: bool) -> Arp {
    Arp { priority_level, may_preempt: false, preemptable }
}

fn verdict<G>(cause: Option<String>, grant: G) -> Result<G, Rejection> {
    cause.map_or(Ok(grant), |cause| Err(Rejection { cause, retry_after: None }))
}

fn flow(Plan { levels, cause, reason, preemptable, .. }: Plan) -> FlowAnswer {
    FlowAnswer {
        verdict: verdict(cause, arp(*levels.first().unwrap_or(&15), preemptable)),
        reason,
        extensions: Vec::new(),
    }
}

impl Guest for Puppet {
    fn describe() -> Description {
        let extensions = vec![Extension { key: "x-unknown".into(), value: "ignored".into() }];
        Description { name: "puppet".into(), version: "1".into(), switches: Vec::new(), extensions }
    }

    fn configure(settings: String, _: Environment) -> Result<(), SettingsError> {
        match settings.split('"').collect::<Vec<_>>()[..] {
            [_, "always", _, orders, _] => drop(ALWAYS.set(orders.into())),
            [_, "configure", _, order, _] => misbehave(order),
            _ => {}
        }
        Ok(())
    }

    fn session(session: SessionFacts, _: Context) -> FlowAnswer {
        flow(plan(&session, 1, None))
    }

    fn service(session: SessionFacts, service: ServiceFacts, _: Context) -> ServiceAnswer {
        let mandatory =
            (session.emergency && !service.emergency).then_some("UNAUTHORIZED_NON_EMERGENCY_SESSION");
        let Plan { levels, cause, reason, preemptable, disclose_identities, extensions } =
            plan(&session, service.media.len(), mandatory);
        let media = levels
            .into_iter()
            .map(|level| MediaGrant { arp: arp(level, preemptable), free_of_charge: false })
            .collect();
        let verdict = verdict(cause, ServiceGrant { media, disclose_identities });
        ServiceAnswer { verdict, reason, extensions }
    }

    fn ue_request(session: SessionFacts, _: UeRequestFacts, _: Context) -> FlowAnswer {
        flow(plan(&session, 1, session.emergency.then_some("ERROR_TRAFFIC_MAPPING_INFO_REJECTED")))
    }
}

export!(Puppet);
