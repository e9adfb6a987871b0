//! The server with 100,000 calls whose SMF is dead, and when that returns.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use http_body_util::{BodyExt, Full};
use hyper::{
    Request, Response,
    body::{Bytes, Incoming},
    server::conn::http2,
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    net::{TcpListener, TcpSocket},
    runtime::Runtime,
    time::sleep,
};

use crate::{
    child::{FIXED, Running},
    figure::{
        Figure,
        Target::{AtLeast, AtMost},
    },
    serving::{Work, client, rate},
    sessions::{Template, resident_of},
};

const ORDINARY: u32 = 100_000;
const EMERGENCIES: u32 = 100;
const OTHERS: u32 = 10_000;
const WATCH: Duration = Duration::from_secs(5);

/// The notifications that the SMF has had since it returned.
#[derive(Default)]
struct Told {
    emergencies: AtomicU32,
    ordinary: AtomicU32,
}

pub(crate) fn figures() -> Result<Vec<Figure>> {
    let (pcf, other_smf) = (Running::start("memory:")?, Running::start(FIXED)?);
    Runtime::new()?.block_on(async {
        // Until it listens, it refuses every connection.
        let smf = TcpSocket::new_v4()?;
        smf.bind(([127, 0, 0, 1], 0).into())?;
        let dead = format!("http://{}", smf.local_addr()?);
        let work = |smf: &str, (session, call): (Template, Template), hangs_up| {
            let (session, call) = (session.calling(smf), Some(call.calling(smf)));
            Arc::new(Work { root: pcf.uri.clone(), session, call, hangs_up })
        };
        let ordinary = (Template::session()?, Template::call()?);
        let elsewhere = work(&other_smf.uri, ordinary.clone(), true);

        let (usual_rate, empty) = (rate(elsewhere.clone(), 1 << 20, OTHERS).await?, resident_of(pcf.id())?);
        rate(work(&dead, ordinary.clone(), false), 0, ORDINARY).await?;
        let emergency = (ordinary.0.in_emergency(), ordinary.1.in_emergency());
        rate(work(&dead, emergency, false), ORDINARY, EMERGENCIES).await?;
        let (full, failed) = (resident_of(pcf.id())?, failures(&pcf).await?);
        sleep(WATCH).await;
        let (later, probes) = (resident_of(pcf.id())?, failures(&pcf).await? - failed);
        let outage_rate = rate(elsewhere, 2 << 20, OTHERS).await?;

        let (told, returned) = (Arc::new(Told::default()), Instant::now());
        tokio::spawn(serve(smf.listen(1024)?, told.clone()));
        let first = until(returned, || told.emergencies.load(Relaxed) >= EMERGENCIES).await?;
        let ahead = told.ordinary.load(Relaxed);
        let all = until(returned, || told.ordinary.load(Relaxed) >= ORDINARY).await?;

        let figure = |key, label, value, target, detail| Figure { key, label, value, target, detail };
        Ok(vec![
            figure(
                "outage_call_kb",
                "memory of a call whose SMF is dead, in kB",
                (full - empty) / f64::from(ORDINARY) / 1e3,
                AtMost(8.0),
                format!("it grew by {:.0} kB in the next {WATCH:?}", (later - full) / 1e3),
            ),
            figure(
                "outage_probes",
                "tries a second, with 100,000 of those",
                probes / WATCH.as_secs_f64(),
                AtMost(10.0),
                String::new(),
            ),
            figure(
                "outage_others",
                "rate of another SMF's calls, to its usual one",
                outage_rate / usual_rate,
                AtLeast(0.8),
                format!("{outage_rate:.0} and {usual_rate:.0} a second"),
            ),
            figure(
                "outage_emergencies_s",
                "seconds from its return to 100 emergencies' rules",
                first,
                AtMost(2.0),
                format!("{ahead} ordinary ones came before the last; all had come after {all:.1} s"),
            ),
        ])
    })
}

/// The seconds from `start` until it holds.
async fn until(start: Instant, holds: impl Fn() -> bool) -> Result<f64> {
    while !holds() {
        ensure!(start.elapsed().as_secs() < 120, "the SMF was not told everything");
        sleep(Duration::from_millis(1)).await;
    }
    Ok(start.elapsed().as_secs_f64())
}

async fn failures(pcf: &Running) -> Result<f64> {
    let page = client().get(format!("{}/metrics", pcf.metrics).parse()?).await?.into_body().collect().await?;
    let page = String::from_utf8(page.to_bytes().into())?;
    let count = page
        .lines()
        .find_map(|line| line.strip_prefix(r#"arpeggio_callbacks_total{peer="smf",outcome="failed"} "#));
    Ok(count.context("no callback has failed")?.parse()?)
}

async fn serve(listener: TcpListener, told: Arc<Told>) -> Result<()> {
    loop {
        let (told, (stream, _)) = (told.clone(), listener.accept().await?);
        stream.set_nodelay(true)?;
        let answer = move |request: Request<Incoming>| {
            let is_emergency = request.headers().contains_key("3gpp-sbi-message-priority");
            if is_emergency { &told.emergencies } else { &told.ordinary }.fetch_add(1, Relaxed);
            async {
                request.into_body().collect().await?;
                anyhow::Ok(Response::builder().status(204).body(Full::<Bytes>::default())?)
            }
        };
        tokio::spawn(
            http2::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(stream), service_fn(answer)),
        );
    }
}
