//! Npcf_SMPolicyControl (TS 29.512): what an SMF asks.

mod camping;
mod create;
mod delete;
mod policy;
mod ue_request;
mod update;

pub(crate) use self::{create::Create, delete::Delete, policy::not_found, update::Update};
