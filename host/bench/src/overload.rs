//! The server under twice the load that it can serve.
//!
//! The load comes as bare HTTP/2 frames. A real client would take as much of the cores as the server.

use std::{
    io::{BufReader, Read, Write},
    net::TcpStream,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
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
/// Within what the server lets a connection have open, and send.
const STREAMS: u32 = 4000;
const DATA: u8 = 0;
const HEADERS: u8 = 1;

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

fn send(
    address: &str,
    session: &Template,
    first_ue: u32,
    per_second: f64,
    in_flight: u32,
) -> Result<(f64, f64)> {
    let (mut stream, mut out) = (TcpStream::connect(address)?, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec());
    stream.set_nodelay(true)?;
    // SETTINGS, their acknowledgement, and a WINDOW_UPDATE that lasts.
    [(4, 0, &[][..]), (4, 1, &[]), (8, 0, &(1u32 << 30).to_be_bytes())]
        .map(|(kind, flags, it)| frame(&mut out, kind, flags, 0, it));
    // `POST`, `http`, and two literals (RFC 7541).
    let headers =
        [&[0x83, 0x86, 4, N7.len() as u8], N7.as_bytes(), &[1, address.len() as u8], address.as_bytes()]
            .concat();
    let (answered, served, start, mut sent) = (AtomicU32::new(0), AtomicU32::new(0), Instant::now(), 0);
    thread::scope(|scope| {
        let answers = BufReader::with_capacity(1 << 16, stream.try_clone()?);
        scope.spawn(|| count(answers, &answered, &served));
        while start.elapsed() < TIME {
            while f64::from(sent) < per_second * start.elapsed().as_secs_f64()
                && sent - answered.load(Relaxed) < in_flight
            {
                frame(&mut out, HEADERS, 4, 2 * sent + 1, &headers);
                frame(&mut out, DATA, 1, 2 * sent + 1, session.of(first_ue + sent).as_bytes());
                sent += 1;
            }
            stream.write_all(&std::mem::take(&mut out))?;
            sleep(Duration::from_millis(1));
        }
        stream.shutdown(std::net::Shutdown::Both)
    })?;
    Ok((served.into_inner().into(), sent.into()))
}

fn frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    let [_, length @ ..] = (payload.len() as u32).to_be_bytes();
    out.extend([&length[..], &[kind, flags], &stream.to_be_bytes(), payload].concat());
}

/// Until the connection ends.
fn count(mut answers: impl Read, answered: &AtomicU32, served: &AtomicU32) -> std::io::Result<()> {
    let (mut head, mut payload) = ([0; 9], Vec::new());
    loop {
        answers.read_exact(&mut head)?;
        let [high, middle, low, kind, ..] = head;
        payload.resize(u32::from_be_bytes([0, high, middle, low]) as usize, 0);
        answers.read_exact(&mut payload)?;
        answered.fetch_add((kind == HEADERS).into(), Relaxed);
        served.fetch_add((kind == DATA && payload.starts_with(br#"{"sessRules""#)).into(), Relaxed);
    }
}
