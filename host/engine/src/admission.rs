//! The probe requests that a policy must answer before it can be activated.
//!
//! They catch a policy that is wrong for a whole kind of request. One that is wrong for a single
//! subscriber gets past them, and meets the guards.

use std::collections::BTreeMap;

use arpeggio_model::{MediaType::*, *};

use crate::{Config, LoadError, Policy};

/// Returns a line for each kind of answer that the guards will have to correct.
pub(crate) fn probe(policy: &Policy) -> Result<Vec<String>, LoadError> {
    let (sessions, questions) = (sessions(policy.config()), questions());
    let mut warnings = BTreeMap::new();
    for (switches, established) in circumstances(&policy.info().switches) {
        for session in &sessions {
            for question in &questions {
                let request = Request::new(session.clone(), question.clone())
                    .with_arrival(Arrival::default().with_established(established))
                    .with_switches(switches.clone());
                let by = policy.decide(&request).decided_by;
                if by.disqualifies() {
                    return Err(LoadError::Probe { request: Box::new(request), by });
                }
                if let Some(problem) = by.problem() {
                    let warning = || format!("a guard corrects it for {request}: {problem}");
                    warnings.entry(by.problem_kind()).or_insert_with(warning);
                }
            }
        }
    }
    Ok(warnings.into_values().collect())
}

/// No switch, then each alone, then all of them on something that is already established.
fn circumstances(declared: &Switches) -> impl Iterator<Item = (Switches, bool)> {
    let alone = declared.iter().filter_map(|switch| Switches::new([switch]).ok());
    let new = [Switches::default()].into_iter().chain(alone);
    new.map(|switches| (switches, false)).chain([(declared.clone(), true)])
}

fn sessions(config: &Config) -> Vec<Session> {
    let network = &config.network;
    let home = network.home_plmns.first().copied().unwrap_or(Plmn::TEST);
    let abroad = Plmn { mcc: if home.mcc == 999 { 1 } else { 999 }, ..home };
    let imsi = |plmn: Plmn| format!("imsi-{:0<15}", plmn.codes().concat());
    let known = |session: Session| {
        session
            .with_supi(imsi(home))
            .with_gpsi("msisdn-12025550100")
            .with_pei("imei-490154203237518")
            .with_serving_plmn(home)
            .with_access_type(AccessType::ThreeGpp)
            .with_rat_type(RatType::Nr)
            .with_tai(Tai { plmn: home, tac: 1 })
            .with_cell(Cell { plmn: home, id: 1 })
            .with_subscribed_5qi(5)
            .with_subscribed_arp(Arp::yielding(Level::ORDINARY))
    };
    let sos = Session::sos()
        .with_dnn(network.emergency_dnns.first().map_or("sos".into(), |dnn| dnn.to_lowercase()));

    let mut sessions = vec![
        known(sos.clone()),
        known(sos.clone()).with_supi(imsi(abroad)).with_roaming(Roaming::Inbound),
        sos.with_pei("imei-490154203237518"),
        known(Session::ims()),
        known(Session::ims()).with_supi(imsi(abroad)).with_roaming(Roaming::Inbound),
        known(Session::ims()).with_serving_plmn(abroad).with_roaming(Roaming::Outbound),
        known(Session::ims()).with_access_type(AccessType::NonThreeGpp).with_rat_type(RatType::Wlan),
        Session::ims().with_dnn("internet").with_supi(imsi(home)),
    ];
    let subscribed = |level| known(Session::ims()).with_subscribed_arp(Arp::preempting(level));
    sessions.extend(config.reserved_levels.iter().map(subscribed));
    sessions
}

fn questions() -> Vec<Question> {
    let signalling = Media::from(Control).with_usage(FlowUsage::AfSignalling);
    let every_type = [Audio, Video, Data, Application, Control, Text, Message, Other("OTHER".into())];
    let services = [
        Service::call([Audio]).with_urn("sos"),
        Service::call([Audio, Video]).with_urn("sos.fire").with_identities_requested(true),
        Service::call([Audio, Data]).with_urn("sos.ecall.automatic"),
        Service::call(every_type.clone()).with_urn("sos.country-specific.zz.999"),
        Service::call([signalling.clone()]).with_urn("sos").with_identities_requested(true),
        Service::default().with_urn("sos").with_identities_requested(true),
        Service::call([Audio]),
        Service::call([Audio, Video]).with_res_prio(ResPrio::LOWEST),
        Service::call(every_type),
        Service::call([signalling]),
        Service::default(),
        Service::call([Audio]).with_urn("test.sos").with_identities_requested(true),
        Service::call([Audio]).with_mps_id("mps"),
        Service::call([Audio, Video]).with_mps_id("mps").with_res_prio(ResPrio::HIGHEST),
        Service::call([Audio]).with_mcptt_id("mcpttp").with_res_prio(ResPrio::HIGHEST),
        Service::call([Video]).with_mcs_id("mcs").with_mc_video_id("mcvideo"),
    ];
    let ue_requests =
        [UeRequest::default().with_5qi(1), UeRequest::default().with_operation(RuleOperation::Delete)];

    let mut questions = vec![Question::Session];
    questions.extend(services.map(Question::Service));
    questions.extend(ue_requests.map(Question::UeRequest));
    questions
}
