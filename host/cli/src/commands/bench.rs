use std::{hint::black_box, time::Instant};

use arpeggio_engine::{
    Isolation, Loader, Policy,
    model::{MediaType::*, *},
};
use serde::Serialize;
use serde_json::json;

use crate::{
    config::Config,
    output::{Output, Status},
    source,
};

const BATCHES: usize = 21;
const BATCH: u32 = 50;

/// Measure the time, fuel and memory of a policy's decisions
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    named: source::Named,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Measured {
    request: &'static str,
    fresh_ns: u128,
    reuse_ns: u128,
    fuel: u64,
    decided_by: &'static str,
}

pub(crate) fn run(args: &Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    if cfg!(debug_assertions) {
        output.warn("this is a debug build of arpeggio, whose times are several times too long");
    }
    let candidate = args.named.read(config)?;
    let load = |isolation| {
        let mut config = config.engine();
        config.isolation = isolation;
        source::load(&candidate, &Loader::new(config)?)
    };
    let (fresh, reuse) = (load(Isolation::Fresh)?, load(Isolation::Reuse)?);
    let measure = |(name, request): (_, Request)| {
        // With every switch on, since that is when a policy has most to do.
        let request = request.with_switches(fresh.info().switches.clone());
        let decision = fresh.decide(&request);
        let [fresh_ns, reuse_ns] = [&fresh, &reuse].map(|policy| median_ns(policy, &request));
        Measured {
            request: name,
            fresh_ns,
            reuse_ns,
            fuel: decision.fuel,
            decided_by: decision.decided_by.name(),
        }
    };
    let decisions = requests().map(measure);

    let (limits, memory) = (fresh.config().limits, fresh.memory_bytes());
    let row = |Measured { request, fresh_ns, reuse_ns, fuel, decided_by }: &Measured| {
        let by =
            if *decided_by == "policy" { String::new() } else { format!("  decided by the {decided_by}") };
        format!(
            "\n  {request:22} {:7.1} µs {:7.1} µs {fuel:9}{by}",
            *fresh_ns as f64 / 1e3,
            *reuse_ns as f64 / 1e3
        )
    };
    output.print(
        &json!({"policy": fresh.info(), "decisions": decisions, "fuelLimit": limits.fuel, "memoryBytes": memory}),
        format_args!(
            "{}, with {}\n  {:22} {:>10} {:>10} {:>9}{}\n\
             The fuel limit is {}. Each decision starts with {} KiB of memory, of {} allowed.",
            fresh.info(),
            candidate.settings_name(),
            "median of",
            "fresh",
            "reuse",
            "fuel",
            decisions.iter().map(row).collect::<String>(),
            limits.fuel,
            memory / 1024,
            limits.memory_kib,
        ),
    )
}

fn requests() -> [(&'static str, Request); 6] {
    let on = |session: Session, question| {
        let session = session.with_supi("imsi-001010000004711").with_gpsi("msisdn-12025550147");
        Request::new(session.with_tai(Tai { plmn: Plmn::TEST, tac: 1 }), question)
    };
    let (voice, video) = (Service::call([Audio]), Service::call([Audio, Video]));
    [
        ("emergency session", on(Session::sos(), Question::Session)),
        ("emergency video call", on(Session::sos(), Question::Service(video.with_urn("sos.fire")))),
        ("ordinary session", on(Session::ims(), Question::Session)),
        ("ordinary call", on(Session::ims(), Question::Service(voice.clone()))),
        ("MPS call", on(Session::ims(), Question::Service(voice.with_mps_id("mps")))),
        ("UE request", on(Session::ims(), Question::UeRequest(UeRequest::default()))),
    ]
}

fn median_ns(policy: &Policy, request: &Request) -> u128 {
    let mut batches = [(); BATCHES].map(|()| {
        let start = Instant::now();
        (0..BATCH).for_each(|_| drop(black_box(policy.decide(request))));
        (start.elapsed() / BATCH).as_nanos()
    });
    *batches.select_nth_unstable(BATCHES / 2).1
}
