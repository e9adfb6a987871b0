use std::time::{Duration, Instant};

use arpeggio_engine::{
    Config, Policy, Settings,
    model::{Request, Switches, ValueError},
};

use super::{
    axes::{self, Axis, Draft},
    merge::Point,
    named::Named,
};

/// Requests in one section. It takes about a second.
const BUDGET: u64 = 100_000;
const THOROUGH_BUDGET: u64 = 3_000_000;

/// One kind of question, such as calls.
pub struct Section {
    pub title: &'static str,
    pub(super) axes: Vec<Axis>,
    pub(super) points: Vec<Point>,
    config: Config,
}

pub struct Sweep {
    pub sections: Vec<Section>,
    /// Values in the settings or the table that there was no room for.
    pub left_out: usize,
}

impl Sweep {
    /// Covers the switches, settings and rule tables of all of `policies`.
    pub fn new(
        policies: &[(&Policy, Settings)],
        config: &Config,
        thorough: bool,
    ) -> Result<Self, ValueError> {
        let named = Named::by(policies);
        let switches = Switches::new(policies.iter().flat_map(|(policy, _)| policy.info().switches.iter()))?;
        let section = |(title, axes): (_, Vec<Axis>)| {
            let points = points(&axes, if thorough { THOROUGH_BUDGET } else { BUDGET });
            Section { title, axes, points, config: config.clone() }
        };
        Ok(Self {
            sections: axes::sections(config, &named, &switches).into_iter().map(section).collect(),
            left_out: named.left_out,
        })
    }

    /// Leaves out the rarest requests, if these policies are too slow to decide all of them in time.
    #[must_use]
    pub fn within(mut self, time: Duration, policies: &[&Policy]) -> Self {
        const SAMPLES: usize = 200;
        let share = time.max(Duration::from_secs(5)).div_f64(self.sections.len() as f64);
        for section in &mut self.sections {
            let (count, start) = (section.points.len(), Instant::now());
            let samples =
                (0..count).step_by(count.div_ceil(SAMPLES).max(1)).filter_map(|index| section.request(index));
            let samples = samples.take_while(|_| start.elapsed() < share / 4);
            let tried = samples
                .inspect(|request| policies.iter().for_each(|policy| drop(policy.decide(request))))
                .count();
            section.points.truncate((share.div_duration_f64(start.elapsed()) * tried as f64) as usize + 1);
        }
        self
    }

    pub fn requests(&self) -> usize {
        self.sections.iter().map(|section| section.points.len()).sum()
    }
}

impl Section {
    /// What `judge` makes of each request, in order, worked out on all cores.
    pub fn map<T: Send>(&self, judge: impl Fn(&Request) -> T + Sync) -> Vec<T> {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let work = |points: &[Point]| {
            points.iter().map(|point| judge(&self.draft(point).request(&self.config))).collect::<Vec<T>>()
        };
        std::thread::scope(|scope| {
            let chunks = self.points.chunks(self.points.len().div_ceil(threads).max(1));
            let workers: Vec<_> = chunks.map(|points| scope.spawn(|| work(points))).collect();
            workers
                .into_iter()
                .flat_map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        })
    }

    /// The request that [`Section::map`] judged at `index`.
    pub fn request(&self, index: usize) -> Option<Request> {
        Some(self.draft(self.points.get(index)?).request(&self.config))
    }

    fn draft(&self, point: &Point) -> Draft {
        let mut draft = Draft::new(&self.config);
        let values =
            self.axes.iter().zip(point).filter_map(|(axis, &index)| axis.values.get(usize::from(index)));
        values.for_each(|value| (value.apply)(&mut draft));
        draft
    }
}

/// The points with as many rare values at once as the budget allows, and at least one.
fn points(axes: &[Axis], budget: u64) -> Vec<Point> {
    // `counts[n]` is the number of points with exactly `n` rare values.
    let mut counts = vec![1u64];
    for axis in axes {
        let (main, rare) = (axis.main as u64, (axis.values.len() - axis.main) as u64);
        let (same, one_fewer) = (counts.iter().chain(&[0]), [0].iter().chain(&counts));
        counts = same
            .zip(one_fewer)
            .map(|(same, fewer)| same.saturating_mul(main).saturating_add(fewer.saturating_mul(rare)))
            .collect();
    }
    let totals = counts.iter().scan(0u64, |total, count| {
        *total = total.saturating_add(*count);
        Some(*total)
    });
    let depth = totals.take_while(|&total| total <= budget).count().saturating_sub(1).max(1);

    let mut points = vec![(Point::new(), 0)];
    for axis in axes {
        let extend = |(point, rare): (Point, usize)| {
            let choices = if rare < depth { axis.values.len() } else { axis.main };
            (0..choices).map(move |index| {
                ([&point[..], &[index as u16]].concat(), rare + usize::from(index >= axis.main))
            })
        };
        points = points.into_iter().flat_map(extend).collect();
    }
    // The plainest requests first, so that they are the ones shown to reproduce a fault.
    points.sort_by_key(|&(_, rare)| rare);
    points.into_iter().map(|(point, _)| point).collect()
}
