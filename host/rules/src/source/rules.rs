//! Reads a folder's `rules.toml`.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use arpeggio_model::{Level, MediaType, Rejection, ReservedLevels, ServiceUrn, Switches};
use arpeggio_sbi::Network;
use arpeggio_text::{Text, TextError, one_line, unknown};
use serde::Deserialize;
use toml::Spanned;

use super::when::{self, Conditions, Place};
use crate::{Action, Emergencies, Fact, Granted, Point, Reading, Rule, Set, Table, Test, When, component};

pub const FILE: &str = "rules.toml";
/// Each takes fuel from every decision.
const MAX_RULES: usize = 1000;

/// A table as a folder has it.
pub struct Source {
    /// The name that the file states.
    pub name: Option<String>,
    pub component: Vec<u8>,
    /// Of each rule, as `rules.toml:5`.
    pub places: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    name: Option<String>,
    version: Option<String>,
    #[serde(default)]
    switches: Switches,
    #[serde(default)]
    rule: Vec<Written>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[rule]] table")]
struct Written {
    name: Spanned<String>,
    #[serde(rename = "for")]
    points: Option<toml::Value>,
    #[serde(default)]
    when: toml::Table,
    grant: Option<Grant>,
    reject: Option<Reject>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { level = 4 }")]
struct Grant {
    level: Option<Level>,
    may_preempt: Option<bool>,
    preemptable: Option<bool>,
    free_of_charge: Option<bool>,
    five_qi: Option<u8>,
    identities: Option<bool>,
    media: Option<toml::Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { retry_after = 60 }, or {}")]
struct Reject {
    cause: Option<String>,
    retry_after: Option<u32>,
}

/// The table and its lists, as far as the table can be read.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let table = Text::read(&folder.join(FILE)).and_then(|text| text.toml());
    let lists = table.map(|table| when::files(&toml::Value::Table(table), folder)).unwrap_or_default();
    BTreeSet::from_iter(lists.into_iter().chain([folder.join(FILE)])).into_iter().collect()
}

impl Source {
    pub fn read(folder: &Path, network: &Network, reserved: ReservedLevels) -> Result<Self, TextError> {
        let text = Text::read(&folder.join(FILE))?;
        let (file, top): (File, _) = (text.toml()?, Place::top(&text));
        // A file that a script has truncated must not go live as a table without rules.
        if !(1..=MAX_RULES).contains(&file.rule.len()) {
            return Err(text.error(format_args!(
                "has {} rules; write 1 to {MAX_RULES}, each under [[rule]]",
                file.rule.len()
            )));
        }
        let switches: Vec<String> = file.switches.iter().map(String::from).collect();
        if switches.len() > Table::MAX_SWITCHES {
            return Err(top
                .at("switches")
                .error(format_args!("a policy has {} switches at most", Table::MAX_SWITCHES)));
        }
        let plain = |key, value: Option<&String>, default: &str| {
            let is_plain = |it: &&String| {
                (1..=64).contains(&it.len())
                    && !it.starts_with('.')
                    && it.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._+-".contains(&byte))
            };
            let wrong = || {
                top.at(key).error(format_args!(
                    "write the {key} with 1 to 64 letters, digits, `.`, `_`, `+` and `-`"
                ))
            };
            value.map_or(Ok(default.into()), |value| Some(value).filter(is_plain).cloned().ok_or_else(wrong))
        };
        let (name, version) =
            (plain("name", file.name.as_ref(), "rules")?, plain("version", file.version.as_ref(), "1")?);

        let places = file
            .rule
            .iter()
            .map(|it| format!("{}:{}", text.name(), text.line_at(it.name.span().start)))
            .collect();
        let mut conditions = Conditions::new(folder, &switches);
        let rules = file.rule.into_iter().enumerate();
        let rules = rules
            .map(|(index, it)| it.compile(&mut conditions, network, reserved, &top.at("rule").at(index)));
        let rules = rules.collect::<Result<_, _>>()?;
        let table = Table { name, version, rules, sets: conditions.sets, switches };
        let component = component::with(&table).ok_or_else(|| {
            text.error(format_args!(
                "with its lists it passes the limit of {} MiB; use prefixes or ranges",
                component::MAX_BYTES >> 20
            ))
        })?;
        Ok(Self { name: file.name, component, places })
    }
}

impl Written {
    fn compile(
        self,
        conditions: &mut Conditions,
        network: &Network,
        reserved: ReservedLevels,
        place: &Place,
    ) -> Result<Rule<'static>, TextError> {
        let name = self.name.into_inner();
        if name.trim().is_empty() || name != one_line(&name, 200) {
            return Err(place
                .at("name")
                .error("a rule's name is its reason in the log; write one line of up to 200 characters"));
        }
        let points =
            self.points.map_or(Ok(vec![Point::Service]), |points| place.at("for").points(&points))?;
        let when = conditions.when(&self.when, &points, &place.at("when"))?;
        let emergencies = named(&when, &conditions.sets, &network.emergency_dnns);
        let is_for_emergencies = emergencies.calls || emergencies.sessions;
        let action = match (self.grant, self.reject) {
            (Some(grant), None) => {
                if let Some(level) =
                    grant.level.filter(|&level| reserved.contains(level) && !is_for_emergencies)
                {
                    let free = reserved.step_aside(level);
                    let message = format!(
                        "level {level} is reserved for emergency sessions; did you mean {free}, the next free one?"
                    );
                    return Err(place.at("grant").at("level").error(message));
                }
                Action::Grant(grant.compile(conditions, &points, is_for_emergencies, &place.at("grant"))?)
            }
            (None, Some(reject)) => {
                reject.compile().map_err(|why| place.at("reject").at("cause").error(why))?
            }
            _ => {
                return Err(place
                    .at("name")
                    .error("a rule has either `grant`, such as { level = 4 }, or `reject`"));
            }
        };
        Ok(Rule { name: name.into(), points, when, emergencies, action })
    }
}

/// A wildcard or a negation that takes in emergencies does not name them.
fn named(when: &When, sets: &[Set], emergency_dnns: &[String]) -> Emergencies {
    let mut named = Emergencies::default();
    for (test, set) in when.tests.iter().filter_map(|test| Some((test, sets.get(test.set)?))) {
        let is_true = set.contains(Reading::Number(1)) != test.is_negated;
        let is_sos =
            |(text, _): &(Vec<u8>, bool)| ServiceUrn::from(&*String::from_utf8_lossy(text)).is_emergency();
        let is_sos_dnn = |(dnn, is_prefix): &(Vec<u8>, bool)| {
            !is_prefix && emergency_dnns.iter().any(|it| it.as_bytes().eq_ignore_ascii_case(dnn))
        };
        match test.fact {
            Fact::Emergency if is_true => named = Emergencies { sessions: true, calls: true },
            Fact::EmergencySession => named.sessions |= is_true,
            Fact::EmergencyCall => named.calls |= is_true,
            Fact::Urn => named.calls |= !test.is_negated && set.texts().iter().any(is_sos),
            Fact::Dnn => named.sessions |= !test.is_negated && set.texts().iter().any(is_sos_dnn),
            _ => {}
        }
    }
    named
}

impl Grant {
    fn compile(
        self,
        conditions: &mut Conditions,
        points: &[Point],
        is_for_emergencies: bool,
        place: &Place,
    ) -> Result<Granted, TextError> {
        let Self { level, may_preempt, preemptable, free_of_charge, five_qi, identities, media } = self;
        let is_about_service =
            free_of_charge.is_some() || five_qi.is_some() || identities.is_some() || media.is_some();
        if is_about_service && !points.contains(&Point::Service) {
            return Err(
                place.error("`free_of_charge`, `five_qi`, `identities` and `media` are for a service")
            );
        }
        let mut media = media
            .map_or(Ok(Vec::new()), |media| conditions.tests(Fact::MediaType, &media, &place.at("media")))?;
        // Signalling may have any type, and the guards would object to a rule for video that lowers it.
        let control = Reading::Number(MediaType::Control.position().unwrap_or_default() as u64);
        let omits_control = |test: &Test| {
            conditions.sets.get(test.set).is_some_and(|set| set.contains(control) == test.is_negated)
        };
        if is_for_emergencies && media.iter().any(omits_control) {
            let signalling = conditions.tests(Fact::MediaUsage, &"AF_SIGNALLING".into(), place)?;
            media.extend(signalling.into_iter().map(|test| Test { is_negated: true, ..test }));
        }
        Ok(Granted { level, may_preempt, preemptable, free_of_charge, five_qi, identities, media })
    }
}

impl Reject {
    fn compile(self) -> Result<Action<'static>, String> {
        if let Some(cause) = &self.cause {
            let usual = [
                Rejection::REQUESTED_SERVICE_NOT_AUTHORIZED,
                Rejection::temporarily(0),
                Rejection::POLICY_CONTEXT_DENIED,
                Rejection::ERROR_TRAFFIC_MAPPING_INFO_REJECTED,
            ];
            let usual: Vec<&str> = usual.iter().map(|it| &*it.cause).collect();
            // Any cause may be sent, but one that is all but a usual one is a slip.
            let is_slip = usual
                .iter()
                .any(|usual| (1..=3).contains(&strsim::damerau_levenshtein(usual, &one_line(cause, 80))));
            let is_sendable = (1..=64).contains(&cause.len())
                && cause.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'));
            if is_slip || !is_sendable {
                return Err(unknown("cause", cause, &usual));
            }
        }
        Ok(Action::Reject { cause: self.cause.unwrap_or_default().into(), retry_after: self.retry_after })
    }
}
