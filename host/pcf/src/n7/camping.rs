//! The `UeCampingRep` with which an SMF answers new triggers (TS 29.512 4.2.3.2 and 5.6.2.26).
//!
//! It has what the SMF had stored when it answered. That can be newer than what we have, since a
//! change is reported only while its trigger is armed. It is never the report of `AN_INFO`, for
//! which the SMF asks the AMF first (4.2.4.9).

use arpeggio_sbi::common::UserLocation;
use serde::Deserialize;
use serde_json::{Map, Value};
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use super::Update;
use crate::{
    Decide, Pcf,
    delivery::{Round, to_json},
    session::*,
};

/// The facts in it, but for the location.
const FACTS: &[&str] = &["accessType", "ratType", "servingNetwork", "ueTimeZone", "satBackhaulCategory"];

impl<D: Decide> Pcf<D> {
    /// Takes what the answer to a notification says of the UE. It `is_overtaken` if the SMF has sent
    /// an update since that notification left, which may be the newer of the two.
    pub(crate) fn take_camping_report(
        &self,
        association: &mut Association,
        answer: &[u8],
        is_overtaken: bool,
        round: &Round,
    ) {
        let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
        let mut reports = answer.as_array().into_iter().flatten().chain([&answer]);
        let report = reports.find_map(|report| report.get("ueCampingRep")).unwrap_or(&answer);
        if association.ended.is_some() {
            return;
        }

        let mut facts = Map::new();
        for &name in FACTS {
            if let Some(value) = report.get(name)
                && !is_overtaken
            {
                facts.insert(name.into(), value.clone());
            }
        }
        // On another access, or on one that reports none, the stored location is that of an earlier one.
        let unsupported = report.get("netLocAccSupp").and_then(Value::as_str).and_then(Unsupported::read);
        let is_non_3gpp = report.get("accessType").is_some_and(|access| access == "NON_3GPP_ACCESS");
        if let Some(location) = report.get("userLocationInfo")
            && !unsupported.is_some_and(|it| it.covers(Event::Location))
            && (!is_non_3gpp || location.get("n3gaLocation").is_some())
            && association.is_newer_location(location, is_overtaken)
        {
            facts.insert("userLocationInfo".into(), location.clone());
        }
        if facts.is_empty() && unsupported.is_none() {
            return;
        }
        if let Ok(update) = Update::read(&to_json(&facts), &mut Vec::new()) {
            let news = News { unsupported, ..News::default() };
            self.take_facts(association, &update, news, &RequestContext::at(round.seconds()), round);
        }
    }
}

impl Association {
    fn is_newer_location(&self, stored: &Value, is_overtaken: bool) -> bool {
        let context: Value = serde_json::from_str(&self.context).unwrap_or_default();
        let own = context.get("userLocationInfo").unwrap_or(&Value::Null);
        let own_time = context.get("userLocationInfoTime").and_then(time).max(timestamp(own));
        if let (Some(stored), Some(own)) = (timestamp(stored), own_time)
            && stored != own
        {
            return stored > own;
        }
        // The same place again is no news. Nor does another show where the UE has gone since.
        let place = |location| UserLocation::deserialize(location).ok();
        !is_overtaken && !self.is_location_outdated && place(stored) != place(own)
    }
}

/// When the UE was last known to be at a `UserLocation`.
fn timestamp(location: &Value) -> Option<OffsetDateTime> {
    location.as_object()?.values().filter_map(|access| time(access.get("ueLocationTimestamp")?)).max()
}

fn time(text: &Value) -> Option<OffsetDateTime> {
    OffsetDateTime::parse(text.as_str()?, &Rfc3339).ok()
}
