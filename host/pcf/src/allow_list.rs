//! The hosts that callbacks may go to.

use std::net::IpAddr;

use arpeggio_engine::model::ValueError;
use arpeggio_sbi::parse_prefix;
use ipnet::IpNet;
use serde::Deserialize;

/// Addresses, prefixes, names, and domains such as `*.5gc.example`. The default allows any host.
///
/// A name is not resolved, so a URI with a name needs that name listed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct AllowList(Option<Vec<Hosts>>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Hosts {
    Prefix(IpNet),
    Name(String),
    /// With its leading dot.
    Domain(String),
}

impl AllowList {
    /// This machine alone.
    pub fn loopback() -> Self {
        Self(["127.0.0.0/8", "::1", "localhost"].map(Hosts::parse).into_iter().collect())
    }

    /// Whether a request may be sent to `uri`.
    pub fn allows(&self, uri: &str) -> bool {
        let Some(allowed) = &self.0 else { return true };
        let Ok(uri) = uri.parse::<http::Uri>() else { return false };
        let host = uri.host().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
        let address = host.trim_matches(['[', ']']).parse().map(|address: IpAddr| address.to_canonical());
        allowed.iter().any(|hosts| match (hosts, &address) {
            (Hosts::Prefix(prefix), Ok(address)) => prefix.contains(address),
            (Hosts::Name(name), Err(_)) => host == *name,
            (Hosts::Domain(domain), Err(_)) => host.ends_with(domain),
            _ => false,
        })
    }
}

impl Hosts {
    fn parse(text: &str) -> Option<Self> {
        if let Some(prefix) = parse_prefix(text) {
            return Some(Self::Prefix(prefix));
        }
        let text = text.trim_end_matches('.').to_ascii_lowercase();
        let name = text.strip_prefix("*.").unwrap_or(&text);
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        // A name that ends in a number is a mistyped address.
        let is_name = name.split('.').all(is_label) && name.rsplit('.').next()?.parse::<u64>().is_err();
        is_name.then(|| if name == text { Self::Name(name.into()) } else { Self::Domain(format!(".{name}")) })
    }
}

impl TryFrom<Vec<String>> for AllowList {
    type Error = ValueError;

    fn try_from(texts: Vec<String>) -> Result<Self, ValueError> {
        if texts.is_empty() {
            return Err(ValueError::new("[]", "a list of one host or more; no call works without callbacks"));
        }
        let expected =
            "an address, a prefix such as `192.0.2.0/24`, a name, or a domain such as `*.5gc.example`";
        let hosts = |text: String| Hosts::parse(&text).ok_or_else(|| ValueError::new(text, expected));
        texts.into_iter().map(hosts).collect::<Result<_, _>>().map(|hosts| Self(Some(hosts)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(texts: &[&str]) -> Result<AllowList, ValueError> {
        texts.iter().map(ToString::to_string).collect::<Vec<_>>().try_into()
    }

    #[test]
    fn only_the_host_itself_counts() {
        let list = list(&["192.0.2.0/24", "2001:db8::1", "SMF.example", "*.5gc.example"]).unwrap();
        for host in
            ["192.0.2.7:80", "[::ffff:192.0.2.7]", "[2001:DB8::1]:1", "smf.EXAMPLE.", "a.b.5gc.example"]
        {
            assert!(list.allows(&format!("http://{host}/x")), "{host}");
        }
        for host in [
            "192.0.3.7",
            "192.0.2.7@other.example",
            "192.0.2.7.other.example",
            "3221225991",
            "a.smf.example",
            "5gc.example",
            "not5gc.example",
            "other.example/smf.example",
            "other.example#.5gc.example",
        ] {
            assert!(!list.allows(&format!("http://{host}")), "{host}");
        }
    }

    #[test]
    fn loopback_is_this_machine_alone() {
        let hosts = ["127.0.0.13:7777", "[::1]", "localhost", "192.0.2.7", "smf.example"];
        let allowed = hosts.map(|host| AllowList::loopback().allows(&format!("http://{host}")));
        assert_eq!(allowed, [true, true, true, false, false]);
    }

    #[test]
    fn near_misses_are_refused() {
        for text in
            ["192.0.2", "192.0.2.0/33", "http://smf.example", "smf.example:80", "*", "a.*.example", ""]
        {
            assert!(list(&[text]).is_err(), "{text}");
        }
        assert!(list(&[]).is_err());
    }
}
