//! A policy's settings: TOML for the operator, JSON for the policy.

use std::{fmt, path::Path};

use serde_json::Value as Json;
use toml::Value as Toml;

use crate::{Text, TextError};

/// Settings for a policy. The default is none, which leaves the policy's own defaults.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    source: Text,
    /// The table of `source` that holds them, if it holds other things too.
    table: Option<&'static str>,
    json: String,
}

impl Settings {
    /// Reads a TOML file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, TextError> {
        Self::from_text(Text::read(path.as_ref())?, None)
    }

    /// Parses TOML. `name` stands for the file in messages.
    pub fn parse(name: &str, toml: &str) -> Result<Self, TextError> {
        Self::from_text(Text::decode(name, toml.into())?, None)
    }

    /// Takes the settings from a document, or from one top-level table of it.
    #[doc(hidden)]
    pub fn from_text(source: Text, table: Option<&'static str>) -> Result<Self, TextError> {
        let mut document: toml::Table = source.toml()?;
        let value = match table {
            Some(key) => document.remove(key).unwrap_or_else(|| toml::Table::new().into()),
            None => document.into(),
        };
        let mut path = Vec::from_iter(table.map(String::from));
        match to_json(value, &mut path) {
            Some(json) => Ok(Self { source, table, json: json.to_string() }),
            None => Err(source.error_at(&path, "`nan` and `inf` cannot be settings; write a finite number")),
        }
    }

    /// The name of their file.
    pub fn name(&self) -> &str {
        self.source.name()
    }

    /// The JSON object that the policy is given. Comments, layout and key order do not show in it.
    pub fn json(&self) -> &str {
        &self.json
    }

    /// Places a policy's complaint about the value at `path` in the operator's file.
    #[doc(hidden)]
    pub fn error_at(&self, path: &[String], message: impl fmt::Display) -> TextError {
        let path: Vec<&str> = self.table.into_iter().chain(path.iter().map(String::as_str)).collect();
        self.source.error_at(&path, message)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self { source: Text::new("the policy's defaults", ""), table: None, json: "{}".into() }
    }
}

/// On failure `path` is left at the number that JSON cannot hold.
fn to_json(value: Toml, path: &mut Vec<String>) -> Option<Json> {
    let mut descend = |key: String, value| {
        path.push(key);
        let json = to_json(value, path)?;
        Some((path.pop()?, json))
    };
    Some(match value {
        Toml::String(text) => text.into(),
        Toml::Integer(number) => number.into(),
        Toml::Float(number) => serde_json::Number::from_f64(number)?.into(),
        Toml::Boolean(flag) => flag.into(),
        Toml::Datetime(time) => time.to_string().into(),
        Toml::Array(items) => {
            let items =
                items.into_iter().enumerate().map(|(index, item)| Some(descend(index.to_string(), item)?.1));
            items.collect::<Option<_>>()?
        }
        Toml::Table(table) => {
            Json::Object(table.into_iter().map(|(key, value)| descend(key, value)).collect::<Option<_>>()?)
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layout_and_order_do_not_reach_the_policy() {
        let settings = Settings::parse("s", "b = 2026-12-24 # eve\r\n[a]\r\nx = [1, 2.5, true]").unwrap();
        assert_eq!(settings.json(), r#"{"a":{"x":[1,2.5,true]},"b":"2026-12-24"}"#);
    }

    #[test]
    fn a_number_that_json_lacks_is_refused_at_its_line() {
        let error = Settings::parse("s", "[a]\nx = [1.0, nan]").unwrap_err();
        assert!(error.to_string().starts_with("s:2: a.x.1: `nan`"), "{error}");
    }
}
