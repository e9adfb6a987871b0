//! Arpeggio's speed, beside engines that have no sandbox. `docs/performance.md` has the method.

mod child;
mod engine;
mod figure;
mod mix;
mod outage;
mod overload;
mod peers;
mod policies;
mod proofs;
mod scale;
mod serving;
mod sessions;
mod tables;
mod timing;

use anyhow::{Result, bail};
use serde_json::{Map, Value, json};

use self::figure::{Figure, Target};

/// That of the `arpeggio` binary. The peers have it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PARTS: &[&str] = &["engine", "tables", "proofs", "serving", "overload", "outage", "sessions", "scale"];

fn main() -> Result<()> {
    let (mut as_json, mut parts, mut earlier) = (false, Vec::new(), None);
    for argument in std::env::args().skip(1) {
        match argument.as_str() {
            "--json" => as_json = true,
            "--all" => parts = PARTS.to_vec(),
            other if let Some(part) = PARTS.iter().find(|&&part| part == other) => parts.push(part),
            other if let Some(path) = other.strip_prefix("--release-1=") => {
                earlier = Some(std::fs::canonicalize(path)?)
            }
            other if let Some(kind) = other.strip_prefix(child::FLAG) => return child::run(kind),
            other => {
                bail!("unknown argument `{other}`; there are --json, --all, --release-1=PATH and {PARTS:?}")
            }
        }
    }
    let has_engine = parts.is_empty() || parts.contains(&"engine");
    let medians = if has_engine { engine::contest()? } else { Default::default() };
    let mut figures = if has_engine { engine::figures(&medians)? } else { Vec::new() };
    for part in parts {
        match part {
            "tables" => figures.extend(tables::figures()?),
            "proofs" => figures.extend(proofs::figures()?),
            "serving" => figures.extend(serving::figures()?),
            "overload" => figures.extend(overload::figures()?),
            "outage" => figures.extend(outage::figures()?),
            "sessions" => figures.extend(sessions::figures()?),
            "scale" => figures.extend(scale::figures(earlier.as_deref())?),
            _ => {}
        }
    }

    if as_json {
        let mut report: Map<String, Value> =
            figures.iter().map(|figure| (figure.key.into(), figure.value.into())).collect();
        report.insert(
            "median_ns".into(),
            medians.iter().map(|(name, time)| (*name, json!(time.round()))).collect(),
        );
        println!("{:#}", Value::from(report));
        return Ok(());
    }
    println!("One service decision, median");
    medians.iter().for_each(|(name, time)| println!("  {name:28} {:8.2} µs", time / 1e3));
    println!();
    for Figure { label, value, target, detail, .. } in figures {
        let (bound, is_met) = match target {
            Target::AtLeast(bound) => (format!("≥ {bound}"), value >= bound),
            Target::AtMost(bound) => (format!("≤ {bound}"), value <= bound),
            Target::None => {
                println!("  {label:52} {value:6}");
                continue;
            }
        };
        println!("  {label:52} {value:6.2}  {bound:6} {:6} {detail}", if is_met { "met" } else { "MISSED" });
    }
    Ok(())
}
