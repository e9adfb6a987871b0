//! Servers to measure, each in a process of its own.

use std::{
    io::{BufRead, BufReader},
    net::TcpListener,
    path::Path,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Error, Result};
use arpeggio_engine::{Candidate, SignedFile};
use arpeggio_server::{Coalescing, Config, Configured, Server};
use http_body_util::{BodyExt, Full};
use hyper::{
    Request, Response,
    body::{Bytes, Incoming},
    server::conn::http2,
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tempfile::TempDir;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    runtime::Runtime,
};

pub(crate) const FLAG: &str = "--child=";
/// The PCF's HTTP/2 stack with nothing behind it.
pub(crate) const FIXED: &str = "fixed";
/// The same, and writing as the PCF does.
pub(crate) const COALESCING: &str = "coalescing";

/// Is killed when it is dropped.
pub(crate) struct Running {
    pub(crate) uri: String,
    /// The root of a PCF's metrics.
    pub(crate) metrics: String,
    process: Child,
    _folder: TempDir,
}

impl Running {
    /// `kind` is [`FIXED`], [`COALESCING`], or the store of a PCF.
    pub(crate) fn start(kind: &str) -> Result<Self> {
        Self::start_with(&std::env::current_exe()?, kind)
    }

    /// The same, of another build of this program.
    pub(crate) fn start_with(program: &Path, kind: &str) -> Result<Self> {
        let mut running = Self::spawn(Command::new(program).arg(format!("{FLAG}{kind}")))?;
        let line = running.lines()?.next().context("no address")??;
        let (uri, metrics) = line.split_once(' ').unwrap_or((&line, ""));
        (running.uri, running.metrics) = (uri.into(), metrics.into());
        Ok(running)
    }

    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    /// One that flushes each write, as the manual asks, or that keeps nothing.
    pub(crate) fn redis(is_durable: bool) -> Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let keeping = if is_durable { "--appendonly yes --appendfsync always" } else { "--save " };
        let options = format!("--bind 127.0.0.1 --port {port} {keeping}");
        let mut running = Self::spawn(Command::new("redis-server").args(options.split(' ')))?;
        running
            .lines()?
            .map_while(Result::ok)
            .find(|line| line.contains("Ready"))
            .context("it did not start")?;
        running.uri = format!("redis://127.0.0.1:{port}");
        Ok(running)
    }

    fn spawn(command: &mut Command) -> Result<Self> {
        // Beside the binary, since the system's folder may be in memory.
        let folder = tempfile::tempdir_in(std::env::current_exe()?.parent().unwrap_or(Path::new(".")))?;
        let process = command.current_dir(&folder).stdout(Stdio::piped()).spawn()?;
        Ok(Self { uri: String::new(), metrics: String::new(), process, _folder: folder })
    }

    fn lines(&mut self) -> Result<impl Iterator<Item = std::io::Result<String>>> {
        Ok(BufReader::new(self.process.stdout.as_mut().context("no pipe")?).lines())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// Prints its URI, and serves until it is killed.
pub(crate) fn run(kind: &str) -> Result<()> {
    Runtime::new()?.block_on(async {
        match kind {
            FIXED => fixed(|stream| stream).await,
            COALESCING => fixed(Coalescing::new).await,
            store => pcf(store).await,
        }
    })
}

async fn pcf(store: &str) -> Result<()> {
    let mut config = Config::default();
    config.sbi.listen.set_port(0);
    config.metrics.listen = Some(config.sbi.listen);
    config.store.url = store.to_owned().try_into().map_err(Error::msg)?;
    let builtin = Configured::new(Vec::new(), || Ok(Candidate::new(SignedFile::builtin(), None)));
    let server = Server::bind(config, builtin).await?;
    println!("http://{} http://{}", server.sbi_address(), server.metrics_address().context("no metrics")?);
    server.run().await;
    Ok(())
}

async fn fixed<S: AsyncRead + AsyncWrite + Unpin + Send + 'static>(wrap: fn(TcpStream) -> S) -> Result<()> {
    // As long as the PCF's answer.
    static BODY: [u8; 400] = [b' '; 400];
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}", listener.local_addr()?);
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
                .serve_connection(TokioIo::new(wrap(stream)), service_fn(answer)),
        );
    }
}
