//! Networks, tracking areas and cells (TS 23.003).

use std::{fmt, ops::RangeInclusive, str::FromStr};

use crate::ValueError;

/// A mobile network, written `001-01`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Plmn {
    /// Mobile country code.
    pub mcc: u16,
    /// Mobile network code.
    pub mnc: u16,
    /// The network code has three digits: 01 and 001 are different networks.
    pub three_digit_mnc: bool,
}

/// A tracking area, written `001-01-00002a`: the network, then the code in hexadecimal as on N7.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tai {
    /// The network that it is in.
    pub plmn: Plmn,
    /// Tracking area code.
    pub tac: u32,
}

/// An NR or E-UTRA cell, written `001-01-000004d20`: the network, then the identity in hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    /// The network that it is in.
    pub plmn: Plmn,
    /// Cell identity.
    pub id: u64,
}

impl Plmn {
    /// `001-01`, the test network.
    pub const TEST: Self = Self { mcc: 1, mnc: 1, three_digit_mnc: false };

    /// The network with these codes, as 3GPP's JSON has them.
    pub fn new(mcc: &str, mnc: &str) -> Result<Self, ValueError> {
        Self::from_digits(mcc, mnc).ok_or_else(|| Self::error(format_args!("{mcc}-{mnc}")))
    }

    /// Its MCC and MNC as digits, as 3GPP's JSON has them and as an IMSI begins.
    pub fn codes(self) -> [String; 2] {
        let digits = if self.three_digit_mnc { 3 } else { 2 };
        [format!("{:03}", self.mcc), format!("{:0digits$}", self.mnc)]
    }

    /// Whether `supi` is an IMSI of this network.
    pub fn issued(self, supi: &str) -> bool {
        let mnc = if self.three_digit_mnc { 3..6 } else { 3..5 };
        let issuer =
            supi.strip_prefix("imsi-").and_then(|imsi| Self::from_digits(imsi.get(..3)?, imsi.get(mnc)?));
        issuer == Some(self)
    }

    fn from_digits(mcc: &str, mnc: &str) -> Option<Self> {
        Some(Self {
            mcc: number(mcc, 10, 3..=3)?,
            mnc: number(mnc, 10, 2..=3)?,
            three_digit_mnc: mnc.len() == 3,
        })
    }

    fn error(found: impl ToString) -> ValueError {
        ValueError::new(found, "a PLMN such as `001-01`")
    }
}

impl Tai {
    /// The tracking area with this code of four or six hexadecimal digits.
    pub fn new(plmn: Plmn, tac: &str) -> Result<Self, ValueError> {
        // A shorter code is more likely a decimal number that would silently match nothing.
        let code = number(tac, 16, 4..=6).filter(|_| tac.len() != 5);
        let tac =
            code.ok_or_else(|| ValueError::new(tac, "a tracking area code of 4 or 6 hexadecimal digits"))?;
        Ok(Self { plmn, tac })
    }
}

impl Cell {
    /// The cell with this identity of seven (E-UTRA) to nine (NR) hexadecimal digits.
    pub fn new(plmn: Plmn, id: &str) -> Result<Self, ValueError> {
        let error = || ValueError::new(id, "a cell identity of 7 to 9 hexadecimal digits");
        Ok(Self { plmn, id: number(id, 16, 7..=9).ok_or_else(error)? })
    }
}

/// Digits alone: `from_str_radix` would also take a sign.
pub(crate) fn number<N: TryFrom<u64>>(text: &str, radix: u32, digits: RangeInclusive<usize>) -> Option<N> {
    if !digits.contains(&text.len()) || text.starts_with('+') {
        return None;
    }
    u64::from_str_radix(text, radix).ok()?.try_into().ok()
}

fn split_plmn<'a>(text: &'a str, expected: &'static str) -> Result<(Plmn, &'a str), ValueError> {
    let parts = text.rsplit_once('-').and_then(|(plmn, rest)| Some((plmn.parse().ok()?, rest)));
    parts.ok_or_else(|| ValueError::new(text, expected))
}

impl FromStr for Plmn {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        text.split_once('-')
            .and_then(|(mcc, mnc)| Self::from_digits(mcc, mnc))
            .ok_or_else(|| Self::error(text))
    }
}

impl FromStr for Tai {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let (plmn, tac) = split_plmn(text, "a tracking area such as `001-01-00002a`")?;
        Self::new(plmn, tac)
    }
}

impl FromStr for Cell {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let (plmn, id) = split_plmn(text, "a cell such as `001-01-000004d20`")?;
        Self::new(plmn, id)
    }
}

impl fmt::Display for Plmn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.codes().join("-"))
    }
}

impl fmt::Display for Tai {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:06x}", self.plmn, self.tac)
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:09x}", self.plmn, self.id)
    }
}

serde_as_text!(Plmn, Tai, Cell);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_read_back_as_written() {
        for text in ["001-01", "001-001", "310-410"] {
            assert_eq!(text.parse::<Plmn>().unwrap().to_string(), text);
        }
        assert_eq!("262-02-00A1".parse::<Tai>().unwrap().to_string(), "262-02-0000a1");
        assert_eq!("001-01-000004d20".parse::<Cell>().unwrap(), Cell { plmn: Plmn::TEST, id: 0x4d20 });
    }

    #[test]
    fn near_misses_are_refused() {
        for text in ["00101", "1-01", "001-1", "001-+1", "001-0001", "００１-01", ""] {
            assert!(text.parse::<Plmn>().is_err(), "{text}");
        }
        for text in ["001-01", "001-01-42", "001-01-0002a", "001-01-00002g"] {
            assert!(text.parse::<Tai>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_network_issued_the_imsis_that_begin_with_its_codes() {
        assert!(Plmn::TEST.issued("imsi-001010000004711"));
        assert!("310-410".parse::<Plmn>().unwrap().issued("imsi-310410123456789"));
        for supi in
            ["imsi-001020000004711", "imsi-001001000004711", "nai-00101@example.org", "imsi-00", "imsi-0é1"]
        {
            assert!(!Plmn::TEST.issued(supi), "{supi}");
        }
    }
}
