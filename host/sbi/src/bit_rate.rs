//! `BitRate` of TS 29.571.

use std::{fmt, str::FromStr};

use arpeggio_model::ValueError;
use serde::{Deserialize, Serialize};

/// Bits per second, written like `64 Kbps`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct BitRate(pub u64);

impl FromStr for BitRate {
    type Err = ValueError;

    /// Letter case and spacing are free, since they leave only one reading.
    fn from_str(text: &str) -> Result<Self, ValueError> {
        parse(text).ok_or_else(|| ValueError::new(text, "a bit rate such as `64 Kbps`"))
    }
}

fn parse(text: &str) -> Option<BitRate> {
    let (number, unit) = text.split_at_checked(text.find(char::is_alphabetic)?)?;
    let units = ["bps", "Kbps", "Mbps", "Gbps", "Tbps"];
    let zeros = 3 * units.iter().position(|known| known.eq_ignore_ascii_case(unit.trim()))?;
    let (whole, fraction) = number.trim().split_once('.').unwrap_or((number.trim(), ""));
    if whole.is_empty() || !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    // Moving the decimal point is exact, where a float would turn 4.1 Mbps into 4,099,999.
    let mut digits = whole.bytes().chain(fraction.bytes().chain(std::iter::repeat(b'0')).take(zeros));
    digits.try_fold(0u64, |bits, digit| bits.checked_mul(10)?.checked_add((digit - b'0').into())).map(BitRate)
}

/// In whole `Kbps`, rounded up: the one form that both Open5GS and free5GC read correctly.
impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} Kbps", self.0.div_ceil(1000).min(u64::MAX / 1000))
    }
}

impl TryFrom<String> for BitRate {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, ValueError> {
        text.parse()
    }
}

impl From<BitRate> for String {
    fn from(rate: BitRate) -> Self {
        rate.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_unit_exactly() {
        let rates = ["49000 bps", "0 Kbps", "4.1 Mbps", "64kbps", "1.0005 Kbps", "2 Tbps"];
        assert_eq!(
            rates.map(|text| parse(text).unwrap().0),
            [49_000, 0, 4_100_000, 64_000, 1_000, 2_000_000_000_000]
        );
    }

    #[test]
    fn refuses_what_has_no_single_reading() {
        for text in ["", "64", "Kbps", "-1 Kbps", "1.2.3 Kbps", "1e3 bps", "64 KB/s", "99999999999 Tbps"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }

    #[test]
    fn writes_whole_kbps() {
        assert_eq!(BitRate(51_400).to_string(), "52 Kbps");
    }
}
