//! The service interface: N7 and N5.

mod exchange;
mod http;
mod overload;
mod requests;

pub(crate) use self::{exchange::response, http::Front, requests::Service};
