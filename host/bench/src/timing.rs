//! Times contenders in turns, so that whatever the machine does, it does to all of them.

use std::{hint::black_box, time::Instant};

use crate::mix::Arps;

/// Decides the call with this index.
pub(crate) type Contender<'a> = Box<dyn FnMut(usize) -> anyhow::Result<Arps> + 'a>;

const ROUNDS: usize = 101;
/// Passes over the mix in each turn. A contender's caches are thus warm for most of it.
const PASSES: usize = 10;

/// For each contender, the median over its turns of the mean nanoseconds for one decision.
pub(crate) fn interleaved(contenders: &mut [Contender], calls: usize) -> Vec<f64> {
    let mut turns = vec![Vec::new(); contenders.len()];
    for _ in 0..ROUNDS {
        for (decide, turns) in contenders.iter_mut().zip(&mut turns) {
            let start = Instant::now();
            (0..PASSES * calls).for_each(|index| drop(black_box(decide(black_box(index % calls)))));
            turns.push(start.elapsed().as_nanos() as f64 / (PASSES * calls) as f64);
        }
    }
    turns.into_iter().map(|turns| quantile(turns, 0.5)).collect()
}

pub(crate) fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get((values.len() as f64 * share) as usize).copied().unwrap_or(f64::NAN)
}
