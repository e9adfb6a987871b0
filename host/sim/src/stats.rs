//! What a run counts. Nothing here grows with its length.

use std::{collections::BTreeMap, fmt};

use serde::Serialize;

use crate::{Scenario, Time, in_seconds, scenario::Kind, seconds};

/// The run is cut into this many slices for charts.
pub(crate) const SLICES: usize = 90;
/// Registration times are counted in steps of this, up to a minute.
pub(crate) const STEP_S: f64 = 0.25;
pub(crate) const STEPS: usize = 240;

/// What came of a run. It displays as a table.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Results {
    pub(crate) policy: String,
    seed: u64,
    pub(crate) traffic: Vec<Row>,
    /// Decisions that a guard or the fallback made.
    pub(crate) faults: u64,
    pub(crate) expectations: Vec<Checked>,
    #[serde(skip)]
    pub(crate) slice: Time,
    /// How many emergency calls took each time from dialling to the end of registration.
    #[serde(skip)]
    pub(crate) registration: Vec<u64>,
    #[serde(skip)]
    pub(crate) ladder: Vec<Rung>,
}

/// One kind of traffic. Each attempt is connected, blocked, rejected or failed.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Row {
    pub(crate) kind: Kind,
    /// Each has made one attempt or more, and connected once at most.
    callers: u64,
    pub(crate) attempts: u64,
    pub(crate) redials: u64,
    pub(crate) connected: u64,
    pub(crate) blocked: u64,
    pub(crate) rejected: u64,
    pub(crate) failed: u64,
    pub(crate) preempted: u64,
    pub(crate) video_lost: u64,
    pub(crate) ue_requests_rejected: u64,
    pub(crate) mean_setup_s: f64,
    pub(crate) max_setup_s: f64,
    pub(crate) failures: BTreeMap<&'static str, u64>,
    #[serde(skip)]
    pub(crate) slices: Vec<Slice>,
    /// What it holds in the cell, and since when.
    #[serde(skip)]
    holding: (u64, Time),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Slice {
    /// The mean, in voice flows.
    pub(crate) occupancy: f64,
    pub(crate) connected: u64,
    /// Blocked, rejected or failed.
    pub(crate) refused: u64,
    pub(crate) preempted: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CallOutcome {
    /// After this long.
    Connected(Time),
    Blocked,
    Rejected,
    Failed(&'static str),
    Preempted,
}

#[derive(Serialize)]
pub(crate) struct Checked {
    kind: Kind,
    key: &'static str,
    bound: f64,
    found: Option<f64>,
    pub(crate) met: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Party {
    Ue,
    Amf,
    Smf,
    Pcf,
    Pcscf,
    Psap,
}

/// One message of the ladder diagram, or a note if it goes nowhere.
pub(crate) struct Rung {
    pub(crate) time: Time,
    pub(crate) from: Party,
    pub(crate) to: Party,
    pub(crate) text: String,
    pub(crate) clause: &'static str,
}

impl Results {
    pub(crate) fn new(scenario: &Scenario, policy: String) -> Self {
        let mut results = Self {
            policy,
            seed: scenario.seed,
            traffic: Vec::new(),
            faults: 0,
            expectations: Vec::new(),
            slice: seconds(scenario.duration_s).div_ceil(SLICES as u64),
            registration: vec![0; STEPS],
            ladder: Vec::new(),
        };
        let kinds = scenario.traffic.iter().flat_map(|traffic| {
            [Some(traffic.kind), (traffic.callbacks > 0.0).then_some(Kind::PsapCallback)]
        });
        for kind in kinds.flatten() {
            if results.row(kind).is_none() {
                results.traffic.push(Row::new(kind));
            }
        }
        results
    }

    /// Whether every expectation was met.
    pub fn is_as_expected(&self) -> bool {
        self.expectations.iter().all(|checked| checked.met)
    }

    pub(crate) fn row(&mut self, kind: Kind) -> Option<&mut Row> {
        self.traffic.iter_mut().find(|row| row.kind == kind)
    }

    pub(crate) fn count(&mut self, kind: Kind, outcome: CallOutcome, now: Time) {
        let index = usize::try_from(now / self.slice).unwrap_or(usize::MAX);
        let Some(row) = self.row(kind) else { return };
        row.attempts += u64::from(outcome != CallOutcome::Preempted);
        match outcome {
            CallOutcome::Connected(setup) => {
                row.connected += 1;
                row.mean_setup_s += (in_seconds(setup) - row.mean_setup_s) / row.connected as f64;
                row.max_setup_s = row.max_setup_s.max(in_seconds(setup));
            }
            CallOutcome::Blocked => row.blocked += 1,
            CallOutcome::Rejected => row.rejected += 1,
            CallOutcome::Failed(why) => {
                row.failed += 1;
                *row.failures.entry(why).or_default() += 1;
            }
            CallOutcome::Preempted => row.preempted += 1,
        }
        if let Some(slice) = row.slices.get_mut(index) {
            *match outcome {
                CallOutcome::Connected(_) => &mut slice.connected,
                CallOutcome::Preempted => &mut slice.preempted,
                _ => &mut slice.refused,
            } += 1;
        }
    }

    pub(crate) fn registration_took(&mut self, time: Time) {
        let step = ((in_seconds(time) / STEP_S) as usize).min(STEPS - 1);
        self.registration.get_mut(step).into_iter().for_each(|count| *count += 1);
    }

    /// A call of this kind held `before` in the cell, and from now on holds `after`.
    pub(crate) fn occupy(&mut self, kind: Kind, before: u64, after: u64, now: Time) {
        // A callback takes its room on the emergency session.
        let kind = if kind == Kind::PsapCallback { Kind::Emergency } else { kind };
        let length = self.slice;
        let Some(row) = self.row(kind) else { return };
        let (held, since) = row.holding;
        for (index, slice) in (0u64..)
            .zip(&mut row.slices)
            .skip((since / length) as usize)
            .take_while(|(index, _)| index * length < now)
        {
            let overlap = now.min((index + 1) * length) - since.max(index * length);
            slice.occupancy += held as f64 * overlap as f64 / length as f64;
        }
        row.holding = (held + after - before, now);
    }

    pub(crate) fn conclude(&mut self, scenario: &Scenario) {
        self.traffic.iter_mut().for_each(|row| row.callers = row.attempts.saturating_sub(row.redials));
        for expectation in &scenario.expectations {
            for (key, bound) in expectation.bounds() {
                let Some(row) = self.row(expectation.kind) else { continue };
                let found = match key {
                    "max_blocked" => row.blocked as f64,
                    "max_preempted" => row.preempted as f64,
                    "max_rejected" => row.rejected as f64,
                    "max_failed" => row.failed as f64,
                    "max_setup_s" => row.max_setup_s,
                    _ => row.connected_share(),
                };
                // Nothing is shown about calls that were never made, or about the set-up of none.
                let has_evidence = if key == "max_setup_s" { row.connected } else { row.attempts } > 0;
                let met =
                    has_evidence && if key.starts_with("max") { found <= bound } else { found >= bound };
                let found = has_evidence.then_some(found);
                self.expectations.push(Checked { kind: expectation.kind, key, bound, found, met });
            }
        }
    }
}

impl Row {
    pub(crate) const COLUMNS: [&str; 8] =
        ["traffic", "attempts", "connected", "blocked", "rejected", "failed", "pre-empted", "worst set-up"];

    fn new(kind: Kind) -> Self {
        Self {
            kind,
            callers: 0,
            attempts: 0,
            redials: 0,
            connected: 0,
            blocked: 0,
            rejected: 0,
            failed: 0,
            preempted: 0,
            video_lost: 0,
            ue_requests_rejected: 0,
            mean_setup_s: 0.0,
            max_setup_s: 0.0,
            failures: BTreeMap::new(),
            slices: vec![Slice::default(); SLICES],
            holding: (0, 0),
        }
    }

    fn connected_share(&self) -> f64 {
        self.connected as f64 / self.attempts.max(1) as f64
    }

    pub(crate) fn cells(&self) -> [String; 8] {
        let connected = share(self.connected, self.attempts);
        let [attempts, blocked, rejected, failed, preempted] =
            [self.attempts, self.blocked, self.rejected, self.failed, self.preempted].map(|n| n.to_string());
        [
            self.kind.to_string(),
            attempts,
            connected,
            blocked,
            rejected,
            failed,
            preempted,
            format!("{:.2} s", self.max_setup_s),
        ]
    }
}

/// Rounded down, so that 100% means all.
fn share(part: u64, whole: u64) -> String {
    format!("{part} ({:.1}%)", (1000 * part / whole.max(1)) as f64 / 10.0)
}

impl Results {
    /// What the table leaves out.
    pub(crate) fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        for row @ Row { kind, callers, redials, failures, video_lost, ue_requests_rejected, .. } in
            &self.traffic
        {
            let got_through = share(row.connected, *callers);
            notes.extend((*redials > 0).then(|| {
                format!("{kind}: {got_through} of {callers} callers got through, with {redials} redials")
            }));
            notes.extend(failures.iter().map(|(why, count)| format!("{kind}: {count} failed, as {why}")));
            notes.extend(
                (*video_lost > 0).then(|| format!("{kind}: {video_lost} went on without their video")),
            );
            notes.extend(
                (*ue_requests_rejected > 0)
                    .then(|| format!("{kind}: {ue_requests_rejected} UE requests were rejected")),
            );
        }
        notes.extend(
            (self.faults > 0).then(|| format!("a guard or the fallback made {} decisions", self.faults)),
        );
        notes.extend(self.expectations.iter().map(|Checked { kind, key, bound, found, met }| {
            let found =
                found.map_or("no such calls".into(), |found| ((found * 1e4).round() / 1e4).to_string());
            format!("{}: {kind} {key} = {bound}, found {found}", if *met { "met" } else { "NOT MET" })
        }));
        notes
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.policy)?;
        for [kind, attempts, connected, blocked, rejected, failed, preempted, setup] in
            [Row::COLUMNS.map(String::from)].into_iter().chain(self.traffic.iter().map(Row::cells))
        {
            write!(
                f,
                "\n  {kind:16} {attempts:>9} {connected:>17} {blocked:>8} {rejected:>9} {failed:>7} {preempted:>11} {setup:>13}"
            )?;
        }
        self.notes().iter().try_for_each(|note| write!(f, "\n{note}"))
    }
}
