//! Whether a request names a session's subscriber, or another.
//!
//! P-CSCFs make `supi` and `gpsi` of whatever the SIP message has. So either may hold an IMSI or a phone
//! number, in national or international form, or a word such as `anonymous`. Only the digits are
//! compared, with each identity of the session.

/// An IMSI has 14 or 15 digits, and a phone number in use has fewer.
const IMSI_DIGITS: usize = 14;
/// Fewer digits name no subscriber.
const FEWEST_DIGITS: usize = 6;

/// What a session's SMF has said of its subscriber.
pub(super) struct Identities<'a> {
    /// It need not be authenticated.
    pub(super) supi: Option<&'a str>,
    pub(super) gpsi: Option<&'a str>,
    pub(super) pei: Option<&'a str>,
}

impl Identities<'_> {
    /// Whether a request's `supi` or `gpsi` is known to be someone else's.
    pub(super) fn exclude(&self, stated: &str) -> bool {
        if digits(stated).is_none() {
            return stated.starts_with("nai-") && self.supi != Some(stated);
        }
        if [self.supi, self.gpsi, self.pei].into_iter().flatten().any(|own| is_same(stated, own)) {
            return false;
        }
        is_imsi(stated) || self.gpsi.and_then(digits).is_some()
    }
}

/// Whether a request's identity is a session's, in whatever form.
pub(super) fn is_same(stated: &str, own: &str) -> bool {
    let (Some(one), Some(other)) = (digits(stated), digits(own)) else { return stated == own };
    if is_imsi(stated) || is_imsi(own) {
        return one == other;
    }
    // A national number lacks the country code.
    one.ends_with(other) || other.ends_with(one)
}

fn is_imsi(identity: &str) -> bool {
    identity.bytes().filter(u8::is_ascii_digit).count() >= IMSI_DIGITS
}

/// The number in an identity such as `msisdn-+012345678`, without what it is dialled with.
fn digits(identity: &str) -> Option<&str> {
    let number =
        identity.split_once('-').map_or(identity, |(_, number)| number).trim_start_matches(['+', '0']);
    let is_number = number.len() >= FEWEST_DIGITS && number.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then_some(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_number_that_is_none_of_the_subscribers_excludes_it() {
        let (supi, gpsi) = (Some("imsi-001010000004711"), Some("msisdn-12025550147"));
        let known = Identities { supi, gpsi, pei: None };
        let without_gpsi = Identities { gpsi: None, ..known };
        for (stated, excludes, excludes_without_gpsi) in [
            ("imsi-001010000004711", false, false),
            ("msisdn-001010000004711", false, false),
            ("001010000004711", false, false),
            ("imsi-12025550147", false, false),
            ("msisdn-+12025550147", false, false),
            ("msisdn-02025550147", false, false),
            ("msisdn-anonymous", false, false),
            ("msisdn-112", false, false),
            ("", false, false),
            ("msisdn-12025550102", true, false),
            ("imsi-001010000004712", true, true),
            ("imsi-00101000000471", true, true),
            ("nai-someone@example.org", true, true),
        ] {
            assert_eq!(known.exclude(stated), excludes, "{stated}");
            assert_eq!(without_gpsi.exclude(stated), excludes_without_gpsi, "{stated}");
        }
    }
}
