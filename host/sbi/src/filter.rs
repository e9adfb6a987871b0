//! Flow descriptions: the part of `IPFilterRule` that TS 29.214 5.3.8 allows.

use std::{fmt, net::IpAddr, str::FromStr};

use arpeggio_model::ValueError;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// One IP flow of a UE. It displays in N7's orientation, from the remote end to the UE, whichever
/// way the packets go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    /// Which way the packets go.
    pub direction: Direction,
    /// The IP protocol number, or `None` for any.
    pub protocol: Option<u8>,
    /// The end in the network.
    pub remote: End,
    /// The UE's end.
    pub ue: End,
}

/// `FlowDirection` of TS 29.512.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Direction {
    /// To the UE.
    Downlink,
    /// Both ways.
    Bidirectional,
    /// From the UE.
    Uplink,
}

/// One end of a flow. The default is any address and any port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct End {
    /// `None` for any.
    pub address: Option<IpNet>,
    /// The first and the last, or `None` for any.
    pub ports: Option<(u16, u16)>,
}

impl Filter {
    /// Whether either end has more than one port, which N5 does not allow.
    pub fn has_port_range(&self) -> bool {
        [self.remote, self.ue].iter().any(|end| end.ports.is_some_and(|(first, last)| first != last))
    }

    /// The same packets, for a filter whose ends were taken for each other.
    #[must_use]
    pub fn turned(self) -> Self {
        let direction = match self.direction {
            Direction::Downlink => Direction::Uplink,
            Direction::Uplink => Direction::Downlink,
            Direction::Bidirectional => Direction::Bidirectional,
        };
        Self { direction, remote: self.ue, ue: self.remote, ..self }
    }

    /// What a text that N5 does not allow still plainly means. It may have lists of ports, a port
    /// that is joined to its address, and options, which only narrow it.
    pub fn salvage(text: &str) -> Vec<Self> {
        let text = text.to_ascii_lowercase().replace(", ", ",").replace(" ,", ",");
        let Some((start, rest)) = text.split_once(" from ") else { return Vec::new() };
        let Some((source, destination)) = rest.split_once(" to ") else { return Vec::new() };
        let (sources, destinations) = (plain_ends(source), plain_ends(destination));
        let pairs = sources.iter().flat_map(|from| destinations.iter().map(move |to| (from, to)));
        pairs.filter_map(|(from, to)| parse(&format!("{start} from {from} to {to}"))).collect()
    }
}

/// `out` is downlink and `in` is uplink, as on N5.
impl FromStr for Filter {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let expected = "a filter such as `permit out 17 from 192.0.2.1 5000 to 192.0.2.2 6000`";
        parse(text).ok_or_else(|| ValueError::new(text, expected))
    }
}

fn parse(text: &str) -> Option<Filter> {
    let text = text.to_ascii_lowercase();
    let words: Vec<&str> = text.split_ascii_whitespace().take(10).collect();
    let ["permit", direction, protocol, "from", ends @ ..] = words.as_slice() else { return None };
    let (source, ["to", destination @ ..]) = ends.split_at(ends.iter().position(|&word| word == "to")?)
    else {
        return None;
    };
    let (direction, remote, ue) = match *direction {
        "out" => (Direction::Downlink, end(source)?, end(destination)?),
        "in" => (Direction::Uplink, end(destination)?, end(source)?),
        _ => return None,
    };
    // free5GC takes no name but `ip`.
    let protocol = match *protocol {
        "ip" => None,
        "icmp" => Some(1),
        "tcp" => Some(6),
        "udp" => Some(17),
        "esp" => Some(50),
        "icmp6" | "icmpv6" | "ipv6-icmp" => Some(58),
        "sctp" => Some(132),
        number => Some(number.parse().ok()?),
    };
    let is_mixed =
        remote.address.zip(ue.address).is_some_and(|(a, b)| a.addr().is_ipv4() != b.addr().is_ipv4());
    (!is_mixed).then_some(Filter { direction, protocol, remote, ue })
}

fn end(words: &[&str]) -> Option<End> {
    let (address, ports) = match *words {
        // Port 0 is how SDP says "not yet known", and Open5GS refuses it.
        [address] | [address, "0"] => (address, None),
        [address, ports] => {
            let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
            let (first, last): (u16, u16) = (first.parse().ok()?, last.parse().ok()?);
            (address, Some(Some((first.max(1), last)).filter(|(first, last)| first <= last)?))
        }
        _ => return None,
    };
    // An IPv6 host from a SIP header comes in brackets.
    let address = match address.trim_start_matches('[').trim_end_matches(']') {
        "any" | "assigned" => None,
        text => Some(parse_prefix(text)?),
    };
    Some(End { address, ports })
}

/// One end as [`end`] takes it, for each of its ports.
fn plain_ends(text: &str) -> Vec<String> {
    /// Beyond this, any port does as well.
    const MAX_PORTS: usize = 8;
    let mut words = text.split_ascii_whitespace();
    let first = words.next().unwrap_or_default();
    let (address, ports) = match first.rsplit_once(':') {
        Some(joined) if end(&[first]).is_none() => joined,
        _ => (first, words.next().unwrap_or_default()),
    };
    let ports: Vec<&str> = ports.split(',').filter(|ports| end(&["any", ports]).is_some()).collect();
    match ports.len() {
        1..=MAX_PORTS => ports.iter().map(|ports| format!("{address} {ports}")).collect(),
        _ => vec![address.into()],
    }
}

/// A prefix without its host bits, or one address as a prefix of full length.
pub fn parse_prefix(text: &str) -> Option<IpNet> {
    let prefix = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))?;
    Some(prefix.trunc())
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.protocol {
            Some(number) => write!(f, "permit out {number} from {} to {}", self.remote, self.ue),
            None => write!(f, "permit out ip from {} to {}", self.remote, self.ue),
        }
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address {
            Some(address) => write!(f, "{address}")?,
            None => f.write_str("any")?,
        }
        match self.ports {
            Some((first, last)) if first == last => write!(f, " {first}"),
            Some((first, last)) => write!(f, " {first}-{last}"),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_directions_are_written_from_the_remote_end() {
        let down = parse("permit out 17 from 203.0.113.50 41000 to 198.51.100.21 52000").unwrap();
        let up = parse("permit in udp from 198.51.100.21 52000 to 203.0.113.50 41000").unwrap();
        assert_eq!((down.direction, up.direction), (Direction::Downlink, Direction::Uplink));
        for filter in [down, up] {
            assert_eq!(
                filter.to_string(),
                "permit out 17 from 203.0.113.50/32 41000 to 198.51.100.21/32 52000"
            );
        }
    }

    #[test]
    fn what_real_clients_send_becomes_what_both_smfs_take() {
        let written = |text| parse(text).unwrap().to_string();
        assert_eq!(written("permit out icmp from any to any"), "permit out 1 from any to any");
        assert_eq!(
            written("permit in ip from [2001:DB8::1] 0 to any 5-6"),
            "permit out ip from any 5-6 to 2001:db8::1/128"
        );
    }

    #[test]
    fn lists_joined_ports_and_options_can_be_salvaged() {
        let written = |text| Vec::from_iter(Filter::salvage(text).iter().map(Filter::to_string));
        assert_eq!(
            written("permit out 17 from 192.0.2.1:9 to any 41000, 41001 frag"),
            [41000, 41001].map(|port| format!("permit out 17 from 192.0.2.1/32 9 to any {port}"))
        );
        assert_eq!(
            written("permit out 6 from [2001:db8::1]:5060 to 2001:db8::2 established"),
            ["permit out 6 from 2001:db8::1/128 5060 to 2001:db8::2/128"]
        );
        assert_eq!(written("deny out ip from any to any"), [""; 0]);
    }

    #[test]
    fn the_rest_of_ip_filter_rule_is_refused() {
        for text in [
            "deny out ip from any to any",
            "permit out ip from !192.0.2.1 to any",
            "permit out 6 from any to any 80 established",
            "permit out 17 from any 1,2 to any",
            "permit out 17 from any 9-8 to any",
            "permit out 17 from any 65536 to any",
            "permit out 256 from any to any",
            "permit out ip from 192.0.2.1 to 2001:db8::1",
            "permit out ip from to",
            "",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
