//! The server over HTTP/2: against the bare stack, and with each store.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::{Result, ensure};
use http_body_util::{BodyExt, Full};
use hyper::{Request, body::Bytes};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::TokioExecutor,
};
use tokio::{runtime::Runtime, task::JoinSet};

use crate::{
    child::{COALESCING, FIXED, Running},
    figure::{Figure, Target},
    sessions::{N5, N7, Template},
    timing::quantile,
};

const ROUNDS: u32 = 5;
const CONNECTIONS: usize = 4;
const STREAMS: usize = 32;

pub(crate) type Client = legacy::Client<HttpConnector, Full<Bytes>>;

/// What each UE does.
pub(crate) struct Work {
    pub(crate) root: String,
    pub(crate) session: Template,
    /// Without one, it only creates its session.
    pub(crate) call: Option<Template>,
    /// It ends its call, and then its session.
    pub(crate) hangs_up: bool,
}

pub(crate) fn figures() -> Result<Vec<Figure>> {
    let (runtime, fixed) = (Runtime::new()?, Running::start(FIXED)?);
    // Callbacks go to the bare stack.
    let (session, call) = (Template::session()?.calling(&fixed.uri), Template::call()?.calling(&fixed.uri));
    let medians = |servers: &[&Running], call: Option<&Template>, ues: u32| {
        let mut rates = vec![Vec::new(); servers.len()];
        for round in 0..ROUNDS {
            for (server, rates) in servers.iter().zip(&mut rates) {
                let work = Work {
                    root: server.uri.clone(),
                    session: session.clone(),
                    call: call.cloned(),
                    hangs_up: true,
                };
                rates.push(runtime.block_on(rate(work.into(), round * ues, ues))?);
            }
        }
        anyhow::Ok(rates.into_iter().map(|rates| quantile(rates, 0.5)))
    };

    let mut creates =
        medians(&[&Running::start("memory:")?, &fixed, &Running::start(COALESCING)?], None, 20_000)?;
    let pcf = creates.next().unwrap_or(f64::NAN);
    let names = [
        ("serve_vs_fixed", "rate of N7 creates, to a fixed body's"),
        ("serve_vs_fixed_coalescing", "the same, if that coalesces its writes too"),
    ];
    let against = |((key, label), bare)| {
        let detail = format!("{pcf:.0} and {bare:.0} a second");
        Figure { key, label, value: pcf / bare, target: Target::AtLeast(0.7), detail }
    };
    let mut figures: Vec<Figure> = names.into_iter().zip(creates).map(against).collect();

    let redis = Running::redis(true)
        .inspect_err(|error| eprintln!("one more figure needs redis-server: {error}"))
        .ok();
    let stores = ["memory:", "file:arpeggio.db"].into_iter().chain(redis.as_ref().map(|redis| &*redis.uri));
    let servers = stores.map(Running::start).collect::<Result<Vec<_>>>()?;
    let names = [
        ("calls_memory", "whole calls a second with memory:"),
        ("calls_file", "whole calls a second with file:"),
        ("calls_redis", "whole calls a second with Redis"),
    ];
    for ((key, label), value) in names.into_iter().zip(medians(&Vec::from_iter(&servers), Some(&call), 4000)?)
    {
        figures.push(Figure {
            key,
            label,
            value: value.round(),
            target: Target::None,
            detail: String::new(),
        });
    }
    Ok(figures)
}

/// UEs a second.
pub(crate) async fn rate(work: Arc<Work>, first_ue: u32, ues: u32) -> Result<f64> {
    let (next, start, mut streams) = (Arc::new(AtomicU32::new(0)), Instant::now(), JoinSet::new());
    for _ in 0..CONNECTIONS {
        let client = client();
        for _ in 0..STREAMS {
            let (client, next, work) = (client.clone(), next.clone(), work.clone());
            streams.spawn(async move {
                for ue in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&ue| ue < ues) {
                    work.run(&client, first_ue + ue).await?;
                }
                Ok(())
            });
        }
    }
    streams.join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(f64::from(ues) / start.elapsed().as_secs_f64())
}

pub(crate) fn client() -> Client {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    legacy::Client::builder(TokioExecutor::new()).http2_only(true).build(connector)
}

impl Work {
    async fn run(&self, client: &Client, ue: u32) -> Result<()> {
        let session = post(client, format!("{}{N7}", self.root), self.session.of(ue)).await?;
        if let Some(call) = &self.call {
            let call = post(client, format!("{}{N5}", self.root), call.of(ue)).await?;
            for created in [call, session].into_iter().filter(|_| self.hangs_up) {
                post(client, created + "/delete", String::new()).await?;
            }
        }
        Ok(())
    }
}

/// Returns the URI of what was created.
pub(crate) async fn post(client: &Client, uri: String, body: String) -> Result<String> {
    let request = Request::post(uri).header("content-type", "application/json").body(body.into())?;
    let (head, body) = client.request(request).await?.into_parts();
    ensure!(head.status.is_success(), "status {}", head.status);
    body.collect().await?;
    Ok(head.headers.get("location").map_or(Ok(""), |uri| uri.to_str())?.into())
}
