//! Rule tables: a policy that is written as data.
//!
//! The table and its conditions also compile into `policies/rules`, which decides by them. The rest
//! reads a folder and puts its table into that component. It is no API to build on.
#![expect(missing_docs, reason = "it is not public")]

mod fact;
mod set;
mod table;

#[cfg(not(target_arch = "wasm32"))]
pub mod component;
#[cfg(not(target_arch = "wasm32"))]
pub mod source;

pub use self::{
    fact::{Fact, Facts, Form, Reading, Scope, key},
    set::Set,
    table::{Action, Emergencies, Granted, Point, Rule, Table, Test, When},
};
