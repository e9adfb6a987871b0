//! The keys of what is newer than WIT 1.0.0, and so travels in its `extensions`.

/// In a context: `Arrival::since_emergency_call`, in decimal.
pub const SINCE_EMERGENCY_CALL: &str = "since-emergency-call";

/// In the answer about a service: a decimal 5QI for each media component, with commas between. An
/// empty one leaves the choice to the host, as in `65,,67`.
pub const FIVE_QIS: &str = "5qis";
