//! Reads a message far enough to know how important it is, without changing anything.

use std::time::UNIX_EPOCH;

use arpeggio_engine::{BodyError, Flaw, model::Arrival};

use crate::{
    Decide, MAX_BODY, Message, Operation, Pcf, ProblemDetails, Reply, n5, n7,
    session::{Class, Key, RequestContext},
    table::Entry,
};

/// What a priority service counts as under overload, whatever its header says.
const PRIORITY_SERVICE: u8 = 8;

/// A message that has been read and can be carried out.
#[derive(Debug)]
pub struct Request {
    pub(crate) action: Action,
    pub(crate) request_context: RequestContext,
    pub(crate) ignored: Vec<Flaw>,
    rank: u8,
}

#[derive(Debug)]
pub(crate) enum Action {
    CreateSmPolicy(Box<n7::Create>),
    GetSmPolicy(Entry),
    UpdateSmPolicy(Entry, Box<n7::Update>),
    DeleteSmPolicy(Entry, n7::Delete),
    CreateAppSession(Entry, Box<n5::Create>),
    GetAppSession(Entry, u64),
    OnAppSession(Entry, u64, n5::Action),
    RestorePcscf(Entry),
}

impl Request {
    /// Whether it is about an emergency session or call, with or without a priority header.
    pub fn is_emergency(&self) -> bool {
        self.request_context.emergency
    }

    /// Whether it was bound by its address alone, to a session on another DNN than it names.
    #[doc(hidden)]
    pub fn is_for_other_dnn(&self) -> bool {
        matches!(&self.action, Action::CreateAppSession(_, create) if create.is_for_other_dnn)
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
        self.read_seeking(message, &mut Vec::new())
    }

    /// Also says which keys it has looked up.
    pub(crate) fn read_seeking(&self, message: &Message, sought: &mut Vec<Key>) -> Result<Request, Refusal> {
        let (operation, id) = message.route().map_err(|unrouted| Box::new(unrouted.into()))?;
        self.read_operation(message, operation, id, sought).map_err(|problem| {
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
        sought: &mut Vec<Key>,
    ) -> Result<Request, ProblemDetails> {
        if message.body.len() > MAX_BODY {
            return Err(ProblemDetails::new(413, "", format!("a body may have {MAX_BODY} bytes at most")));
        }
        let mut ignored = Vec::new();
        let read = self.action(message.body, operation, id, &mut ignored, sought);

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
        let creates = matches!(operation, Operation::CreateSmPolicy | Operation::CreateAppSession);
        let request_context = RequestContext {
            arrival: Arrival::at(message.time)
                .with_message_priority(message_priority)
                .with_established(!creates),
            emergency,
            is_priority_service: class == Class::Priority,
            priority,
            originated,
            api_root: message.api_root.into(),
            is_from_smf: message.user_agent.is_some_and(|agent| agent.starts_with("SMF")),
        };
        Ok(Request { action, request_context, ignored, rank: rank(message_priority, class, creates) })
    }

    fn action(
        &self,
        body: &[u8],
        operation: Operation,
        id: u64,
        ignored: &mut Vec<Flaw>,
        sought: &mut Vec<Key>,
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
                Ok(Action::DeleteSmPolicy(entry, n7::Delete::read(body, class)?))
            }),
            Operation::CreateAppSession => {
                let (create, binding) = self.read_app_create(body, ignored, sought)?;
                Ok((Action::CreateAppSession(binding.entry, create.into()), binding.class))
            }
            Operation::GetAppSession => {
                find_app().map(|(entry, class)| (Action::GetAppSession(entry, id), class))
            }
            Operation::PatchAppSession => {
                on_app(&mut |_| n5::Patch::read(body, ignored).map(n5::Action::Patch))
            }
            Operation::DeleteAppSession => on_app(&mut |class| Ok(n5::Action::read_delete(body, class)?)),
            Operation::Subscribe => on_app(&mut |_| n5::Action::read_subscription(body, ignored)),
            Operation::Unsubscribe => on_app(&mut |_| Ok(n5::Action::Unsubscribe)),
            Operation::RestorePcscf => {
                let binding = self.read_restoration(body, ignored, sought)?;
                Ok((Action::RestorePcscf(binding.entry), binding.class))
            }
        }
    }
}

/// See [`Request::rank`].
pub(super) fn rank(message_priority: u8, class: Class, creates: bool) -> u8 {
    let rank =
        if class == Class::Ordinary { message_priority } else { message_priority.min(PRIORITY_SERVICE) };
    if creates { rank } else { rank.saturating_sub(4) }
}

/// Open5GS's application function labels a patch `application/json`.
fn is_json(content_type: &str) -> bool {
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    ["application/json", "application/merge-patch+json"].iter().any(|json| json.eq_ignore_ascii_case(essence))
}

/// TS 29.500 5.2.3.2.2: 0 to 31, with no sign and no leading zero.
pub(super) fn priority(text: &str) -> Option<u64> {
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
