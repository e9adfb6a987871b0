//! Requests that the PCF sends: to SMFs, application functions and the NRF.

mod callbacks;
mod client;
mod nrf;

pub(crate) use self::{
    callbacks::Courier,
    client::{Client, PRIORITY},
    nrf::Registration,
};
