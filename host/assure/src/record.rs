//! One line of the decision log.

use arpeggio_engine::{Decision, Report, model::*};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Rises only when a record's meaning changes. New members do not change it.
const VERSION: u32 = 1;

/// A request and the decision that it got.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record<D = Value> {
    version: u32,
    /// Whether its identities are masked, so that a policy that looks at them may not replay it.
    pub masked: bool,
    arrival: Arrival,
    switches: Switches,
    session: Session,
    #[serde(skip_serializing_if = "Option::is_none")]
    service: Option<Service>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ue_request: Option<UeRequest>,
    /// As `arpeggio decide --json` prints it.
    pub decision: D,
}

/// Why a line is no record.
#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    /// A later release wrote it.
    #[error("has format version {0}, and this release reads version {VERSION}; use a later `arpeggio`")]
    Version(u64),
    /// An editor or a shell has saved it in another encoding.
    #[error("is not UTF-8 text; save the file as UTF-8")]
    Encoding,
    /// It is damaged, or something else.
    #[error("is no record of a decision: {0}")]
    Json(#[from] serde_json::Error),
}

impl Record {
    /// Reads one line.
    pub fn parse(line: &[u8]) -> Result<Self, RecordError> {
        let text = str::from_utf8(line).ok().filter(|text| !text.contains('\0'));
        let tree: Value = serde_json::from_str(text.ok_or(RecordError::Encoding)?)?;
        match tree.get("version").and_then(Value::as_u64) {
            Some(version) if version != u64::from(VERSION) => Err(RecordError::Version(version)),
            _ => Ok(serde_json::from_value(tree)?),
        }
    }

    /// The request, to be decided again.
    pub fn request(&self) -> Request {
        let question =
            self.service.clone().map(Question::Service).or(self.ue_request.clone().map(Question::UeRequest));
        let request = Request::new(self.session.clone(), question.unwrap_or(Question::Session));
        request.with_arrival(self.arrival).with_switches(self.switches.clone())
    }
}

/// Appends a record and its line end.
pub fn write(out: &mut Vec<u8>, request: &Request, decision: &Decision<Grant>, masked: bool) {
    let (mut request, mut decision) = (request.clone(), decision.clone());
    if masked {
        let Request { session: Session { supi, gpsi, pei, .. }, question, .. } = &mut request;
        let mut identities = vec![supi, gpsi, pei];
        if let Question::Service(Service { mcptt_id, mc_video_id, af_app_id, mps_id, mcs_id, .. }) = question
        {
            let others = [af_app_id, mps_id, mcs_id]
                .into_iter()
                .filter(|id| id.as_deref().is_some_and(could_name_someone));
            identities.extend(others.chain([mcptt_id, mc_video_id]));
        }
        for identity in identities.into_iter().flatten() {
            let hidden = mask(identity);
            // A careless policy may have put it in its reason.
            let number = identity.split_once('-').map_or(identity.as_str(), |(_, number)| number);
            if number.len() > 4 && decision.reason.contains(number) {
                decision.reason = decision.reason.replace(number, "***").into();
            }
            *identity = hidden;
        }
    }
    let report = Report::new(&request, &decision);
    let (service, ue_request) = match request.question {
        Question::Service(service) => (Some(service), None),
        Question::UeRequest(wanted) => (None, Some(wanted)),
        _ => (None, None),
    };
    let Request { arrival, switches, session, .. } = request;
    let record = Record {
        version: VERSION,
        masked,
        arrival,
        switches,
        session,
        service,
        ue_request,
        decision: report,
    };
    // Only a map key that is no string could fail, and a record has none.
    let _ = serde_json::to_writer(&mut *out, &record);
    out.push(b'\n');
}

/// An IMSI keeps the six digits that hold its network, so that rules about roaming replay.
fn mask(identity: &str) -> String {
    match identity.split_once('-') {
        Some(("imsi", digits)) => format!("imsi-{digits:.6}***"),
        Some((kind @ ("msisdn" | "extid" | "imei" | "imeisv" | "nai" | "mac"), _)) => format!("{kind}-***"),
        _ => "***".into(),
    }
}

/// It has an address, or five digits in a row however they are grouped.
fn could_name_someone(id: &str) -> bool {
    let mut runs = id.split(|it: char| !it.is_ascii_digit() && !" -.()/".contains(it));
    ["@", "%40", "sip:", "tel:"].iter().any(|sign| id.contains(sign))
        || runs.any(|run| run.bytes().filter(u8::is_ascii_digit).count() >= 5)
}
