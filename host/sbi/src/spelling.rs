//! Slips of hand-written JSON that serde would pass over in silence, or refuse: a name with the
//! wrong capitals, and a name that is there twice.

use std::{collections::BTreeMap, fmt, marker::PhantomData, sync::LazyLock};

use serde::{
    Deserialize, Deserializer,
    de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor},
};
use serde_json::{Map, Value};

use crate::{
    flaw::{Flaw, MAX_FLAWS},
    json,
};

pub(crate) const REPEATED: &str = "is a duplicate field, which leaves two readings";

/// The members that are read. One that is misspelt would otherwise count as unknown.
const MEMBERS: &str = "5qi accessType addIpv6AddrPrefixes addRelIpv6AddrPrefixes afAppId afReqData \
    afSigProtocol arp ascReqData cause dnn downlink ecgi error eutraCellId eutraLocation evSubsc event \
    events fDescs fStatus failureCause failureCode flowDirection flowUsage gbrDl gbrUl gpsi invalidSupi \
    ipDomain ipv4Address ipv4FrameRouteList ipv6AddressPrefix ipv6FrameRouteList marBwDl marBwUl mcVideoId \
    mcc mcpttId mcsId medCompN medComponents medSubComps medType mirBwDl mirBwUl mnc mpsAction mpsId \
    multiIpv6Prefixes multiRelIpv6Prefixes n3gaLocation n3gppTai ncgi notifMethod notifUri notificationUri \
    nrCellId nrLocation numOfPackFilter packFiltCont packFiltId packFiltInfo pccRuleId pccRuleIds \
    pduSessRelCause pduSessionId pduSessionType pei plmnId preemptCap preemptVuln priorityLevel qncReports \
    qosFlowUsage qosReference ranNasRelCauses ratType recoveryTime relIpv4Address relIpv6AddressPrefix \
    repPolicyCtrlReqTriggers reqAnis reqQos resPrio rrBw rsBw ruleOp ruleReports ruleStatus sd \
    servInfStatus servUrn servingNetwork sipForkInd sliceInfo smfId sst subsDefQos subsSessAmbr supi suppFeat \
    tac tai ueInitResReq ueIpv4 ueIpv6 ueMac ueTimeZone uplink userLocationInfo";

/// Sorted by [`fold`].
static BY_FOLD: LazyLock<Vec<(u64, &str)>> = LazyLock::new(|| {
    let mut members: Vec<_> = MEMBERS.split(' ').map(|name| (fold(name.as_bytes()), name)).collect();
    members.sort_unstable();
    members
});

fn letters(name: &[u8]) -> impl Iterator<Item = u8> {
    name.iter().filter(|byte| !b"_- ".contains(byte)).map(u8::to_ascii_lowercase)
}

fn fold(name: &[u8]) -> u64 {
    letters(name).fold(0, |hash: u64, letter| hash.wrapping_mul(131).wrapping_add(letter.into()))
}

/// The member that `name` means, if that is not how it is spelt.
fn correction(name: &[u8]) -> Option<&'static str> {
    let found = BY_FOLD.binary_search_by_key(&fold(name), |&(fold, _)| fold).ok()?;
    let &(_, member) = BY_FOLD.get(found)?;
    (member.as_bytes() != name && letters(member.as_bytes()).eq(letters(name))).then_some(member)
}

pub(crate) fn has_slips(json: &[u8]) -> bool {
    json::names(json).any(|name| correction(name).is_some())
}

/// The tree with its names corrected, and the members that were there twice.
pub(crate) fn read(json: &[u8]) -> Result<(Value, Vec<Flaw>), serde_json::Error> {
    let (mut reader, mut repeated) = (serde_json::Deserializer::from_slice(json), Vec::new());
    let tree = Tree { pointer: "", repeated: &mut repeated }.deserialize(&mut reader)?;
    reader.end()?;
    Ok((tree, repeated))
}

/// For a map whose keys are the peer's own, where serde would let one entry hide another.
pub(crate) fn unique<'de, D: Deserializer<'de>, V: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<BTreeMap<String, V>>, D::Error> {
    deserializer.deserialize_option(Unique(PhantomData))
}

struct Unique<V>(PhantomData<V>);

impl<'de, V: Deserialize<'de>> Visitor<'de> for Unique<V> {
    type Value = Option<BTreeMap<String, V>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_none<E>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_map(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let mut map = BTreeMap::new();
        while let Some((key, value)) = entries.next_entry()? {
            if map.insert(key, value).is_some() {
                return Err(de::Error::custom(REPEATED));
            }
        }
        Ok(Some(map))
    }
}

struct Tree<'a> {
    pointer: &'a str,
    repeated: &'a mut Vec<Flaw>,
}

impl Tree<'_> {
    fn below(&self, token: &str) -> String {
        // A flaw is cut short anyway, and a long name must not be copied for each member under it.
        format!("{:.200}/{}", self.pointer, json::pointer_token(token))
    }

    /// The later value stands, unless it says nothing. Of two media, both do.
    fn repeat(&mut self, members: &mut Map<String, Value>, name: String, value: Value) {
        if self.repeated.len() < MAX_FLAWS {
            self.repeated.push(Flaw::new(&self.below(&name), REPEATED));
        }
        let is_media = self.pointer.ends_with("/medComponents") || self.pointer.ends_with("/medSubComps");
        if value.is_null() || value == "" || members.get(&name) == Some(&value) {
            return;
        }
        let name = if is_media { format!("{name}-{}", members.len()) } else { name };
        members.insert(name, value);
    }
}

impl<'de> DeserializeSeed<'de> for Tree<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($method:ident: $type:ty),+) => {$(
        fn $method<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        }
    )+};
}

impl<'de> Visitor<'de> for Tree<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        loop {
            let pointer = self.below(&items.len().to_string());
            match source.next_element_seed(Tree { pointer: &pointer, repeated: self.repeated })? {
                Some(item) => items.push(item),
                None => return Ok(items.into()),
            }
        }
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut source: A) -> Result<Value, A::Error> {
        let (mut members, mut misspelt) = (Map::new(), Vec::new());
        while let Some(name) = source.next_key::<String>()? {
            let meant = correction(name.as_bytes());
            let pointer = self.below(meant.unwrap_or(&name));
            let value = source.next_value_seed(Tree { pointer: &pointer, repeated: self.repeated })?;
            match meant {
                Some(meant) => misspelt.push((meant, value)),
                None if members.contains_key(&name) => self.repeat(&mut members, name, value),
                None => drop(members.insert(name, value)),
            }
        }
        for (meant, value) in misspelt {
            members.entry(meant).or_insert(value);
        }
        Ok(members.into())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_misspelt_name_is_read_as_the_member_unless_that_is_there_too() {
        let text = br#"{"FDescs": ["a"], "med_type": "AUDIO", "DNN": "x", "dnn": "sos", "Other": "SUPI"}"#;
        assert!(has_slips(text) && !has_slips(br#"{"dnn": "DNN", "a\"DNN": 1}"#));
        let expected = json!({"fDescs": ["a"], "medType": "AUDIO", "dnn": "sos", "Other": "SUPI"});
        assert_eq!(read(text).unwrap(), (expected, Vec::new()));
    }

    #[test]
    fn a_repeated_name_is_reported_and_loses_no_media() {
        let text = br#"{"dnn": "a", "dnn": "b", "dnn": "", "medComponents": {"1": {"x": 1}, "1": {"x": 2}}}"#;
        let (tree, repeated) = read(text).unwrap();
        assert_eq!(tree, json!({"dnn": "b", "medComponents": {"1": {"x": 1}, "1-1": {"x": 2}}}));
        assert_eq!(
            Vec::from_iter(repeated.iter().map(|flaw| &flaw.pointer)),
            ["/dnn", "/dnn", "/medComponents/1"]
        );
    }

    #[test]
    fn every_member_that_is_read_is_listed() {
        let fields = [include_str!("n5.rs"), include_str!("n7.rs")].into_iter().flat_map(str::lines);
        let fields = fields.filter_map(|line| Some(line.strip_prefix("    pub ")?.split_once(": ")?.0));
        let missing = fields.filter(|field| !field.contains('(') && *field != "five_qi").filter(|field| {
            correction(field.as_bytes()).is_none() && !MEMBERS.split(' ').any(|member| member == *field)
        });
        assert_eq!(Vec::from_iter(missing), [""; 0]);
    }
}
