//! A UE that makes an emergency call (TS 24.229 5.1.6.1).

/// What the UE knows when its user dials.
#[derive(Clone, Copy, Debug)]
pub struct Circumstances {
    /// Domain selection chose circuit switching (TS 23.167).
    pub cs_selected: bool,
    /// It is attached to its home operator's network.
    pub at_home: bool,
    /// It has an ordinary IMS registration.
    pub registered: bool,
    /// It has credentials, which is to say a SIM.
    pub has_credentials: bool,
    /// What the IP-CAN offers.
    pub bearers: EmergencyBearers,
}

/// Whether the IP-CAN has emergency bearers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EmergencyBearers {
    /// It does not define them.
    NotDefined,
    /// It does, as 5G does, and the core network says that it supports them.
    Supported,
    /// It does, and the core network does not say so.
    Unsupported,
}

/// Where the value of the emerg-reg timer may be configured, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct EmergReg {
    /// The UE does not support the timer.
    pub unsupported: bool,
    /// a) EF_IMSConfigData of TS 31.102.
    pub usim: Option<u32>,
    /// b) EF_IMSConfigData of TS 31.103.
    pub isim: Option<u32>,
    /// c) The management object of TS 24.167.
    pub management_object: Option<u32>,
}

/// A UE during one attempt.
#[derive(Clone, Debug)]
pub struct Ue {
    circumstances: Circumstances,
    emerg_reg: EmergReg,
    /// How many P-CSCFs it may try, and which one it is at.
    pcscfs: usize,
    pcscf: usize,
    state: State,
    emerg_reg_runs: bool,
    emerg_request_runs: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Idle,
    AwaitingBearer,
    Registering { challenged: bool },
    Inviting,
    Done,
}

/// What happens to a UE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    /// The user dials an emergency number.
    Dial,
    /// The emergency PDU session is up.
    BearerUp,
    /// A SIP response with this status.
    Response(u16),
    /// A transport error, whether or not the request had left.
    TransportError,
    /// A SIP transaction timed out.
    TransactionTimeout,
    /// The emerg-reg timer expired.
    EmergRegExpired,
    /// The emerg-request timer expired.
    EmergRequestExpired,
}

/// What a UE does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Starts the emerg-reg timer, for so many seconds.
    StartEmergReg(u32),
    /// Stops it.
    StopEmergReg,
    /// Starts the emerg-request timer (table 7.8.1).
    StartEmergRequest,
    /// Asks for an emergency PDU session.
    RequestBearer,
    /// Aborts that.
    AbortBearer,
    /// Sends an emergency REGISTER to the P-CSCF with this index (5.1.6.2).
    Register(usize),
    /// Sends the INVITE there.
    Invite(usize, Registration),
    /// The attempt over IMS is over.
    Finish(End),
}

/// The registration that an emergency call is made under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Registration {
    /// 5.1.6.8.2
    None,
    /// 5.1.6.8.3
    Emergency,
    /// 5.1.6.8.4
    Ordinary,
}

/// How an attempt over IMS ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The call is up.
    Connected,
    /// It goes over circuit switching.
    CircuitSwitched,
    /// Emergency registration has failed (TS 23.167 6.1).
    RegistrationFailed,
    /// The domain is to be selected again (TS 23.167 H.5).
    SelectDomain,
}

impl EmergReg {
    /// The UICC takes precedence over the management object. Of its two files the ISIM's is taken,
    /// as the one made for IMS. Unconfigured, it is 10 s.
    pub fn seconds(self) -> Option<u32> {
        (!self.unsupported).then(|| self.isim.or(self.usim).or(self.management_object).unwrap_or(10))
    }
}

impl Ue {
    /// A UE that may try this many P-CSCFs.
    pub fn new(circumstances: Circumstances, emerg_reg: EmergReg, pcscfs: usize) -> Self {
        let state = State::Idle;
        Self {
            circumstances,
            emerg_reg,
            pcscfs,
            pcscf: 0,
            state,
            emerg_reg_runs: false,
            emerg_request_runs: false,
        }
    }

    /// Whatever does not fit its state, such as a timer that it has stopped, is ignored.
    pub fn step(&mut self, input: Input) -> Vec<Action> {
        use Input::*;
        let mut actions = Vec::new();
        match (self.state, input) {
            (State::Idle, Dial) => self.dial(&mut actions),
            (State::AwaitingBearer, BearerUp) if self.circumstances.has_credentials => {
                self.register(false, &mut actions)
            }
            (State::AwaitingBearer, BearerUp) => self.invite(Registration::None, &mut actions),
            // Failure case 2, second dash: no REGISTER was sent, and there is no bearer.
            (State::AwaitingBearer, TransportError | TransactionTimeout) => {
                self.abort(End::SelectDomain, &mut actions)
            }
            (State::AwaitingBearer, EmergRegExpired) if self.emerg_reg_runs => {
                self.emerg_reg_runs = false;
                self.abort(End::RegistrationFailed, &mut actions);
            }

            (State::Registering { challenged }, Response(status @ 200..)) => {
                // Any final response stops the timer, a 401 or a 503 as well.
                self.stop_emerg_reg(&mut actions);
                match status {
                    200..300 => self.invite(Registration::Emergency, &mut actions),
                    401 if !challenged => self.register(true, &mut actions),
                    _ => self.try_next_pcscf(&mut actions),
                }
            }
            // Failure case 1, and case 2's first dash: the REGISTER was sent, or the bearer is up.
            (State::Registering { .. }, TransportError | TransactionTimeout) => {
                self.try_next_pcscf(&mut actions)
            }
            (State::Registering { .. }, EmergRegExpired) if self.emerg_reg_runs => {
                self.emerg_reg_runs = false;
                self.finish(End::RegistrationFailed, &mut actions);
            }

            (State::Inviting, Response(180..200)) => self.emerg_request_runs = false,
            (State::Inviting, Response(200..300)) => self.finish(End::Connected, &mut actions),
            // 5.1.6.1 leaves a failed call open. The UE does what it does for a failed bearer.
            (State::Inviting, Response(300..) | TransportError | TransactionTimeout) => {
                self.finish(End::SelectDomain, &mut actions)
            }
            (State::Inviting, EmergRequestExpired) if self.emerg_request_runs => {
                self.finish(End::SelectDomain, &mut actions)
            }
            _ => {}
        }
        actions
    }

    fn dial(&mut self, actions: &mut Vec<Action>) {
        let Circumstances { cs_selected, at_home, registered, has_credentials, bearers } = self.circumstances;
        if cs_selected {
            return self.finish(End::CircuitSwitched, actions);
        }
        // The timer starts with the decision to call over IMS.
        actions.extend(self.emerg_reg.seconds().map(Action::StartEmergReg));
        self.emerg_reg_runs = !self.emerg_reg.unsupported;

        let is_registered_at_home = at_home && registered && has_credentials;
        if !has_credentials || (is_registered_at_home && bearers == EmergencyBearers::NotDefined) {
            // It stops once no emergency registration turns out to be needed.
            self.stop_emerg_reg(actions);
        }
        match bearers {
            EmergencyBearers::NotDefined if is_registered_at_home => {
                self.invite(Registration::Ordinary, actions)
            }
            EmergencyBearers::NotDefined if has_credentials => self.register(false, actions),
            EmergencyBearers::NotDefined => self.invite(Registration::None, actions),
            EmergencyBearers::Supported => {
                self.state = State::AwaitingBearer;
                actions.push(Action::RequestBearer);
            }
            // The clause leaves this open. Without a bearer there is no call over IMS.
            EmergencyBearers::Unsupported => self.finish(End::SelectDomain, actions),
        }
    }

    fn register(&mut self, challenged: bool, actions: &mut Vec<Action>) {
        self.state = State::Registering { challenged };
        actions.push(Action::Register(self.pcscf));
    }

    fn invite(&mut self, registration: Registration, actions: &mut Vec<Action>) {
        (self.state, self.emerg_request_runs) = (State::Inviting, true);
        actions.extend([Action::StartEmergRequest, Action::Invite(self.pcscf, registration)]);
    }

    fn try_next_pcscf(&mut self, actions: &mut Vec<Action>) {
        self.pcscf += 1;
        if self.pcscf < self.pcscfs {
            self.register(false, actions)
        } else {
            self.finish(End::RegistrationFailed, actions)
        }
    }

    fn stop_emerg_reg(&mut self, actions: &mut Vec<Action>) {
        actions.extend(std::mem::take(&mut self.emerg_reg_runs).then_some(Action::StopEmergReg));
    }

    fn abort(&mut self, end: End, actions: &mut Vec<Action>) {
        actions.push(Action::AbortBearer);
        self.finish(end, actions);
    }

    fn finish(&mut self, end: End, actions: &mut Vec<Action>) {
        self.stop_emerg_reg(actions);
        self.state = State::Done;
        actions.push(Action::Finish(end));
    }
}

#[cfg(test)]
mod tests;
