use arpeggio_model::{Arrival, ReservedLevels};

/// The circumstances of a request. The default, for tests, has no switch on and reserves levels
/// 1 and 2.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// When and how the request arrived.
    pub arrival: Arrival,
    /// The levels that only flows of an emergency session may have.
    pub reserved: ReservedLevels,
    pub(crate) switches: Vec<String>,
}

impl Context {
    /// Whether the operator has turned on this switch, which must be in
    /// [`Policy::SWITCHES`](crate::Policy::SWITCHES).
    pub fn is_on(&self, switch: &str) -> bool {
        self.switches.iter().any(|on| on == switch)
    }

    /// Turns a switch on.
    #[must_use]
    pub fn with_switch(mut self, switch: impl Into<String>) -> Self {
        self.switches.push(switch.into());
        self
    }

    /// Sets [`arrival`](Self::arrival).
    #[must_use]
    pub fn with_arrival(self, arrival: Arrival) -> Self {
        Self { arrival, ..self }
    }

    /// Sets [`reserved`](Self::reserved).
    #[must_use]
    pub fn with_reserved(self, reserved: ReservedLevels) -> Self {
        Self { reserved, ..self }
    }
}
