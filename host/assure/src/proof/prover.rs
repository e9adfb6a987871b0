//! Runs one proof on a thread of its own, within its time.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

use arpeggio_engine::{Network, Policy, model::Request};
use arpeggio_rules::component;
use serde::Serialize;

use super::{
    behaviour::Behaviour,
    bounds::{Bounds, Shape},
    input::Assignment,
    request::request,
    space::Space,
};
use crate::symbolic::{Bit, Budget, Logic, Stop};

/// Diagrams and values are walked by recursion. Only what is used is ever touched.
const STACK: usize = 256 << 20;
const TICK: Duration = Duration::from_millis(100);
/// The requests that are tried of a region where the formula is not exact.
const TRIES: u64 = 90;

/// How long a proof may take, and who waits for it.
pub struct Effort<'a> {
    pub timeout: Duration,
    /// Is told ten times a second what is being worked on. Returns whether to go on.
    pub watch: &'a dyn Fn(&str) -> bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Proved,
    Refuted,
    Unknown,
}

/// It serialises as the member `proof` of a command's JSON.
#[derive(Clone, Debug, Serialize)]
pub struct Proof<F> {
    pub status: Status,
    pub bounds: Bounds,
    /// Why not every request is accounted for. With findings, there may be more of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// Each has been seen on the real engine.
    #[serde(skip)]
    pub findings: Vec<F>,
}

/// What a proof is about.
pub(super) struct Subject {
    pub(super) bounds: Bounds,
    pub(super) switches: Vec<String>,
    pub(super) network: Network,
}

/// What the working thread has to work with.
pub(super) struct Prover<'a, F> {
    pub(super) space: &'a Space<'a>,
    notes: &'a Mutex<Notes<F>>,
}

struct Notes<F> {
    bounds: Bounds,
    findings: Vec<F>,
    glimpse: Option<F>,
    doubt: Option<String>,
    stage: String,
}

impl<F> Notes<F> {
    fn new(bounds: Bounds) -> Self {
        Self { bounds, findings: Vec::new(), glimpse: None, doubt: None, stage: String::new() }
    }
}

fn lock<T>(notes: &Mutex<T>) -> MutexGuard<'_, T> {
    notes.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Subject {
    pub(super) fn of(policies: &[&Policy]) -> Self {
        let mut switches = Vec::from_iter(
            policies.iter().flat_map(|policy| policy.info().switches.iter().map(String::from)),
        );
        switches.sort();
        switches.dedup();
        let network = policies.first().map(|policy| policy.config().network.clone()).unwrap_or_default();
        let mut bounds = Bounds::default();
        for table in policies.iter().filter_map(|policy| component::table_in(policy.core().ok()?.1)) {
            bounds.admit(table.rules.iter().flat_map(|rule| &rule.when.tests), &table.sets);
        }
        Self { bounds, switches, network }
    }

    /// `work` begins again, with wider bounds, if the code looks for a longer string than they allow.
    pub(super) fn prove<F: Clone + Send + 'static>(
        self,
        effort: &Effort,
        work: impl Fn(&Prover<F>) -> Result<(), Stop> + Send + 'static,
    ) -> Proof<F> {
        let Self { mut bounds, switches, network } = self;
        let notes = Arc::new(Mutex::new(Notes::new(bounds.clone())));
        let timeout = effort.timeout.min(Duration::from_secs(u32::MAX.into()));
        let budget =
            Budget { deadline: Instant::now() + timeout, is_cancelled: Arc::new(AtomicBool::new(false)) };
        let ((sender, receiver), own_notes, own_budget) = (mpsc::channel(), notes.clone(), budget.clone());
        let attempt = move |bounds: &mut Bounds| {
            Logic::with(own_budget.clone(), |logic| {
                Space::with(logic, &bounds.clone(), &switches, &network, |space| {
                    let ended = work(&Prover { space, notes: &own_notes }).and_then(|()| logic.is_sound());
                    if let Err(Stop::Longer(field, bytes)) = ended {
                        bounds.widen(space.inputs[field].fact, bytes.next_multiple_of(16));
                        *lock(&own_notes) = Notes::new(bounds.clone());
                        return false;
                    }
                    // Before the diagrams are freed, which takes a while.
                    let _ = sender.send(ended);
                    true
                })
            })
        };
        // If it cannot start, the channel is closed.
        let _ = std::thread::Builder::new()
            .name("proof".into())
            .stack_size(STACK)
            .spawn(move || while !attempt(&mut bounds) {});

        // One operation on a large diagram can take seconds, so the thread is not waited for.
        let ended = loop {
            match receiver.recv_timeout(TICK) {
                Ok(ended) => break ended,
                Err(RecvTimeoutError::Disconnected) => break Err(Stop::Beyond("the prover failed".into())),
                Err(_) if Instant::now() > budget.deadline => break Err(Stop::Time),
                Err(_) if !(effort.watch)(&{ lock(&notes).stage.clone() }) => break Err(Stop::Cancelled),
                Err(_) => {}
            }
        };
        budget.is_cancelled.store(true, Relaxed);
        let Notes { bounds, findings, glimpse, doubt, stage } = &*lock(&notes);
        let is_glimpsed = findings.is_empty() && glimpse.is_some();
        let findings = if is_glimpsed { glimpse.as_slice() } else { findings };
        let cause = match ended {
            Err(stop) if stage.is_empty() => Some(stop.to_string()),
            Err(stop) => Some(format!("for {stage}, {stop}")),
            Ok(()) => {
                doubt.clone().or_else(|| is_glimpsed.then(|| "the proof has missed a random request".into()))
            }
        };
        let status = match (findings.is_empty(), &cause) {
            (false, _) => Status::Refuted,
            (true, None) => Status::Proved,
            (true, Some(_)) => Status::Unknown,
        };
        Proof { status, bounds: bounds.clone(), cause, findings: findings.into() }
    }
}

impl<F> Prover<'_, F> {
    pub(super) fn behaviour(&self, policy: &Policy, shape: Shape) -> Result<Behaviour, Stop> {
        lock(self.notes).stage = shape.to_string();
        Behaviour::of(self.space, policy, shape)
    }

    pub(super) fn findings<T>(&self, change: impl FnOnce(&mut Vec<F>) -> T) -> T {
        change(&mut lock(self.notes).findings)
    }

    pub(super) fn doubt(&self, why: String) {
        lock(self.notes).doubt.get_or_insert(why);
    }

    /// Tries random requests of the region on the real engine.
    pub(super) fn search(
        &self,
        shape: Shape,
        region: Bit,
        shows: impl Fn(&Request) -> bool,
    ) -> Option<Assignment> {
        let (space, shows) = (self.space, |it: &Assignment| shows(&request(self.space, shape, it)));
        let found = (0..TRIES).filter_map(|seed| space.near(region, &space.random(seed))).find(shows)?;
        Some(space.simplified(found, |it| space.logic.holds(region, it) && shows(it)))
    }

    /// Notes a finding, should the proof not get far enough to have a better one. Random requests reach
    /// extremes that a sweep does not.
    pub(super) fn glance(&self, shows: impl Fn(&Request) -> bool, finding: impl FnOnce(Request) -> F) {
        let find = |shape| Some(request(self.space, shape, &self.search(shape, Bit::TRUE, &shows)?));
        let glimpse = Shape::ALL.into_iter().find_map(find).map(finding);
        lock(self.notes).glimpse = glimpse;
    }

    /// A request in the region that `shows` on the real engine what the region stands for. If the region
    /// has requests but none is seen to, the proof is in doubt, for the reason `why` if one is known.
    pub(super) fn confirm(
        &self,
        shape: Shape,
        region: Bit,
        why: Option<&str>,
        shows: impl Fn(&Request) -> bool,
    ) -> Result<Option<(Assignment, Request)>, Stop> {
        let space = self.space;
        let Some(first) = space.example(region) else { return space.logic.is_sound().map(|()| None) };
        let found = Some(first).filter(|it| shows(&request(space, shape, it)));
        let found =
            found.or_else(|| self.search(shape, region, &shows)).map(|it| (request(space, shape, &it), it));
        let found = found.map(|(request, assignment)| (assignment, request));
        if found.is_none() {
            space.logic.is_sound()?;
            let open = "it has a product, a quotient or a floating-point number that is too hard to follow";
            let other = "it seems to depend on memory outside its arguments";
            self.doubt(format!(
                "for some {shape}, {}",
                why.unwrap_or(if space.circuits.is_inexact() { open } else { other })
            ));
        }
        Ok(found)
    }
}
