//! Arpeggio's speed, beside engines that have no sandbox. `docs/performance.md` has the method.

mod child;
mod engine;
mod figure;
mod mix;
mod outage;
mod peers;
mod serving;
mod sessions;
mod timing;

use anyhow::{Result, bail};
use serde_json::{Map, Value, json};

use self::figure::{Figure, Target};

/// That of the `arpeggio` binary. The peers have it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> Result<()> {
    let (mut as_json, mut all) = (false, false);
    for argument in std::env::args().skip(1) {
        match argument.as_str() {
            "--json" => as_json = true,
            "--all" => all = true,
            other if let Some(kind) = other.strip_prefix(child::FLAG) => return child::run(kind),
            other => bail!("unknown argument `{other}`; give --json, --all, both or neither"),
        }
    }
    let medians = engine::contest()?;
    let mut figures = engine::figures(&medians)?;
    if all {
        figures.extend(serving::figures()?);
        figures.extend(outage::figures()?);
        figures.extend(sessions::figures()?);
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
