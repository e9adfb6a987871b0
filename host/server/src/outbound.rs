//! Requests that the PCF sends: to SMFs, application functions, the BSF, the NRF and another PCF.

mod callbacks;
mod client;
mod nrf;
mod upstream;

pub(crate) use self::{
    callbacks::Courier,
    client::{Client, PRIORITY},
    nrf::Registration,
    upstream::Upstream,
};
