use std::fmt;

/// Each flaw costs another pass over the body.
pub(crate) const MAX_FLAWS: usize = 32;

/// A member that is wrong. In JSON it is an `InvalidParam`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Flaw {
    /// Where it is, as a JSON Pointer, or `header` and a header's name.
    #[serde(rename = "param")]
    pub pointer: String,
    /// What is wrong with it.
    pub reason: String,
}

impl Flaw {
    /// Both texts may quote the peer, so they are cut short and kept to one line.
    pub fn new(pointer: &str, reason: impl fmt::Display) -> Self {
        let tame =
            |text: &str| text.chars().take(200).map(|c| if c.is_control() { ' ' } else { c }).collect();
        Self { pointer: tame(pointer), reason: tame(&reason.to_string()) }
    }
}
