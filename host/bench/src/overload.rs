//! The server under twice the load that it can serve.
//!
//! The load comes as bare HTTP/2 frames. A real client would take as much of the cores as the server.

use std::{
    io::{BufReader, Read, Write},
    net::TcpStream,
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    thread::{self, sleep},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use tokio::{runtime::Runtime, task::JoinSet};

use crate::{
    child::Running,
    figure::{Figure, Target},
    serving::{client, post},
    sessions::{N7, Template},
    timing::quantile,
};

const TIME: Duration = Duration::from_secs(4);
const CONNECTIONS: u32 = 4;
/// Within what the server lets a connection have open.
const STREAMS: u32 = 4000;
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;

pub(crate) fn figures() -> Result<[Figure; 2]> {
    let peak = offer(&Running::start("memory:")?, f64::MAX, 128)?.0;
    let (pcf, emergency) = (Running::start("memory:")?, Template::session()?.in_emergency());
    let (load, waits) = thread::scope(|scope| {
        let load = scope.spawn(|| offer(&pcf, 2.0 * peak, STREAMS));
        let waits = Runtime::new()?.block_on(async {
            let (client, mut calls) = (client(), JoinSet::new());
            for ue in 0..TIME.as_millis() as u32 / 10 {
                let (client, uri, body) =
                    (client.clone(), format!("{}{N7}", pcf.uri), emergency.of(u32::MAX - ue));
                let start = Instant::now();
                calls.spawn(async move {
                    post(&client, uri, body).await.map(|_| start.elapsed().as_secs_f64() * 1e3)
                });
                tokio::time::sleep(Duration::from_millis(9)).await;
            }
            calls.join_all().await.into_iter().collect::<Result<Vec<f64>>>()
        })?;
        anyhow::Ok((load.join().ok().context("the load failed")??, waits))
    })?;
    let detail = format!("{:.0} of {:.0} a second, and {peak:.0} at its peak", load.0, load.1);
    let (label, median) = ("creates served under twice the load, to the peak", quantile(waits.clone(), 0.5));
    Ok([
        Figure { key: "overload_served", label, value: load.0 / peak, target: Target::AtLeast(0.85), detail },
        Figure {
            key: "overload_emergency_p99_ms",
            label: "p99 of emergencies meanwhile, in ms",
            value: quantile(waits, 0.99),
            target: Target::AtMost(50.0),
            detail: format!("the median is {median:.1}"),
        },
    ])
}

/// Returns the creates that were served in a second, and those that were sent.
fn offer(pcf: &Running, per_second: f64, in_flight: u32) -> Result<(f64, f64)> {
    let (session, address) = (Template::session()?, pcf.uri.trim_start_matches("http://"));
    let connection =
        |index: u32| send(address, &session, index << 24, per_second / f64::from(CONNECTIONS), in_flight);
    let (served, sent): (Vec<f64>, Vec<f64>) = thread::scope(|scope| {
        let senders: Vec<_> = (0..CONNECTIONS).map(|index| scope.spawn(move || connection(index))).collect();
        senders
            .into_iter()
            .map(|sender| sender.join().ok().context("a sender failed")?)
            .collect::<Result<_>>()
    })?;
    Ok((served.iter().sum::<f64>() / TIME.as_secs_f64(), sent.iter().sum::<f64>() / TIME.as_secs_f64()))
}

/// What has come back on a connection.
#[derive(Default)]
struct Answers {
    all: AtomicU32,
    served: AtomicU32,
    /// The bytes that may be sent in all.
    window: AtomicU64,
}

fn send(
    address: &str,
    session: &Template,
    first_ue: u32,
    per_second: f64,
    in_flight: u32,
) -> Result<(f64, f64)> {
    let (mut stream, mut out) = (TcpStream::connect(address)?, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec());
    stream.set_nodelay(true)?;
    frame(&mut out, SETTINGS, 0, 0, &[]);
    frame(&mut out, SETTINGS, 1, 0, &[]);
    frame(&mut out, WINDOW_UPDATE, 0, 0, &(1u32 << 30).to_be_bytes());
    // `POST`, `http`, and two literals (RFC 7541).
    let headers =
        [&[0x83, 0x86, 4, N7.len() as u8], N7.as_bytes(), &[1, address.len() as u8], address.as_bytes()]
            .concat();
    let (answers, start, mut sent, mut bytes) = (Answers::default(), Instant::now(), 0, 0);
    thread::scope(|scope| {
        let reader = BufReader::with_capacity(1 << 16, stream.try_clone()?);
        scope.spawn(|| answers.count(reader));
        while start.elapsed() < TIME {
            while f64::from(sent) < per_second * start.elapsed().as_secs_f64()
                && sent - answers.all.load(Relaxed) < in_flight
                && bytes < answers.window.load(Relaxed)
            {
                let body = session.of(first_ue + sent);
                frame(&mut out, HEADERS, 4, 2 * sent + 1, &headers);
                frame(&mut out, DATA, END_STREAM, 2 * sent + 1, body.as_bytes());
                (sent, bytes) = (sent + 1, bytes + body.len() as u64);
            }
            stream.write_all(&std::mem::take(&mut out))?;
            sleep(Duration::from_millis(1));
        }
        stream.shutdown(std::net::Shutdown::Both)
    })?;
    Ok((answers.served.into_inner().into(), sent.into()))
}

fn frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    let [_, length @ ..] = (payload.len() as u32).to_be_bytes();
    out.extend([&length[..], &[kind, flags], &stream.to_be_bytes(), payload].concat());
}

impl Answers {
    /// Until the connection ends.
    fn count(&self, mut reader: impl Read) -> std::io::Result<()> {
        let (mut head, mut payload) = ([0; 9], Vec::new());
        loop {
            reader.read_exact(&mut head)?;
            let [high, middle, low, kind, flags, stream @ ..] = head;
            payload.resize(u32::from_be_bytes([0, high, middle, low]) as usize, 0);
            reader.read_exact(&mut payload)?;
            self.all.fetch_add((kind <= HEADERS && flags & END_STREAM != 0).into(), Relaxed);
            self.served.fetch_add((kind == DATA && payload.starts_with(br#"{"sessRules""#)).into(), Relaxed);
            if let (WINDOW_UPDATE, [0, 0, 0, 0], Some(&more)) = (kind, stream, payload.first_chunk()) {
                self.window.fetch_add(u32::from_be_bytes(more).into(), Relaxed);
            }
        }
    }
}
