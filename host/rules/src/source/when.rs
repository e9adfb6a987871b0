//! Reads a `when` table, of a rule or of a property.

use std::{
    collections::HashMap,
    fmt::Display,
    path::{Path, PathBuf},
};

use arpeggio_text::{Text, TextError, unknown};
use toml::Value;

use super::{list, value::Values};
use crate::{Fact, Form, Point, Scope, Set, Test, When};

/// The keys of a table that gives a fact's values.
const WAYS: [&str; 6] = ["not", "all", "file", "column", "from", "to"];

/// A value's place in a TOML file.
#[derive(Clone)]
pub struct Place<'a> {
    text: &'a Text,
    path: Vec<String>,
}

/// Reads the conditions of one file, which share their sets.
pub struct Conditions<'a> {
    /// What a list's path is relative to.
    folder: &'a Path,
    switches: &'a [String],
    pub sets: Vec<Set<'static>>,
    /// The set of each fact and value that has been read.
    known: HashMap<(Fact, String), usize>,
}

impl<'a> Place<'a> {
    pub fn top(text: &'a Text) -> Self {
        Self { text, path: Vec::new() }
    }

    #[must_use]
    pub fn at(&self, key: impl Display) -> Self {
        Self { text: self.text, path: [&self.path[..], &[key.to_string()]].concat() }
    }

    pub fn error(&self, message: impl Display) -> TextError {
        self.text.error_near(&self.path, message)
    }

    /// The value of a `for` that stands here.
    pub fn points(&self, value: &Value) -> Result<Vec<Point>, TextError> {
        let point = |value: &Value| match value.as_str().unwrap_or_default() {
            "service" => Ok(Point::Service),
            "session" => Ok(Point::Session),
            "ue_request" | "update" => Ok(Point::UeRequest),
            other => {
                Err(self.error(unknown("kind of request", other, &["service", "session", "ue_request"])))
            }
        };
        value
            .as_array()
            .filter(|list| !list.is_empty())
            .map_or(std::slice::from_ref(value), Vec::as_slice)
            .iter()
            .map(point)
            .collect()
    }
}

impl Point {
    pub fn has(self, fact: Fact) -> bool {
        match fact.scope() {
            Scope::Any => true,
            Scope::Service | Scope::Component => self == Self::Service,
            Scope::UeRequest => self == Self::UeRequest,
        }
    }
}

impl<'a> Conditions<'a> {
    pub fn new(folder: &'a Path, switches: &'a [String]) -> Self {
        Self { folder, switches, sets: Vec::new(), known: HashMap::new() }
    }

    /// One of `points` must have each fact that it names.
    pub fn when(&mut self, table: &toml::Table, points: &[Point], place: &Place) -> Result<When, TextError> {
        let mut tests = Vec::new();
        self.facts("", table, place, &mut |test, place| {
            if !points.iter().any(|point| point.has(test.fact)) {
                let point = if Point::Service.has(test.fact) { "service" } else { "ue_request" };
                let name = test.fact.name();
                return Err(place.error(format_args!(
                    "this kind of request has no `{name}`; did you mean to add `for = \"{point}\"`?"
                )));
            }
            tests.push(test);
            Ok(())
        })?;
        tests.sort_by_key(|test| test.fact);
        let (component, tests) = tests.into_iter().partition(|test| test.fact.scope() == Scope::Component);
        Ok(When { tests, component })
    }

    fn facts(
        &mut self,
        within: &str,
        table: &toml::Table,
        place: &Place,
        found: &mut dyn FnMut(Test, &Place) -> Result<(), TextError>,
    ) -> Result<(), TextError> {
        for (key, value) in table {
            let (name, place) = (format!("{within}{key}"), place.at(key));
            let group = format!("{name}.");
            // A case has its facts under these.
            let is_group = matches!(name.as_str(), "session" | "service" | "update")
                || Fact::ALL.iter().any(|fact| fact.name().starts_with(bare(&group)));
            let fact = match name.as_str() {
                "session.emergency" => Some(Fact::EmergencySession),
                "switches" => Some(Fact::Switch),
                name if bare(name) == "subscribed_arp.priorityLevel" => Some(Fact::SubscribedLevel),
                name => Fact::ALL.iter().copied().find(|fact| fact.name() == bare(name)),
            };
            match (value, fact) {
                (Value::Table(inner), _)
                    if is_group && (fact.is_none() || !inner.keys().any(|key| WAYS.contains(&&**key))) =>
                {
                    self.facts(&group, inner, &place, found)?;
                }
                // As in a case, they are all on.
                (Value::Array(all), Some(fact)) if name == "switches" => {
                    all.iter().try_for_each(|one| {
                        self.tests(fact, one, &place)?.into_iter().try_for_each(|it| found(it, &place))
                    })?;
                }
                (_, Some(fact)) => {
                    self.tests(fact, value, &place)?.into_iter().try_for_each(|it| found(it, &place))?
                }
                (_, None) => {
                    let names: Vec<&str> = Fact::ALL.iter().map(|fact| fact.name()).collect();
                    let other = [
                        ("imsi", "supi"),
                        ("msisdn", "gpsi"),
                        ("imei", "pei"),
                        ("tac", "tai"),
                        ("area", "tai"),
                        ("plmn", "serving_plmn"),
                        ("type", "media"),
                    ];
                    return Err(place.error(match other.iter().find(|(word, _)| word == key) {
                        Some((_, meant)) => format!("unknown key `{key}`; did you mean `{meant}`?"),
                        None => unknown("key", bare(&name), &names),
                    }));
                }
            }
        }
        Ok(())
    }

    /// All of them must hold.
    pub fn tests(&mut self, fact: Fact, value: &Value, place: &Place) -> Result<Vec<Test>, TextError> {
        let alone = value.as_table().filter(|table| table.len() == 1).and_then(|table| table.iter().next());
        match alone.map(|(key, inner)| (key.as_str(), inner)) {
            Some(("not", inner)) => {
                let set = self.set(fact, inner, &place.at("not"))?;
                // A sheet that was saved with a filter on must not turn a rule on for everyone.
                if self.sets.get(set) == Some(&Values::new(fact, &[]).finish()) {
                    return Err(place.error("the list under `not` has no values, so everything would match"));
                }
                Ok(vec![Test { fact, set, is_negated: true }])
            }
            Some(("all", Value::Array(all))) => {
                let each = all
                    .iter()
                    .enumerate()
                    .map(|(index, one)| self.tests(fact, one, &place.at("all").at(index)));
                Ok(each.collect::<Result<Vec<_>, _>>()?.concat())
            }
            _ => Ok(vec![Test { fact, set: self.set(fact, value, place)?, is_negated: false }]),
        }
    }

    fn set(&mut self, fact: Fact, value: &Value, place: &Place) -> Result<usize, TextError> {
        let written = (fact, value.to_string());
        if let Some(&known) = self.known.get(&written) {
            return Ok(known);
        }
        let mut values = Values::new(fact, self.switches);
        self.add(&mut values, value, place)?;
        self.known.insert(written, self.sets.len());
        self.sets.push(values.finish());
        Ok(self.sets.len() - 1)
    }

    fn add(&self, values: &mut Values, value: &Value, place: &Place) -> Result<(), TextError> {
        let name = values.fact.name();
        let wrong = |why: String| place.error(format_args!("{name}: {why}"));
        let plain = |value: &Value| match value {
            Value::String(text) => text.clone(),
            Value::Datetime(time) => time.to_string(),
            other => other.to_string(),
        };
        let table = match value {
            Value::Array(list) if list.is_empty() => {
                return Err(wrong("the list is empty; give a value, or leave the key out".into()));
            }
            Value::Array(list) => {
                return list
                    .iter()
                    .enumerate()
                    .try_for_each(|(index, it)| self.add(values, it, &place.at(index)));
            }
            Value::Table(table) => table,
            value => return values.add(&plain(value)).map_err(wrong),
        };
        if let Some(key) = table.keys().find(|key| !WAYS.contains(&key.as_str())) {
            return Err(wrong(unknown("key", key, &WAYS)));
        }
        let has_only =
            |keys: [&str; 2]| !table.is_empty() && table.keys().all(|key| keys.contains(&key.as_str()));
        let [file, column, from, to] = ["file", "column", "from", "to"].map(|key| table.get(key).map(plain));
        match file {
            Some(file) if has_only(["file", "column"]) => {
                let path = self.folder.join(&file);
                match lists_in(self.folder) {
                    _ if path.exists() => {}
                    lists if lists.is_empty() => return Err(wrong(format!("there is no file `{}`", path.display()))),
                    lists => return Err(wrong(unknown("file", &file, &Vec::from_iter(lists.iter().map(String::as_str))))),
                }
                list::read(&path, column.as_deref(), values)
            }
            _ if has_only(["from", "to"]) && values.fact.form() == Form::Text => {
                Err(wrong("text has no ranges; write a prefix that ends with `*`, or a list".into()))
            }
            _ if has_only(["from", "to"]) => {
                values.add(&format!("{}..{}", from.unwrap_or_default(), to.unwrap_or_default())).map_err(wrong)
            }
            _ => Err(wrong("write a value, a list, { file = \"…\" }, { from = …, to = … }, or { not = … } around one of them".into())),
        }
    }
}

fn bare(name: &str) -> &str {
    let rest = ["session.", "service.", "update."].iter().find_map(|group| name.strip_prefix(group));
    rest.filter(|rest| !rest.is_empty()).unwrap_or(name)
}

fn lists_in(folder: &Path) -> Vec<String> {
    let entries = folder.join(".").read_dir().into_iter().flatten().flatten();
    entries
        .map(|entry| entry.file_name().to_string_lossy().into_owned())
        .filter(|name| name.to_lowercase().ends_with(".csv"))
        .collect()
}

/// The lists that a document names anywhere.
pub(super) fn files(value: &Value, folder: &Path) -> Vec<PathBuf> {
    match value {
        Value::Table(table) => {
            let own = table.get("file").and_then(Value::as_str).map(|file| folder.join(file));
            own.into_iter().chain(table.values().flat_map(|value| files(value, folder))).collect()
        }
        Value::Array(list) => list.iter().flat_map(|value| files(value, folder)).collect(),
        _ => Vec::new(),
    }
}
