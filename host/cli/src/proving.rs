//! What `check`, `diff` and `test` share about a proof.

use std::{
    cell::Cell,
    io::{IsTerminal, Write},
    path::Path,
    time::{Duration, Instant},
};

use arpeggio_assure::proof::{Effort, Proof, Status};

pub(crate) const CAVEAT: &str = "a sweep can miss a value or a mix that it did not try";

#[derive(clap::Args)]
pub(crate) struct Patience {
    /// Give up a proof after this long, and fall back on a sweep of chosen requests
    #[arg(long, value_name = "SECONDS", default_value_t = 100.0, value_parser = seconds)]
    timeout: f64,
}

fn seconds(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|it| (0.0..=1e6).contains(it)).ok_or("give a number of seconds, up to 1000000")
}

impl Patience {
    pub(crate) fn timeout(&self) -> Duration {
        Duration::from_secs_f64(self.timeout)
    }

    /// Runs a proof in what is left of the time since `start`, and shows its progress on a terminal.
    pub(crate) fn prove<T>(&self, start: Instant, prove: impl FnOnce(&Effort) -> T) -> T {
        let (is_watched, has_shown) = (std::io::stderr().is_terminal(), Cell::new(false));
        let watch = |stage: &str| {
            if is_watched && start.elapsed() > Duration::from_secs(1) {
                let _ = write!(
                    std::io::stderr(),
                    "\r\x1b[Kproving {stage}: {} of {} s",
                    start.elapsed().as_secs(),
                    self.timeout
                );
                has_shown.set(true);
            }
            true
        };
        let proved =
            prove(&Effort { timeout: self.timeout().saturating_sub(start.elapsed()), watch: &watch });
        if has_shown.get() {
            let _ = write!(std::io::stderr(), "\r\x1b[K");
        }
        proved
    }

    /// The same, while a sweep has the other cores.
    pub(crate) fn prove_beside<T, S: Send>(
        &self,
        start: Instant,
        prove: impl FnOnce(&Effort) -> T,
        sweep: impl FnOnce() -> S + Send,
    ) -> (T, S) {
        std::thread::scope(|scope| {
            let sweep = scope.spawn(sweep);
            (self.prove(start, prove), sweep.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}

/// For when a sweep has found what the proof rules out. A request on the real engine counts for more.
pub(crate) fn overrule<F>(proof: &mut Proof<F>) {
    if proof.status == Status::Proved {
        (proof.status, proof.cause) =
            (Status::Refuted, Some("the sweep has found a request outside the proof's bounds".into()));
    }
}

/// The flags that give `decide` the same policy, settings and configuration.
pub(crate) fn flags(policy: Option<&Path>, settings: Option<&Path>, config: Option<&Path>) -> Vec<String> {
    let flags = [("--policy", policy), ("--settings", settings), ("--config", config)];
    flags
        .into_iter()
        .filter_map(|(flag, path)| Some([flag.into(), path?.display().to_string()]))
        .flatten()
        .collect()
}

/// The lines of a case, indented.
pub(crate) fn indented(case: &str) -> String {
    case.lines().map(|line| format!("      {line}\n")).collect()
}
