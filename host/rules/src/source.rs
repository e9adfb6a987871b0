//! Reads what people write: a rule table, its conditions, and the lists that they name.

mod identity;
mod list;
mod rules;
mod sheet;
mod value;
mod when;

pub use self::{
    rules::{FILE, Source, files},
    when::{Conditions, Place},
};
