//! How a request finds its session in a store that memory has only a part of.

use std::sync::atomic::Ordering::Relaxed;

use crate::{
    Decide, Message, Operation, Pcf, Reply, Request,
    request::Action,
    session::{Association, Class, Key, SmfRun},
};

/// Something to look up in the store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LookupKey {
    /// A session's id.
    Session(u64),
    /// The id of one of its services.
    Service(u64),
    /// One of its [names](Summary::names).
    Name(String, u8),
}

/// What a store must know of a session, to find it again.
#[derive(Debug, Default)]
pub struct Summary {
    /// The names under which its addresses and other keys are indexed, each with its partition.
    pub names: Vec<(String, u8)>,
    /// The ids of its application sessions.
    pub services: Vec<u64>,
    /// The replicas that have work left on it. 0 is any.
    pub keepers: Vec<u64>,
    /// While it is live, what [`Pcf::needs_a_look`] goes by.
    pub note: Option<String>,
    /// Whether it carries an emergency.
    pub is_emergency: bool,
}

impl Summary {
    pub(super) fn of(association: &Association) -> Self {
        let (is_live, run) = (association.ended.is_none(), association.smf_run);
        let lingers = !is_live && !association.apps.is_empty();
        let hour = association.heard / 3600 * 3600;
        Self {
            names: association.keys().into_iter().filter_map(Key::index).collect(),
            services: association.apps.iter().map(|app| app.id).collect(),
            keepers: association
                .duties()
                .iter()
                .map(|duty| duty.keeper)
                .chain(lingers.then_some(0))
                .collect(),
            note: is_live
                .then(|| run.map_or(hour.to_string(), |run| format!("{hour} {} {}", run.smf, run.started))),
            is_emergency: is_live && association.class() == Class::Emergency,
        }
    }
}

/// Each with whether the request cannot be carried out without it.
type LookupKeys = Vec<(LookupKey, bool)>;

#[doc(hidden)]
impl<D: Decide> Pcf<D> {
    /// [`Pcf::read`], and what its outcome depends on.
    pub fn read_with_lookup_keys(&self, message: &Message) -> (Result<Request, Box<Reply>>, LookupKeys) {
        let mut keys = Vec::new();
        let read = self.read_seeking(message, &mut keys);
        let Ok((operation, id)) = message.route() else { return (read, Vec::new()) };
        let own = match operation {
            Operation::CreateSmPolicy | Operation::CreateAppSession | Operation::RestorePcscf => None,
            Operation::GetSmPolicy | Operation::UpdateSmPolicy | Operation::DeleteSmPolicy => {
                Some(LookupKey::Session(id))
            }
            _ => Some(self.session_of_service(id).map_or(LookupKey::Service(id), LookupKey::Session)),
        };
        let mut bound = None;
        match read.as_ref().map(|request| (&request.action, &request.request_context)) {
            Ok((Action::CreateSmPolicy(create), request_context)) => keys = create.keys(request_context),
            Ok((Action::UpdateSmPolicy(_, update), _)) => {
                keys.extend(update.addresses(Default::default()).prefixes().map(Key::Prefix));
            }
            Ok((Action::CreateAppSession(entry, _) | Action::RestorePcscf(entry), _)) => {
                bound = Some(LookupKey::Session(entry.lock().id))
            }
            _ => {}
        }
        let names = keys
            .iter()
            .filter_map(|key| key.index())
            .map(|(name, partition)| LookupKey::Name(name, partition));
        let mut lookup_keys: Vec<_> =
            own.into_iter().chain(names).zip([true].into_iter().chain(std::iter::repeat(false))).collect();
        lookup_keys.extend(bound.map(|session| (session, true)));
        // What memory has under these keys may have ended elsewhere.
        let held = keys.iter().flat_map(|key| self.table.find(key));
        lookup_keys.extend(held.map(|entry| (LookupKey::Session(entry.lock().id), false)));
        (read, lookup_keys)
    }

    /// For a request that was read on memory alone, while another replica may have given the
    /// address to another subscriber. Emergency sessions are kept current.
    pub fn doubt_binding(&self, request: &mut Request) {
        if let Action::CreateAppSession(entry, create) = &mut request.action {
            create.is_certain &= entry.lock().session.emergency;
        }
    }

    /// The id of the session that a service is on, if memory has it.
    pub fn session_of_service(&self, service: u64) -> Option<u64> {
        Some(self.table.find(&Key::App(service)).pop()?.lock().id)
    }

    /// Of a session that memory has.
    pub fn summary(&self, session: u64) -> Option<Summary> {
        Some(Summary::of(&self.table.get(session)?.lock()))
    }

    /// Whether the SMF may have forgotten the session with this [note](Summary::note).
    pub fn needs_a_look(&self, note: &str, time: u64) -> bool {
        let mut numbers = note.split(' ').map_while(|number| number.parse().ok());
        let heard = numbers.next().unwrap_or(0);
        self.is_stale(
            heard,
            numbers.next().zip(numbers.next()).map(|(smf, started)| SmfRun { smf, started }),
            time,
        )
    }

    /// Asks about such a session. The callback is found as [abandoned](Pcf::abandoned).
    pub fn take_a_look(&self, session: u64, time: u64) {
        self.table.get(session).map(|entry| self.look_at(&entry, &self.round(time, false)));
    }

    /// How often an SMF has been seen to restart.
    pub fn smf_restarts(&self) -> u64 {
        self.table.restarts.load(Relaxed)
    }

    /// How many live sessions there are in all: as last set, with what this replica has done since.
    pub fn population(&self) -> usize {
        self.table.population()
    }

    /// Tells it how many live sessions the store has.
    pub fn set_population(&self, sessions: usize) {
        self.table.elsewhere.store(sessions.cast_signed() - self.counts().sessions.cast_signed(), Relaxed);
    }
}
