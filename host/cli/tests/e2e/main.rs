//! Tests of the whole product, with real compiled components. They are one binary, since each
//! would link a compiler.
#![expect(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, reason = "a test fails by panicking")]

mod any;
mod author;
mod broken;
mod components;
mod decide;
mod direct;
mod docs;
mod fixtures;
mod guards;
mod imports;
mod input;
mod lists;
mod pcf;
mod proof;
mod rules;
mod signing;
mod sim;
mod support;
mod swap;
mod sweep;
