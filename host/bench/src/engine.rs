//! The engine against its peers, and against itself.

use std::{
    hint::black_box,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, ensure};
use arpeggio_engine::{BUILTIN, Config, DecidedBy, Engine, Isolation, Loader, Settings, model::Arrival};
use arpeggio_policy::{Context, Policy as _};
use emergency::Emergency;

use crate::{
    figure::{
        Figure,
        Target::{AtLeast, AtMost},
    },
    mix::{self, Arps, Call},
    peers::{Cedar, Regorus},
    policies::{areas, built},
    timing::{Contender, interleaved, quantile},
};

/// Nanoseconds for each contender.
pub(crate) type Medians = Vec<(&'static str, f64)>;

pub(crate) fn engine(isolation: Isolation, component: &[u8], settings: &str) -> Result<Engine> {
    let mut config = Config::default();
    config.isolation = isolation;
    Ok(Engine::new(Loader::new(config)?.load(component, &Settings::parse("settings", settings)?)?))
}

fn decide(engine: &Engine, (session, service): &Call) -> Result<Arps> {
    let decision = engine.decide_service(session, service, Arrival::default());
    ensure!(decision.decided_by == DecidedBy::Policy, "the policy did not decide");
    Ok(mix::arps(decision.verdict))
}

fn at<T>(items: &[T], index: usize) -> Result<&T> {
    items.get(index).context("no such call")
}

pub(crate) fn contest() -> Result<Medians> {
    let calls = &mix::calls();
    let (native, context) = (Emergency::default(), Context::default());
    let (fresh, reuse) = (engine(Isolation::Fresh, BUILTIN, "")?, engine(Isolation::Reuse, BUILTIN, "")?);
    let cedar = Cedar::new()?;
    let cedar_inputs = calls.iter().map(|call| cedar.input(call)).collect::<Result<Vec<_>>>()?;
    let rego_inputs: Vec<_> = calls.iter().map(Regorus::input).collect();
    let (mut interpreter, mut vm, mut vm_again) = (Regorus::interpreter()?, Regorus::vm()?, Regorus::vm()?);

    let contenders: [(_, Contender); 8] = [
        (
            "native",
            Box::new(|i| {
                at(calls, i)
                    .map(|(session, service)| mix::arps(native.service(session, service, &context).verdict))
            }),
        ),
        ("fresh", Box::new(|i| decide(&fresh, at(calls, i)?))),
        ("reuse", Box::new(|i| decide(&reuse, at(calls, i)?))),
        ("cedar", Box::new(|i| Ok(cedar.decide(&cedar.input(at(calls, i)?)?)))),
        ("cedar_input_prebuilt", Box::new(|i| Ok(cedar.decide(at(&cedar_inputs, i)?)))),
        ("regorus", Box::new(|i| vm.decide(Regorus::input(at(calls, i)?)))),
        ("regorus_input_prebuilt", Box::new(|i| vm_again.decide(at(&rego_inputs, i)?.clone()))),
        ("regorus_interpreter", Box::new(|i| interpreter.decide(Regorus::input(at(calls, i)?)))),
    ];
    let (names, mut contenders): (Vec<_>, Vec<_>) = contenders.into_iter().unzip();
    for index in 0..calls.len() {
        let answers = contenders.iter_mut().map(|decide| decide(index)).collect::<Result<Vec<_>>>()?;
        ensure!(
            answers.iter().all(|answer| Some(answer) == answers.first()),
            "they disagree on call {index}: {answers:?}"
        );
    }
    Ok(names.into_iter().zip(interleaved(&mut contenders, calls.len())).collect())
}

pub(crate) fn figures(medians: &Medians) -> Result<Vec<Figure>> {
    let time = |name| medians.iter().find(|(known, _)| *known == name).map_or(f64::NAN, |(_, time)| *time);
    let faster = |key, label, ours, theirs: f64, bound| Figure {
        key,
        label,
        value: theirs / time(ours),
        target: AtLeast(bound),
        detail: String::new(),
    };
    let (calls, fresh) = (mix::calls(), engine(Isolation::Fresh, BUILTIN, "")?);
    let mut figures = vec![
        faster("fresh_vs_cedar", "fresh, times as fast as Cedar", "fresh", time("cedar"), 20.0),
        faster(
            "fresh_vs_regorus",
            "fresh, times as fast as regorus's virtual machine",
            "fresh",
            time("regorus"),
            5.0,
        ),
        faster(
            "fresh_vs_regorus_interpreter",
            "fresh, times as fast as regorus's interpreter",
            "fresh",
            time("regorus_interpreter"),
            4.0,
        ),
        faster("reuse_vs_cedar", "reuse, times as fast as Cedar", "reuse", time("cedar"), 6.0),
        while_swapping(&fresh, &calls)?,
    ];
    figures.extend(two_threads(&fresh, &calls));

    let (Ok(disaster), Ok(minimal)) = (built("policies/disaster"), built("policies/minimal")) else {
        eprintln!("three more figures need `arpeggio build policies/disaster` and `policies/minimal`");
        return Ok(figures);
    };
    let with_areas = |count| {
        let engine = engine(Isolation::Fresh, &disaster, &areas(count))?;
        engine.set_switch("disaster", true)?;
        anyhow::Ok(engine)
    };
    figures.push(slower(
        "areas_1000_vs_1",
        "time with 1,000 tracking areas, to time with one",
        [&with_areas(1000)?, &with_areas(1)?],
        2.0,
    )?);
    // Its settings are what makes a policy large. No call is for one of these services.
    let ids: Vec<String> = (0..70).map(|id| format!("{id:x>30000}")).collect();
    let with_ids = |ids: &[String]| engine(Isolation::Fresh, BUILTIN, &format!("mps.ids = {ids:?}"));
    let (large, small) = (with_ids(&ids)?, with_ids(&["x".into()])?);
    let sizes = [&large, &small].map(|engine| engine.active().memory_bytes() >> 10);
    ensure!(matches!(sizes, [(4096..), 64]), "their memories have {sizes:?} KiB");
    figures.push(slower(
        "memory_4m_vs_64k",
        "time with 4 MiB of memory, to time with 64 KiB",
        [&large, &small],
        1.5,
    )?);
    figures.push(slower(
        "template_vs_builtin",
        "time of the template of `new`, to the built-in's",
        [&engine(Isolation::Fresh, &minimal, "")?, &fresh],
        1.0,
    )?);
    Ok(figures)
}

/// The first engine's time for the mix, over the second's.
pub(crate) fn slower(
    key: &'static str,
    label: &'static str,
    engines: [&Engine; 2],
    bound: f64,
) -> Result<Figure> {
    let calls = &mix::calls();
    let mut contenders = engines.map(|engine| Box::new(move |i| decide(engine, at(calls, i)?)) as Contender);
    for decide in &mut contenders {
        (0..calls.len()).try_for_each(|index| decide(index).map(drop))?;
    }
    let times = interleaved(&mut contenders, calls.len());
    let (one, other) = (*at(&times, 0)?, *at(&times, 1)?);
    let detail = format!("{:.2} and {:.2} µs", one / 1e3, other / 1e3);
    Ok(Figure { key, label, value: one / other, target: AtMost(bound), detail })
}

fn two_threads(engine: &Engine, calls: &[Call]) -> [Figure; 2] {
    const SPELL: Duration = Duration::from_millis(60);
    let rate = |threads, decide: &(dyn Fn(&Call) + Sync)| {
        let work = || {
            let start = Instant::now();
            (0..).take_while(|_| start.elapsed() < SPELL).map(|_| calls.iter().for_each(decide)).count()
        };
        let passes: usize = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            workers.into_iter().filter_map(|worker| worker.join().ok()).sum()
        });
        passes as f64
    };
    let gain = |decide: &(dyn Fn(&Call) + Sync)| {
        quantile((0..15).map(|_| rate(2, decide) / rate(1, decide)).collect(), 0.5)
    };
    let value = gain(&|call| drop(black_box(decide(engine, call))));
    // Threads that share nothing show what the machine allows.
    let (native, context) = (Emergency::default(), Context::default());
    let limit = gain(&|(session, service)| drop(black_box(native.service(session, service, &context))));
    let detail = format!("native Rust gains {limit:.2}");
    [
        Figure {
            key: "two_threads",
            label: "rate of two threads, to one",
            value,
            target: AtLeast(1.8),
            detail,
        },
        Figure {
            key: "two_threads_vs_native",
            label: "the same, over native Rust's own gain",
            value: value / limit,
            target: AtLeast(0.9),
            detail: String::new(),
        },
    ]
}

fn while_swapping(engine: &Engine, calls: &[Call]) -> Result<Figure> {
    let p99 = |goes_on: &dyn Fn(usize) -> bool| {
        let timed =
            calls.iter().cycle().enumerate().take_while(|(count, _)| goes_on(*count)).map(|(_, call)| {
                let start = Instant::now();
                drop(black_box(decide(engine, call)));
                start.elapsed().as_nanos() as f64
            });
        quantile(timed.collect(), 0.99)
    };
    let (loader, done) = (Loader::new(Config::default())?, AtomicBool::new(false));
    let at_rest = p99(&|count| count < 150_000);
    let swapping = std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..3)
                .filter_map(|_| loader.load(BUILTIN, &Settings::default()).ok())
                .for_each(|policy| engine.swap(policy));
            done.store(true, Relaxed);
        });
        p99(&|_| !done.load(Relaxed))
    });
    let detail = format!("{:.1} and {:.1} µs", swapping / 1e3, at_rest / 1e3);
    Ok(Figure {
        key: "p99_swapping_vs_rest",
        label: "p99 while swaps compile, to p99 at rest",
        value: swapping / at_rest,
        target: AtMost(2.0),
        detail,
    })
}
