//! How long a proof takes, with the loading of its policies.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use arpeggio_assure::proof::{self, Effort, Status};
use arpeggio_engine::{BUILTIN, Config, Loader, Policy, Settings};

use crate::{
    figure::{Figure, Target::AtMost},
    policies::{areas, built},
};

const EFFORT: Effort = Effort { timeout: Duration::from_secs(100), watch: &|_| true };

pub(crate) fn figures() -> Result<Vec<Figure>> {
    let (minimal, in_c) = (built("policies/minimal")?, built("examples/policy-in-c")?);
    let disaster = built("policies/disaster")?;
    let check = |component| {
        let proof = proof::check(&load(component, "")?, &EFFORT);
        ensure!(proof.status == Status::Proved, "it is not proved: {:?}", proof.cause);
        Ok(String::new())
    };
    let diff = |component, settings: &str| {
        let proof = proof::diff(&load(BUILTIN, "")?, &load(component, settings)?, &EFFORT);
        ensure!(proof.cause.is_none(), "the list is incomplete: {:?}", proof.cause);
        Ok(format!("{} kinds of request differ", proof.findings.len()))
    };
    let changed = "ordinary_level = 10\npartner_plmns = ['262-01']";
    [
        timed("check_builtin_s", "seconds to prove the built-in policy", 10.0, || check(BUILTIN)),
        timed("check_template_s", "seconds to prove the template of `new`", 10.0, || check(&minimal)),
        timed("check_c_s", "seconds to prove the policy in C", 10.0, || check(&in_c)),
        timed("diff_s", "seconds to compare two versions of the built-in", 20.0, || diff(BUILTIN, changed)),
        timed("diff_areas_1000_s", "the same, with `disaster` and 1,000 areas", 60.0, || {
            diff(&disaster, &areas(1000))
        }),
    ]
    .into_iter()
    .collect()
}

fn load(component: &[u8], settings: &str) -> Result<Policy> {
    Ok(Loader::new(Config::default())?.load(component, &Settings::parse("settings", settings)?)?)
}

fn timed(
    key: &'static str,
    label: &'static str,
    bound: f64,
    prove: impl FnOnce() -> Result<String>,
) -> Result<Figure> {
    let start = Instant::now();
    let detail = prove()?;
    Ok(Figure { key, label, value: start.elapsed().as_secs_f64(), target: AtMost(bound), detail })
}
