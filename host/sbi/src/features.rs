//! `SupportedFeatures` of TS 29.571.

use std::{fmt, ops::BitAnd, str::FromStr};

use arpeggio_model::ValueError;
use serde::{Deserialize, Serialize};

/// A set of optional features, written in hexadecimal with feature 1 as the lowest bit.
///
/// It holds features 1 to 128. Later ones are read and dropped, as none is supported here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Features(u128);

impl Features {
    /// The features with these numbers.
    pub fn of(numbers: &[u8]) -> Self {
        let bit = |number: &u8| 1u128.checked_shl(number.checked_sub(1)?.into());
        Self(numbers.iter().filter_map(bit).fold(0, |bits, bit| bits | bit))
    }

    /// Whether it has the feature with this number.
    pub fn has(self, number: u8) -> bool {
        (self & Self::of(&[number])).0 != 0
    }
}

/// What both sides support (TS 29.500 6.6.2).
impl BitAnd for Features {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl FromStr for Features {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let bits =
            text.chars().try_fold(0u128, |bits, digit| Some(bits << 4 | u128::from(digit.to_digit(16)?)));
        bits.map(Self).ok_or_else(|| ValueError::new(text, "a hexadecimal set of features"))
    }
}

impl fmt::Display for Features {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

impl TryFrom<String> for Features {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, ValueError> {
        text.parse()
    }
}

impl From<Features> for String {
    fn from(features: Features) -> Self {
        features.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn negotiation_works_at_any_length() {
        let agreed =
            |text: &str| (text.parse::<Features>().unwrap() & Features::of(&[5, 28, 65])).to_string();
        assert_eq!([agreed(""), agreed("2"), agreed("0012")], ["0", "0", "10"]);
        assert_eq!(agreed(&"Ff".repeat(40)), "10000000008000010");
        assert!("0x10".parse::<Features>().is_err());
    }
}
