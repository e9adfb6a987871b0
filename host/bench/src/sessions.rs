//! The PCF's procedures with many sessions, and the simulator. No HTTP here, which would only
//! dilute the differences.

use std::{net::Ipv4Addr, time::Instant};

use anyhow::{Context, Result, ensure};
use arpeggio_engine::{BUILTIN, Isolation};
use arpeggio_pcf::{Delivery, Message, Pcf};
use arpeggio_sim::{Policies, Scenario};

use crate::{
    engine::engine,
    figure::{
        Figure,
        Target::{AtLeast, AtMost},
    },
    timing::quantile,
};

pub(crate) const N7: &str = "/npcf-smpolicycontrol/v1/sm-policies";
pub(crate) const N5: &str = "/npcf-policyauthorization/v1/app-sessions";
const SESSION: &str = include_str!("../../../examples/wire/n7-open5gs-create-normal.json");
const CALL: &str = include_str!("../../../examples/wire/n5-kamailio-call-normal.json");

/// A real client's body, without white space, for any UE.
#[derive(Clone)]
pub(crate) struct Template(String);

impl Template {
    pub(crate) fn session() -> Result<Self> {
        Self::new(SESSION)
    }

    pub(crate) fn call() -> Result<Self> {
        Self::new(CALL)
    }

    /// With its callbacks going to `root`.
    pub(crate) fn calling(self, root: &str) -> Self {
        Self(self.0.replace("http://127.0.0.1:7790", root))
    }

    pub(crate) fn in_emergency(self) -> Self {
        let urn = if self.0.contains("ascReqData") { r#","servUrn":"sos""# } else { "" };
        Self(self.0.replace(r#""dnn":"ims""#, &format!(r#""dnn":"sos"{urn}"#)))
    }

    fn new(json: &str) -> Result<Self> {
        Ok(Self(json.parse::<serde_json::Value>()?.to_string()))
    }

    pub(crate) fn of(&self, ue: u32) -> String {
        // Spread out, as real identities are, so that an index gets no help from their order.
        let ue = ue.wrapping_mul(2_654_435_761);
        self.0
            .replace("0000004711", &format!("{ue:010}"))
            .replace("198.51.100.21", &Ipv4Addr::from(ue).to_string())
    }
}

pub(crate) fn figures() -> Result<[Figure; 3]> {
    let (session, call) = (Template::session()?, Template::call()?);
    let filled = |sessions: u32| {
        let pcf = Pcf::new(engine(Isolation::Fresh, BUILTIN, "")?, Default::default(), Default::default());
        let fill =
            |first| (first..sessions).step_by(2).try_for_each(|ue| post(&pcf, N7, &session.of(ue)).map(drop));
        std::thread::scope(|scope| {
            [0, 1].map(|first| scope.spawn(move || fill(first))).map(|half| half.join().ok())
        });
        ensure!(pcf.counts().sessions == sessions as usize, "a session was refused");
        Ok(pcf)
    };
    let few = filled(10_000)?;
    let before = resident()?;
    let many = filled(1_000_000)?;
    let bytes = (resident()? - before) / 1e6;

    // A whole call: session, service, the rule's push, and the end of each.
    let mut ues = 1_000_000..;
    let mut rate = |pcf: &Pcf| {
        let start = Instant::now();
        for ue in ues.by_ref().take(1000) {
            let created = [post(pcf, N7, &session.of(ue))?, post(pcf, N5, &call.of(ue))?];
            created.iter().rev().try_for_each(|path| post(pcf, &format!("{path}/delete"), "").map(drop))?;
        }
        anyhow::Ok(1000.0 / start.elapsed().as_secs_f64())
    };
    let (slow, fast): (Vec<f64>, Vec<f64>) =
        (0..11).map(|_| Ok((rate(&many)?, rate(&few)?))).collect::<Result<_>>()?;
    let (slow, fast) = (quantile(slow, 0.5), quantile(fast, 0.5));
    let detail = format!("{slow:.0} and {fast:.0} a second");
    Ok([
        Figure {
            key: "calls_1m_vs_10k",
            label: "rate of calls at 1,000,000 sessions, to 10,000",
            value: slow / fast,
            target: AtLeast(0.8),
            detail,
        },
        Figure {
            key: "session_kb",
            label: "resident memory of a session, in kB",
            value: bytes / 1e3,
            target: AtMost(3.0),
            detail: String::new(),
        },
        simulation()?,
    ])
}

/// Returns the path of what was created, once its callbacks are answered.
fn post(pcf: &Pcf, path: &str, body: &str) -> Result<String> {
    let mut message = Message::new("POST", path, body.as_bytes());
    message.api_root = "";
    let mut reply = pcf.handle(&message);
    ensure!(reply.status < 300, "{path}: {}", String::from_utf8_lossy(&reply.body));
    while let Some(callback) = reply.callbacks.pop() {
        reply.callbacks.extend(pcf.answered(callback, Delivery::Answered(204, b""), 0));
    }
    Ok(reply.header("location").unwrap_or_default().into())
}

fn simulation() -> Result<Figure> {
    let scenario = Scenario::read(concat!(env!("CARGO_MANIFEST_DIR"), "/100k-calls.toml").as_ref())?;
    let policies = Policies {
        first: engine(Isolation::Fresh, BUILTIN, "")?.active(),
        name: String::new(),
        swaps: Vec::new(),
    };
    let (start, mut samples) = (Instant::now(), Vec::new());
    arpeggio_sim::run(&scenario, policies, Default::default(), |_| samples.extend(resident().ok()));
    let value = start.elapsed().as_secs_f64();
    let (early, late) = samples.get(samples.len() / 10).zip(samples.last()).context("no samples")?;
    let detail = format!("memory grew by {:.0} kB after the first tenth", (late - early) / 1e3);
    Ok(Figure {
        key: "sim_100k_s",
        label: "seconds to simulate 100,000 calls",
        value,
        target: AtMost(15.0),
        detail,
    })
}

fn resident() -> Result<f64> {
    resident_of(std::process::id())
}

/// In bytes.
pub(crate) fn resident_of(process: u32) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB"))
        .context("no VmRSS")?;
    Ok(kib.parse::<f64>()? * 1024.0)
}
