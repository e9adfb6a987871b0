//! Npcf_PolicyAuthorization (TS 29.514): what an application function asks.

mod action;
mod authorise;
mod binding;
mod context;
mod create;
mod flows;
mod forking;
mod media;
mod patch;
mod rates;
mod rebinding;
mod restoration;
mod room;
mod subscription;

pub(crate) use self::{action::Action, context::not_found, create::Create, patch::Patch};
