//! What the people on call see.

mod decision_log;
mod metrics;
mod watchdog;

pub(crate) use self::{
    decision_log::{Decided, DecisionLog},
    metrics::{Gauges, Metrics},
    watchdog::Watchdog,
};
