//! What the C functions do, in safe Rust.

use std::{ffi::c_int, fmt::Display, path::Path};

use arpeggio_engine::{
    Candidate, Engine, Loader, Policy, Report, SignedFile,
    model::{self, Arrival, Request},
    sections,
};
use arpeggio_text::Text;
use serde::{Deserialize, Serialize};

use crate::{ARPEGGIO_NO_PRIORITY, ArpeggioStatus};

pub(crate) struct Host {
    loader: Loader,
    engine: Engine,
}

pub(crate) struct Failure(pub(crate) ArpeggioStatus, pub(crate) String);

pub(crate) enum Question<'a> {
    Session,
    Service { json: &'a str, established: bool },
    Update(&'a str),
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ConfigFile {
    engine: sections::Engine,
    emergency: sections::Emergency,
    network: sections::Network,
    trust: sections::Trust,
}

impl Host {
    pub(crate) fn new(path: Option<&Path>) -> Result<Self, Failure> {
        on_own_stack(|| {
            let text = path.map_or_else(|| Ok(Text::new("", "")), Text::read).map_err(Failure::input)?;
            let ConfigFile { mut engine, emergency, network, trust } = text.toml().map_err(Failure::input)?;
            if engine.require_proof {
                let message =
                    "only `arpeggio serve` has this gate; run `arpeggio check` before you load a policy";
                return Err(Failure::input(text.error_at(&["engine", "require_proof"], message)));
            }
            let folder = path.and_then(Path::parent).unwrap_or(Path::new(""));
            let config = sections::resolve(&text, folder, (&mut engine, &emergency, &network, &trust));
            let loader = Loader::new(config.map_err(Failure::input)?).map_err(Failure::input)?;
            let policy = admit(&loader, engine.policy.as_deref(), engine.settings.as_deref())?;
            Ok(Self { loader, engine: Engine::new(policy) })
        })
    }

    pub(crate) fn load(&self, policy: Option<&Path>, settings: Option<&Path>) -> Result<String, Failure> {
        let policy = on_own_stack(|| admit(&self.loader, policy, settings))?;
        self.engine.swap(policy.clone());
        json(policy.info())
    }

    pub(crate) fn rollback(&self) -> Result<String, Failure> {
        let none = || Failure(ArpeggioStatus::Refused, "there is no previous policy to roll back to".into());
        json(self.engine.rollback().ok_or_else(none)?.info())
    }

    pub(crate) fn set_switch(&self, name: &str, on: bool) -> Result<(), Failure> {
        self.engine
            .set_switch(name, on)
            .map_err(|error| Failure(ArpeggioStatus::BadArgument, error.to_string()))
    }

    pub(crate) fn decide(
        &self,
        session: &str,
        question: Question,
        priority: c_int,
    ) -> Result<String, Failure> {
        let priority = match u8::try_from(priority) {
            Ok(priority @ 0..=31) => priority,
            _ if priority == ARPEGGIO_NO_PRIORITY => Arrival::DEFAULT_MESSAGE_PRIORITY,
            _ => {
                return Err(Failure(
                    ArpeggioStatus::BadArgument,
                    format!("`{priority}` is not a message priority, 0 to 31"),
                ));
            }
        };
        let network = &self.loader.config().network;
        let within = |body: &'static str| move |error| Failure::input(format_args!("{body}: {error}"));
        let mut session = network.read_session(session.as_bytes()).map_err(within("session"))?.value;
        let (question, established) = match question {
            Question::Session => (model::Question::Session, false),
            Question::Service { json, established } => {
                let service = network.read_service(&session, json.as_bytes()).map_err(within("service"))?;
                (model::Question::Service(service.value), established)
            }
            Question::Update(json) => {
                let question =
                    network.read_update(&mut session, json.as_bytes()).map_err(within("update"))?.value;
                let redecides_session = question == model::Question::Session;
                (question, redecides_session)
            }
        };
        let arrival = Arrival::now().with_message_priority(priority).with_established(established);
        let request =
            Request::new(session, question).with_arrival(arrival).with_switches(self.engine.switches());
        json(&Report::new(&request, &self.engine.active().decide(&request)))
    }
}

fn admit(loader: &Loader, policy: Option<&Path>, settings: Option<&Path>) -> Result<Policy, Failure> {
    let read = |path: &Path| {
        SignedFile::read(path)
            .map_err(|error| Failure::input(format_args!("{}: cannot be read: {error}", path.display())))
    };
    let candidate = Candidate::new(
        policy.map_or_else(|| Ok(SignedFile::builtin()), read)?,
        settings.map(read).transpose()?,
    );
    loader.admit(&candidate).map_err(|error| Failure(ArpeggioStatus::Refused, format!("{candidate} {error}")))
}

/// Compiling needs more stack than a C thread may have.
fn on_own_stack<T: Send>(work: impl FnOnce() -> Result<T, Failure> + Send) -> Result<T, Failure> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .name("arpeggio-load".into())
            .stack_size(8 << 20)
            .spawn_scoped(scope, work);
        let thread = thread
            .map_err(|error| Failure(ArpeggioStatus::Internal, format!("cannot start a thread: {error}")))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn json(value: &impl Serialize) -> Result<String, Failure> {
    serde_json::to_string(value).map_err(|error| Failure(ArpeggioStatus::Internal, error.to_string()))
}

impl Failure {
    pub(crate) fn null(name: &str) -> Self {
        Self(ArpeggioStatus::BadArgument, format!("`{name}` is null"))
    }

    fn input(error: impl Display) -> Self {
        Self(ArpeggioStatus::BadInput, error.to_string())
    }
}
