use super::{Action::*, Input::*, *};

const HOME: Circumstances = Circumstances {
    cs_selected: false,
    at_home: true,
    registered: true,
    has_credentials: true,
    bearers: EmergencyBearers::Supported,
};

/// Everything that a UE with two P-CSCFs does after it dials.
fn after(circumstances: Circumstances, inputs: &[Input]) -> Vec<Action> {
    let mut ue = Ue::new(circumstances, EmergReg::default(), 2);
    [Dial].iter().chain(inputs).flat_map(|&input| ue.step(input)).collect()
}

/// What it does once its first REGISTER has left.
fn registering(inputs: &[Input]) -> Vec<Action> {
    after(HOME, &[&[BearerUp], inputs].concat()).split_off(3)
}

#[test]
fn the_cs_domain_needs_no_ims_procedure() {
    assert_eq!(after(Circumstances { cs_selected: true, ..HOME }, &[]), [Finish(End::CircuitSwitched)]);
}

#[test]
fn registered_at_home_without_emergency_bearers_it_calls_at_once() {
    let actions = after(Circumstances { bearers: EmergencyBearers::NotDefined, ..HOME }, &[]);
    assert_eq!(
        actions,
        [StartEmergReg(10), StopEmergReg, StartEmergRequest, Invite(0, Registration::Ordinary)]
    );
}

#[test]
fn with_emergency_bearers_unregistered_or_visiting_it_registers_and_then_calls() {
    let call = [
        Register(0),
        StopEmergReg,
        StartEmergRequest,
        Invite(0, Registration::Emergency),
        Finish(End::Connected),
    ];
    let inputs = [BearerUp, Response(100), Response(200), Response(200)];
    for circumstances in
        [HOME, Circumstances { registered: false, ..HOME }, Circumstances { at_home: false, ..HOME }]
    {
        assert_eq!(after(circumstances, &inputs), [&[StartEmergReg(10), RequestBearer], &call[..]].concat());
    }
    for circumstances in
        [Circumstances { registered: false, ..HOME }, Circumstances { at_home: false, ..HOME }]
    {
        assert_eq!(
            after(Circumstances { bearers: EmergencyBearers::NotDefined, ..circumstances }, &inputs)[1..],
            call
        );
    }
}

#[test]
fn without_credentials_it_calls_unregistered() {
    let actions = after(Circumstances { has_credentials: false, ..HOME }, &[EmergRegExpired, BearerUp]);
    assert_eq!(
        actions,
        [StartEmergReg(10), StopEmergReg, RequestBearer, StartEmergRequest, Invite(0, Registration::None)]
    );
}

#[test]
fn a_core_without_emergency_bearers_leads_to_domain_selection() {
    assert_eq!(
        after(Circumstances { bearers: EmergencyBearers::Unsupported, ..HOME }, &[]).pop(),
        Some(Finish(End::SelectDomain))
    );
}

#[test]
fn a_transport_error_or_timeout_tries_the_next_pcscf_and_the_timer_runs_on() {
    for failure in [TransportError, TransactionTimeout] {
        assert_eq!(registering(&[failure, EmergRegExpired]), [Register(1), Finish(End::RegistrationFailed)]);
        assert_eq!(
            registering(&[failure, failure]),
            [Register(1), StopEmergReg, Finish(End::RegistrationFailed)]
        );
    }
}

#[test]
fn a_3xx_to_6xx_stops_the_timer_and_tries_the_next_pcscf() {
    for status in [302, 403, 503, 600] {
        let actions = registering(&[Response(status), EmergRegExpired, Response(status)]);
        assert_eq!(actions, [StopEmergReg, Register(1), Finish(End::RegistrationFailed)]);
    }
}

#[test]
fn a_401_is_no_failure_unless_it_comes_twice() {
    assert_eq!(registering(&[Response(401), Response(401)]), [StopEmergReg, Register(0), Register(1)]);
}

#[test]
fn a_failure_before_register_and_bearer_aborts_and_selects_the_domain_again() {
    assert_eq!(
        after(HOME, &[TransportError, BearerUp])[2..],
        [AbortBearer, StopEmergReg, Finish(End::SelectDomain)]
    );
}

#[test]
fn on_expiry_registration_has_failed_with_or_without_a_bearer() {
    assert_eq!(registering(&[EmergRegExpired, Response(200)]), [Finish(End::RegistrationFailed)]);
    assert_eq!(after(HOME, &[EmergRegExpired])[2..], [AbortBearer, Finish(End::RegistrationFailed)]);
}

#[test]
fn the_uicc_takes_precedence_over_the_management_object() {
    let managed = EmergReg { management_object: Some(20), ..EmergReg::default() };
    let timers = [
        EmergReg::default(),
        managed,
        EmergReg { usim: Some(8), ..managed },
        EmergReg { isim: Some(50), ..managed },
    ];
    assert_eq!(timers.map(EmergReg::seconds), [10, 20, 8, 50].map(Some));

    let mut ue = Ue::new(HOME, EmergReg { unsupported: true, ..managed }, 1);
    assert_eq!([ue.step(Dial), ue.step(EmergRegExpired)].concat(), [RequestBearer]);
}

#[test]
fn emerg_request_supervises_the_invite_until_it_rings() {
    assert_eq!(registering(&[Response(200), EmergRequestExpired]).pop(), Some(Finish(End::SelectDomain)));
    assert_eq!(
        registering(&[Response(200), Response(180), EmergRequestExpired, Response(200)]).pop(),
        Some(Finish(End::Connected))
    );
}
