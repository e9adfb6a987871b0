//! Reads the files of cases.

use std::{
    fmt,
    marker::PhantomData,
    path::{Path, PathBuf},
};

use arpeggio_model::*;
use arpeggio_sbi::{BodyError, Lenient, Network};
use arpeggio_text::{Settings, Text, TextError, one_line, unknown};
use serde::{Deserialize, Deserializer, de};

use super::expect::Expect;

/// The host's configuration, as far as cases depend on it.
#[derive(Debug, Default)]
pub struct Surroundings {
    /// For reading requests.
    pub network: Network,
    /// For configuring the policy.
    pub reserved: ReservedLevels,
}

/// The cases of one file.
#[derive(Debug)]
#[non_exhaustive]
pub struct Suite {
    /// The file, for its properties.
    pub text: Text,
    /// What its requests are read with.
    pub network: Network,
    /// The settings that they run with.
    pub settings: Settings,
    /// The reserved levels that they run with.
    pub reserved: ReservedLevels,
    /// In the file's order.
    pub cases: Vec<Case>,
}

/// A request and the answer that it should get. It displays as its place and name.
#[derive(Debug)]
pub struct Case {
    /// The file that it is in.
    pub file: String,
    /// The line of its name.
    pub line: usize,
    /// What it shows.
    pub name: String,
    /// What the policy is asked.
    pub request: Request,
    expect: Expect,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    settings: Option<toml::Table>,
    reserved_levels: Option<ReservedLevels>,
    emergency_dnns: Option<Vec<String>>,
    home_plmns: Option<Vec<Plmn>>,
    #[serde(default)]
    case: Vec<Written>,
    /// Only `arpeggio test` can prove them.
    #[serde(default)]
    property: Vec<de::IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[case]] table")]
struct Written {
    name: toml::Spanned<String>,
    session: Option<Source<Session>>,
    service: Option<Source<Service>>,
    update: Option<Source<UeRequest>>,
    #[serde(default)]
    switches: Switches,
    time: Option<u64>,
    message_priority: Option<u8>,
    #[serde(default)]
    established: bool,
    since_emergency_call: Option<u32>,
    expect: Expect,
}

/// Facts in place, or the path of a 3GPP body relative to the file of cases.
enum Source<T> {
    Facts(T),
    Json(PathBuf),
}

/// Reads every `cases/*.toml` of the policy in `folder`.
pub fn load(folder: &Path, surroundings: &Surroundings) -> Result<Vec<Suite>, TextError> {
    let shared = Some(folder.join("settings.toml")).filter(|path| path.exists());
    let shared = || shared.as_ref().map_or_else(|| Ok(Settings::default()), Settings::read);
    load_from(&folder.join("cases"), &shared, surroundings)
}

/// Reads a file of cases, or a folder of them. `shared` gives the settings of a file that has none.
pub fn load_from(
    cases: &Path,
    shared: &dyn Fn() -> Result<Settings, TextError>,
    surroundings: &Surroundings,
) -> Result<Vec<Suite>, TextError> {
    if cases.exists() && !cases.is_dir() {
        return Ok(vec![suite(cases, shared, surroundings)?]);
    }
    let error = |message: String| Text::new(cases.display().to_string(), "").error(message);
    let listing = cases.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = listing.map_err(|cause| error(format!("cannot be read: {cause}")))?;
    // Editors leave hidden files such as `.#calls.toml` behind.
    let is_hidden =
        |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    paths.retain(|path| {
        path.extension().is_some_and(|end| end.eq_ignore_ascii_case("toml")) && !is_hidden(path)
    });
    paths.sort();
    if paths.is_empty() {
        return Err(error("has no .toml file; write one with a [[case]] in it".into()));
    }
    paths.iter().map(|path| suite(path, shared, surroundings)).collect()
}

fn suite(
    path: &Path,
    shared: &dyn Fn() -> Result<Settings, TextError>,
    surroundings: &Surroundings,
) -> Result<Suite, TextError> {
    let text = Text::read(path)?;
    let file: File = text.toml()?;
    if file.case.is_empty() && file.property.is_empty() {
        return Err(text.error("has no [[case]]"));
    }
    let mut network = surroundings.network.clone();
    network.emergency_dnns = file.emergency_dnns.unwrap_or(network.emergency_dnns);
    network.home_plmns = file.home_plmns.unwrap_or(network.home_plmns);

    let settings = match file.settings {
        Some(_) => Settings::from_text(text.clone(), Some("settings"))?,
        None => shared()?,
    };
    let reader = Reader { text: &text, folder: path.parent().unwrap_or(path), network: network.clone() };
    let cases = file.case.into_iter().enumerate().map(|(index, written)| {
        check_spelling(&written).map_err(|(keys, message)| {
            let path = format!("case.{index}.{keys}");
            text.error_near(&Vec::from_iter(path.split('.')), message)
        })?;
        reader.case(written)
    });
    let cases = cases.collect::<Result<_, _>>()?;
    Ok(Suite {
        text,
        network,
        settings,
        reserved: file.reserved_levels.unwrap_or(surroundings.reserved),
        cases,
    })
}

/// A peer may send any value of an open enumeration, but in a case an unknown one is most likely a
/// slip. Returns its keys, and what is wrong.
fn check_spelling(case: &Written) -> Result<(), (String, String)> {
    let check = |keys: String, value: &dyn fmt::Display, names: &[&str]| {
        let value = value.to_string();
        let is_meant = value.is_empty() || value.to_ascii_uppercase().starts_with("X-");
        if is_meant || names.iter().any(|name| name.eq_ignore_ascii_case(&value)) {
            return Ok(());
        }
        Err((keys, unknown("value", &value.to_ascii_uppercase(), names)))
    };
    if let Some(Source::Facts(Session { rat_type: Some(rat), .. })) = &case.session {
        check("session.rat_type".into(), rat, RatType::NAMES)?;
    }
    if let Some(Source::Facts(service)) = &case.service {
        for (index, media) in service.media.iter().enumerate() {
            check(format!("service.media.{index}.type"), &media.media_type, MediaType::NAMES)?;
            check(format!("service.media.{index}.usage"), &media.usage, FlowUsage::NAMES)?;
        }
    }
    match &case.update {
        Some(Source::Facts(wanted)) => {
            check("update.operation".into(), &wanted.operation, RuleOperation::NAMES)
        }
        _ => Ok(()),
    }
}

struct Reader<'a> {
    text: &'a Text,
    folder: &'a Path,
    network: Network,
}

impl Reader<'_> {
    fn case(&self, written: Written) -> Result<Case, TextError> {
        let line = self.text.line_at(written.name.span().start);
        let error = |message: &str| self.text.error_on(line, message);

        let mut session = match written.session {
            Some(Source::Json(path)) => self.body(&path, |json| self.network.read_session(json))?,
            Some(Source::Facts(session)) => self.classified(session),
            None => Session::ims(),
        };
        let question = match (written.service, written.update) {
            (Some(_), Some(_)) => return Err(error("a case has `service` or `update`, not both")),
            (Some(Source::Facts(service)), _) => Question::Service(service),
            (Some(Source::Json(path)), _) => {
                Question::Service(self.body(&path, |json| self.network.read_service(&session, json))?)
            }
            (_, Some(Source::Facts(request))) => Question::UeRequest(request),
            (_, Some(Source::Json(path))) => {
                self.body(&path, |json| self.network.read_update(&mut session, json))?
            }
            (None, None) => Question::Session,
        };
        written.expect.suits(&question).map_err(error)?;

        let mut arrival =
            written.time.map_or_else(Arrival::default, Arrival::at).with_established(written.established);
        arrival.message_priority = written.message_priority.unwrap_or(arrival.message_priority);
        arrival.since_emergency_call = written.since_emergency_call;
        let request =
            Request::new(session, numbered(question)).with_arrival(arrival).with_switches(written.switches);
        let name = one_line(written.name.get_ref(), 200);
        Ok(Case { file: self.text.name().into(), line, name, request, expect: written.expect })
    }

    /// `dnn = "sos"` and a foreign IMSI mean what they would in a real request, and an identity may
    /// be written as in a rule.
    fn classified(&self, stated: Session) -> Session {
        let mut session = stated.clone();
        for (identity, kinds) in
            [(&mut session.supi, &[(15, "imsi")][..]), (&mut session.pei, &[(15, "imei"), (16, "imeisv")])]
        {
            if let Some(digits) = identity.as_mut().filter(|it| it.bytes().all(|byte| byte.is_ascii_digit()))
                && let Some((_, kind)) = kinds.iter().find(|(length, _)| *length == digits.len())
            {
                *digits = format!("{kind}-{digits}");
            }
        }
        if let Some(number) = stated.gpsi.as_ref().and_then(|it| it.strip_prefix('+')) {
            session.gpsi = Some(format!("msisdn-{}", number.replace([' ', '-', '(', ')'], "")));
        }
        self.network.classify(&mut session);
        session.emergency |= stated.emergency;
        if stated.roaming != Roaming::Home {
            session.roaming = stated.roaming;
        }
        session
    }

    fn body<T>(
        &self,
        path: &Path,
        read: impl FnOnce(&[u8]) -> Result<Lenient<T>, BodyError>,
    ) -> Result<T, TextError> {
        let json = Text::read(&self.folder.join(path))?;
        read(json.as_str().as_bytes()).map(|read| read.value).map_err(|error| json.error(error))
    }
}

/// Media that a case leaves without numbers would all be number 1.
fn numbered(mut question: Question) -> Question {
    if let Question::Service(service) = &mut question
        && service.media.iter().all(|media| media.number == 1)
    {
        service.media.iter_mut().zip(1..).for_each(|(media, number)| media.number = number);
    }
    question
}

impl Case {
    /// Checks the answer of a policy that declares these switches. A failure is an indented table
    /// of what was expected beside what was found.
    pub fn check<'a>(
        &self,
        declared: impl Iterator<Item = &'a str>,
        answer: &Answer<Grant>,
    ) -> Result<(), String> {
        let declared: Vec<&str> = declared.collect();
        match self.request.switches.iter().find(|switch| !declared.contains(switch)) {
            Some(switch) => {
                Err(format!("    the policy does not declare the switch `{switch}`; add it to its switches"))
            }
            None => self.expect.check(answer),
        }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.name)
    }
}

// `#[serde(untagged)]` would hide which key of the table is wrong.
impl<'de, T: Deserialize<'de>> Deserialize<'de> for Source<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> de::Visitor<'de> for Visitor<T> {
            type Value = Source<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a table of facts, or the path of a JSON file")
            }

            fn visit_str<E: de::Error>(self, path: &str) -> Result<Self::Value, E> {
                Ok(Source::Json(path.into()))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
                T::deserialize(de::value::MapAccessDeserializer::new(map)).map(Source::Facts)
            }
        }

        deserializer.deserialize_any(Visitor(PhantomData))
    }
}
