//! Replicas on Redis: their memory, their rate, and the commands that a call takes.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result};
use tokio::runtime::Runtime;

use crate::{
    child::{FIXED, Running},
    figure::{Figure, Target},
    serving::{Work, rate},
    sessions::{Template, resident_of},
    timing::quantile,
};

const CALLS: u32 = 6000;

/// `earlier` is release 1's build of this program.
pub(crate) fn figures(earlier: Option<&Path>) -> Result<Vec<Figure>> {
    let (runtime, smf) = (Runtime::new()?, Running::start(FIXED)?);
    let (session, call) = (Template::session()?.calling(&smf.uri), Template::call()?.calling(&smf.uri));
    let run = |pcf: &Running, is_whole: bool, first, ues| {
        let (root, session, call) = (pcf.uri.clone(), session.clone(), is_whole.then(|| call.clone()));
        runtime.block_on(rate(Arc::new(Work { root, session, call, hangs_up: true }), first, ues))
    };
    let figure =
        |key, label, value, most, detail| Figure { key, label, value, target: Target::AtMost(most), detail };
    let mut figures = Vec::new();

    if let Some(earlier) = earlier {
        let stores = [Running::redis(true)?, Running::redis(true)?];
        let pcfs = [Running::start(&stores[0].uri)?, Running::start_with(earlier, &stores[1].uri)?];
        let round = |round| {
            Ok((run(&pcfs[0], true, round * CALLS, CALLS)?, run(&pcfs[1], true, round * CALLS, CALLS)?))
        };
        let (ours, theirs): (Vec<f64>, Vec<f64>) = (0..3).map(round).collect::<Result<_>>()?;
        let (ours, theirs) = (quantile(ours, 0.5), quantile(theirs, 0.5));
        let (label, detail) =
            ("whole calls on Redis, to release 1's", format!("{ours:.0} and {theirs:.0} a second"));
        figures.push(Figure {
            key: "redis_vs_release_1",
            label,
            value: ours / theirs,
            target: Target::AtLeast(0.8),
            detail,
        });
    }

    let store = Running::redis(false)?;
    let (pcf, mut redis) = (Running::start(&store.uri)?, redis::Client::open(&*store.uri)?.get_connection()?);
    let mut info =
        |field| redis::cmd("INFO").query::<redis::InfoDict>(&mut redis)?.get::<f64>(field).context(field);
    let mut commands = |first| {
        let before = info("total_commands_processed")?;
        run(&pcf, true, first, CALLS)?;
        anyhow::Ok((info("total_commands_processed")? - before) / f64::from(CALLS))
    };
    let alone = commands(2_000_000)?;
    let others = [Running::start(&store.uri)?, Running::start(&store.uri)?];
    let among_three = commands(2_100_000)?;
    drop(others);

    run(&pcf, false, 0, 100_000)?;
    let few = resident_of(pcf.id())?;
    run(&pcf, false, 100_000, 900_000)?;
    let (many, when_full) = (resident_of(pcf.id())?, commands(2_200_000)?);
    let (bytes, mb) = (info("used_memory")? / 1e6, |bytes: f64| bytes / 1e6);
    let detail = format!("{:.0} and {:.0} MB; Redis has {bytes:.0} bytes a session", mb(many), mb(few));
    figures.push(figure(
        "replica_1m_vs_100k",
        "a replica's memory at 1,000,000 sessions, to 100,000",
        many / few,
        1.5,
        detail,
    ));
    let detail =
        format!("{alone:.1}; {among_three:.1} with three replicas; {when_full:.1} at 1,000,000 sessions");
    figures.push(figure(
        "redis_commands_growth",
        "growth of Redis commands for a call",
        among_three.max(when_full) / alone,
        1.05,
        detail,
    ));
    Ok(figures)
}
