//! What the people on call see.

mod decision_log;
mod metrics;
mod pulse;

pub(crate) use self::{
    decision_log::{Decided, DecisionLog},
    metrics::{Gauges, Metrics},
    pulse::Pulse,
};
