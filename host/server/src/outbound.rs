//! Requests that the PCF sends: to SMFs, application functions, the BSF, the NRF and another PCF.

mod callbacks;
mod client;
mod forward;
mod identity;
mod nf_profile;
mod nrf;
mod relay;
mod upstream;

pub(crate) use self::{
    callbacks::Notifier,
    client::{Client, PRIORITY},
    nrf::Registration,
    relay::{Inbound, NrfRelay, RemoteClients},
    upstream::Upstream,
};
