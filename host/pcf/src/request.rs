//! Reads a message far enough to know how important it is, without changing anything.

use std::time::UNIX_EPOCH;

use arpeggio_engine::{BodyError, Flaw, Lenient, model::Arrival};
use arpeggio_sbi::{Body, n7::SmPolicyDeleteData};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Decide, MAX_BODY, Message, Operation, Pcf, ProblemDetails, Reply, n5, n7,
    table::{Entry, Key},
};

/// What callbacks about an emergency carry if their cause had no priority. TS 29.500 6.8.4 gives
/// no numbers; this leaves room above it for an operator's MPS and mission-critical traffic.
pub(crate) const EMERGENCY_PRIORITY: u8 = 4;
/// What a priority service counts as under overload, whatever its header says.
const PRIORITY_SERVICE: u8 = 8;

/// Within this, a create that is the same as an earlier one is that one, sent again.
pub(crate) const REPEAT_SECONDS: u64 = 30;

/// A message that has been read and can be carried out.
#[derive(Debug)]
pub struct Request {
    pub(crate) action: Action,
    pub(crate) envelope: Envelope,
    pub(crate) ignored: Vec<Flaw>,
    rank: u8,
}

#[derive(Debug)]
pub(crate) enum Action {
    CreateSmPolicy(Box<n7::Create>),
    GetSmPolicy(Entry),
    UpdateSmPolicy(Entry, Box<n7::Update>),
    DeleteSmPolicy(Entry),
    CreateAppSession(Entry, Box<n5::Create>),
    GetAppSession(Entry, u64),
    OnAppSession(Entry, u64, n5::Action),
}

/// What a procedure needs to know about a request, besides its body.
#[derive(Debug, Default)]
pub(crate) struct Envelope {
    pub(crate) arrival: Arrival,
    pub(crate) emergency: bool,
    /// As the request stated it.
    pub(crate) priority: Option<u8>,
    /// In milliseconds since 1970.
    pub(crate) originated: Option<u64>,
    pub(crate) api_root: String,
    /// Its sender says that it is an SMF (TS 29.500 5.2.2.2).
    pub(crate) is_from_smf: bool,
}

/// What kind of traffic a request is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Class {
    Ordinary,
    Priority,
    Emergency,
}

impl Request {
    /// Whether it is about an emergency session or call, with or without a priority header.
    pub fn is_emergency(&self) -> bool {
        self.envelope.emergency
    }

    /// Its place among other requests under overload, from 0 (the last to shed) to 31.
    ///
    /// That is its message priority, raised for a priority service and for work on a session
    /// that exists (TS 29.500 6.8.4).
    pub fn rank(&self) -> u8 {
        self.rank
    }
}

impl Action {
    /// The addresses for callbacks that it brings, each after its JSON Pointer: a create's
    /// mandatory one, and the optional one for events.
    fn callback_uris(&self) -> [Option<(&'static str, &str)>; 2] {
        match self {
            Self::CreateSmPolicy(create) => [Some(("/notificationUri", create.notification_uri())), None],
            Self::CreateAppSession(_, create) => create.callback_uris(),
            Self::OnAppSession(_, _, action) => [None, action.callback_uri()],
            _ => [None, None],
        }
    }
}

impl Envelope {
    /// For what no request has caused.
    pub(crate) fn at(time: u64) -> Self {
        Self { arrival: Arrival::at(time), ..Self::default() }
    }

    /// For the callbacks that the request causes. `earlier` is that of the resource's create.
    pub(crate) fn callback_priority(&self, earlier: Option<u8>) -> Option<u8> {
        self.priority.or(earlier).or(self.emergency.then_some(EMERGENCY_PRIORITY))
    }
}

/// Why a message cannot be carried out. It converts into the [`Reply`].
type Refusal = Box<Reply>;

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        *refusal
    }
}

impl<D: Decide> Pcf<D> {
    /// Reads and checks a message, so that a server can shed it before [`Pcf::carry_out`].
    pub fn read(&self, message: &Message) -> Result<Request, Refusal> {
        let (operation, id) = message.route().map_err(|unrouted| Box::new(unrouted.into()))?;
        self.read_operation(message, operation, id).map_err(|problem| {
            let mut reply = Reply::from(problem);
            reply.refuses_emergency = self.seems_emergency(message.body, operation, id);
            Box::new(reply)
        })
    }

    fn seems_emergency(&self, body: &[u8], operation: Operation, id: u64) -> bool {
        let mentions = |word: &str| {
            let mut words = body.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'-');
            words.any(|found| found.eq_ignore_ascii_case(word.split('.').next().unwrap_or(word).as_bytes()))
        };
        let entry = match operation {
            Operation::CreateSmPolicy => return self.network.emergency_dnns.iter().any(|dnn| mentions(dnn)),
            Operation::CreateAppSession => return mentions("sos"),
            Operation::GetSmPolicy | Operation::UpdateSmPolicy | Operation::DeleteSmPolicy => {
                self.table.get(id)
            }
            _ => self.table.find(&Key::App(id)).pop(),
        };
        entry.is_some_and(|entry| entry.lock().class() == Class::Emergency)
    }

    fn read_operation(
        &self,
        message: &Message,
        operation: Operation,
        id: u64,
    ) -> Result<Request, ProblemDetails> {
        if message.body.len() > MAX_BODY {
            return Err(ProblemDetails::new(413, "", format!("a body may have {MAX_BODY} bytes at most")));
        }
        let mut ignored = Vec::new();
        let read = self.action(message.body, operation, id, &mut ignored);

        let emergency = matches!(read, Ok((_, Class::Emergency)));
        if !emergency && !message.body.is_empty() && message.content_type.is_some_and(|media| !is_json(media))
        {
            return Err(ProblemDetails::new(
                415,
                "",
                "the content type must be application/json, or for a patch application/merge-patch+json",
            ));
        }
        let (action, class) = read?;
        let mut header = |name: &str, value: Option<&str>, parse: fn(&str) -> Option<u64>| {
            let parsed = parse(value?.trim());
            ignored.extend(parsed.is_none().then(|| Flaw::new(&format!("header {name}"), "is malformed")));
            parsed
        };
        let priority =
            header("3gpp-Sbi-Message-Priority", message.priority, priority).and_then(|p| p.try_into().ok());
        let originated = header("3gpp-Sbi-Origination-Timestamp", message.origination_timestamp, timestamp);
        let [mandatory, optional] = action.callback_uris().map(|found| {
            let (pointer, _) = found.filter(|(_, uri)| !self.config.callback_hosts.allows(uri))?;
            Some(Flaw::new(pointer, "names a host that this PCF may not call back"))
        });
        match mandatory {
            Some(flaw) if !emergency => return Err(BodyError::MandatoryIncorrect(flaw).into()),
            mandatory => ignored.extend(mandatory.into_iter().chain(optional)),
        }
        if let Some(flaw) = ignored.first().filter(|_| !emergency) {
            return Err(BodyError::from(flaw.clone()).into());
        }

        let message_priority = priority.unwrap_or(Arrival::DEFAULT_MESSAGE_PRIORITY);
        let rank =
            if class == Class::Ordinary { message_priority } else { message_priority.min(PRIORITY_SERVICE) };
        let creates = matches!(operation, Operation::CreateSmPolicy | Operation::CreateAppSession);
        let envelope = Envelope {
            arrival: Arrival::at(message.time)
                .with_message_priority(message_priority)
                .with_established(!creates),
            emergency,
            priority,
            originated,
            api_root: message.api_root.into(),
            is_from_smf: message.user_agent.is_some_and(|agent| agent.starts_with("SMF")),
        };
        Ok(Request { action, envelope, ignored, rank: if creates { rank } else { rank.saturating_sub(4) } })
    }

    fn action(
        &self,
        body: &[u8],
        operation: Operation,
        id: u64,
        ignored: &mut Vec<Flaw>,
    ) -> Result<(Action, Class), ProblemDetails> {
        let on_session = |action: &mut dyn FnMut(Entry, Class) -> Result<Action, ProblemDetails>| {
            let entry = self.table.get(id).ok_or_else(n7::not_found)?;
            let class = entry.lock().class();
            Ok((action(entry, class)?, class))
        };
        let find_app = || {
            let entry = self.table.find(&Key::App(id)).pop().ok_or_else(n5::not_found)?;
            let class = entry.lock().app(id).ok_or_else(n5::not_found)?.class;
            Ok::<_, ProblemDetails>((entry, class))
        };
        let on_app = |action: &mut dyn FnMut(Class) -> Result<n5::Action, ProblemDetails>| {
            let (entry, class) = find_app()?;
            Ok((Action::OnAppSession(entry, id, action(class)?), class))
        };
        // Kamailio sends no body with a delete, and nothing in one is needed.
        let check_delete = |class| match class == Class::Emergency || body.is_empty() {
            true => Ok(()),
            false => SmPolicyDeleteData::read(body).map(drop),
        };

        match operation {
            Operation::CreateSmPolicy => {
                let create = n7::Create::read(&self.network, body, ignored)?;
                let class = if create.session.emergency { Class::Emergency } else { Class::Ordinary };
                Ok((Action::CreateSmPolicy(create.into()), class))
            }
            Operation::GetSmPolicy => on_session(&mut |entry, _| Ok(Action::GetSmPolicy(entry))),
            Operation::UpdateSmPolicy => on_session(&mut |entry, _| {
                Ok(Action::UpdateSmPolicy(entry, n7::Update::read(body, ignored)?.into()))
            }),
            Operation::DeleteSmPolicy => on_session(&mut |entry, class| {
                Ok(check_delete(class).map(|()| Action::DeleteSmPolicy(entry))?)
            }),
            Operation::CreateAppSession => {
                let (create, binding) = self.read_app_create(body, ignored)?;
                Ok((Action::CreateAppSession(binding.entry, create.into()), binding.class))
            }
            Operation::GetAppSession => {
                find_app().map(|(entry, class)| (Action::GetAppSession(entry, id), class))
            }
            Operation::PatchAppSession => {
                on_app(&mut |_| n5::Patch::read(body, ignored).map(n5::Action::Patch))
            }
            Operation::DeleteAppSession => {
                on_app(&mut |class| Ok(check_delete(class).map(|()| n5::Action::Delete)?))
            }
            Operation::Subscribe => on_app(&mut |_| n5::Action::read_subscription(body, ignored)),
            Operation::Unsubscribe => on_app(&mut |_| Ok(n5::Action::Unsubscribe)),
        }
    }
}

/// Reads a body both as `T` and as a tree, from which wrong optional members are gone too.
pub(crate) fn read_tree<T: Body>(body: &[u8], ignored: &mut Vec<Flaw>) -> Result<(T, Value), BodyError> {
    let (Lenient { value, ignored: flaws, .. }, repaired) = T::read_repaired(body)?;
    ignored.extend(flaws);
    Ok((value, tree_of(body, repaired)?))
}

/// The tree of a body that has been read, given what [`Body::read_repaired`] returned for it.
pub(crate) fn tree_of(body: &[u8], repaired: Option<Value>) -> Result<Value, BodyError> {
    let tree = repaired.map_or_else(|| serde_json::from_str(&arpeggio_sbi::compact(body)), Ok);
    tree.map_err(|error| BodyError::InvalidFormat(format!("not valid JSON: {error}")))
}

/// A callback's address must be one that a request can be sent to.
pub(crate) fn check_uri(pointer: &str, uri: &str) -> Result<(), Flaw> {
    let is_absolute =
        |uri: http::Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some();
    if uri.parse().is_ok_and(is_absolute) {
        Ok(())
    } else {
        Err(Flaw::new(pointer, "is not an absolute http URI"))
    }
}

/// Open5GS's application function labels a patch `application/json`.
fn is_json(content_type: &str) -> bool {
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    ["application/json", "application/merge-patch+json"].iter().any(|json| json.eq_ignore_ascii_case(essence))
}

/// TS 29.500 5.2.3.2.2: 0 to 31, with no sign and no leading zero.
fn priority(text: &str) -> Option<u64> {
    text.parse().ok().filter(|priority: &u64| *priority <= 31 && priority.to_string() == text)
}

/// An HTTP date with milliseconds: `Sun, 04 Aug 2019 08:49:37.845 GMT`.
fn timestamp(text: &str) -> Option<u64> {
    let time = text.strip_suffix(" GMT")?;
    let (whole, milliseconds) = time.split_once('.').unwrap_or((time, "000"));
    let seconds =
        httpdate::parse_http_date(&format!("{whole} GMT")).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs();
    Some(seconds * 1000 + milliseconds.parse::<u64>().ok().filter(|_| milliseconds.len() == 3)?)
}
