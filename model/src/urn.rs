//! Service URNs (RFC 5031).

use std::{convert::Infallible, fmt, str::FromStr};

/// A service URN in lower case and without `urn:service:`, such as `sos.ecall.manual`.
///
/// Any text is accepted: `servUrn` is a free string, and an emergency call must not fail over
/// an odd sub-service.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServiceUrn(String);

impl ServiceUrn {
    /// The URN as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the first label is exactly `sos`. `test.sos` and `sosumi` are no emergencies.
    pub fn is_emergency(&self) -> bool {
        self.0 == "sos" || self.0.starts_with("sos.")
    }

    /// This URN and then its parents: `sos.ecall.manual`, `sos.ecall`, `sos`.
    pub fn ancestors(&self) -> impl Iterator<Item = &str> {
        // Not `rsplit_once`, whose search by words a proof finds hard to follow.
        let is_end = |&end: &usize| self.0.as_bytes().get(end).is_none_or(|&byte| byte == b'.');
        (0..=self.0.len()).rev().filter(is_end).filter_map(|end| self.0.get(..end))
    }
}

impl From<String> for ServiceUrn {
    fn from(mut text: String) -> Self {
        text.make_ascii_lowercase();
        let mut name = text.trim_ascii();
        // Every one, so that the result reads back as itself.
        while let Some(rest) = name.strip_prefix("urn:service:") {
            name = rest.trim_ascii_start();
        }
        Self(if name.len() == text.len() { text } else { name.to_owned() })
    }
}

impl From<&str> for ServiceUrn {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl FromStr for ServiceUrn {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text.into())
    }
}

/// Lets a map with URN keys be searched for each of [`ServiceUrn::ancestors`].
impl std::borrow::Borrow<str> for ServiceUrn {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ServiceUrn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(ServiceUrn);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_first_label_of_sos_means_emergency() {
        for text in
            ["sos", "SOS", "sos.fire", "URN:Service:SOS.Police", " sos ", "sos.country-specific.kr.118"]
        {
            assert!(ServiceUrn::from(text).is_emergency(), "{text}");
        }
        for text in ["", "test.sos", "sosumi", "sos-x", "counseling", "urn:x-3gpp-qod:sos", "urn:service:"] {
            assert!(!ServiceUrn::from(text).is_emergency(), "{text}");
        }
    }

    #[test]
    fn ancestors_run_from_the_most_specific() {
        let urn = ServiceUrn::from("urn:service:sos.ecall.automatic");
        assert_eq!(urn.ancestors().collect::<Vec<_>>(), ["sos.ecall.automatic", "sos.ecall", "sos"]);
    }
}
