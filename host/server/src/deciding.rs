//! The engine, and those who watch its decisions.

mod observed;
mod probation;
mod shadow;

pub(crate) use self::{
    observed::{Observed, Pcf},
    shadow::Shadow,
};
