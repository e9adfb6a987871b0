//! The server against the same HTTP/2 stack with nothing behind it. Each is a child process.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use arpeggio_engine::{Candidate, SignedFile};
use arpeggio_server::{Configured, Server, config};
use http_body_util::{BodyExt, Full};
use hyper::{
    Request, Response,
    body::{Bytes, Incoming},
    server::conn::http2,
    service::service_fn,
};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioIo},
};
use tokio::{runtime::Runtime, task::JoinSet};

use crate::{
    Figure, Target,
    sessions::{N7, Template},
    timing::quantile,
};

pub(crate) const CHILD: &str = "--child=";
const ROUNDS: u32 = 5;
const REQUESTS: u32 = 20_000;
const CONNECTIONS: usize = 4;
const STREAMS: usize = 32;

/// Is killed when it is dropped.
struct Running(Child, String);

pub(crate) fn figure() -> Result<Figure> {
    let (folder, runtime) = (tempfile::tempdir()?, Runtime::new()?);
    let start = |kind: &str| {
        let mut child = Command::new(std::env::current_exe()?)
            .arg(format!("{CHILD}{kind}"))
            .current_dir(&folder)
            .stdout(Stdio::piped())
            .spawn()?;
        let address = BufReader::new(child.stdout.take().context("no pipe")?)
            .lines()
            .next()
            .context("no address")??;
        anyhow::Ok(Running(child, format!("http://{address}{N7}")))
    };
    let servers = [start("pcf")?, start("fixed")?];
    let round = |round| {
        let [pcf, fixed] =
            servers.each_ref().map(|server| runtime.block_on(rate(&server.1, round * REQUESTS)));
        anyhow::Ok((pcf?, fixed?))
    };
    let (pcf, fixed): (Vec<f64>, Vec<f64>) = (0..ROUNDS).map(round).collect::<Result<_>>()?;
    let (pcf, fixed) = (quantile(pcf, 0.5), quantile(fixed, 0.5));
    let detail = format!("{pcf:.0} and {fixed:.0} a second");
    Ok(Figure {
        key: "serve_vs_fixed",
        label: "rate of N7 creates, to a fixed body's",
        value: pcf / fixed,
        target: Target::AtLeast(0.5),
        detail,
    })
}

async fn rate(uri: &str, first_ue: u32) -> Result<f64> {
    let (next, template, start) = (Arc::new(AtomicU32::new(0)), Template::session()?, Instant::now());
    let mut streams = JoinSet::new();
    for _ in 0..CONNECTIONS {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let client =
            Client::builder(TokioExecutor::new()).http2_only(true).build::<_, Full<Bytes>>(connector);
        for _ in 0..STREAMS {
            let (client, next, template, uri) =
                (client.clone(), next.clone(), template.clone(), uri.parse::<hyper::Uri>()?);
            streams.spawn(async move {
                while let ue @ ..REQUESTS = next.fetch_add(1, Relaxed) {
                    let request = Request::post(&uri).header("content-type", "application/json");
                    let response = client.request(request.body(template.of(first_ue + ue).into())?).await?;
                    ensure!(response.status() == 201, "status {}", response.status());
                    response.into_body().collect().await?;
                }
                Ok(())
            });
        }
    }
    streams.join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(f64::from(REQUESTS) / start.elapsed().as_secs_f64())
}

/// Prints its address, and serves until it is killed.
pub(crate) fn child(argument: &str) -> Result<()> {
    Runtime::new()?.block_on(async { if argument.ends_with("pcf") { pcf().await } else { fixed().await } })
}

async fn pcf() -> Result<()> {
    let sbi = config::Sbi { listen: "127.0.0.1:0".parse()?, ..Default::default() };
    let builtin = Configured::new(Vec::new(), || Ok(Candidate::new(SignedFile::builtin(), None)));
    let server = Server::bind(config::Config { sbi, ..Default::default() }, builtin).await?;
    println!("{}", server.sbi_address());
    server.run().await;
    Ok(())
}

async fn fixed() -> Result<()> {
    // As long as the PCF's answer.
    static BODY: [u8; 400] = [b' '; 400];
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?);
    let answer = |request: Request<Incoming>| async {
        request.into_body().collect().await?;
        anyhow::Ok(
            Response::builder()
                .status(201)
                .header("content-type", "application/json")
                .body(Full::new(Bytes::from_static(&BODY)))?,
        )
    };
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        tokio::spawn(
            http2::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(stream), service_fn(answer)),
        );
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
