//! Text as a TOML document.

use std::fmt;

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::{Text, TextError};

impl Text {
    /// Parses the text as TOML. An unknown key's error names the nearest known one.
    pub fn toml<T: DeserializeOwned>(&self) -> Result<T, TextError> {
        toml::from_str(&self.content).map_err(|error| TextError {
            line: error.span().map(|span| self.line_at(span.start)),
            ..self.error(suggest(error.message()))
        })
    }

    /// An error about the TOML value that these keys and array indices lead to.
    pub fn error_at(&self, path: &[impl AsRef<str>], message: impl fmt::Display) -> TextError {
        let keys: Vec<&str> = path.iter().map(AsRef::as_ref).collect();
        let message = suggest(&message.to_string());
        let message = if keys.is_empty() { message } else { format!("{}: {message}", keys.join(".")) };
        TextError { line: self.line_of(&keys), ..self.error(message) }
    }

    /// The same, for a message that needs no keys before it.
    #[doc(hidden)]
    pub fn error_near(&self, path: &[impl AsRef<str>], message: impl fmt::Display) -> TextError {
        TextError {
            line: self.line_of(&Vec::from_iter(path.iter().map(AsRef::as_ref))),
            ..self.error(message)
        }
    }

    /// The line of the deepest value on the path that the document has.
    fn line_of(&self, path: &[&str]) -> Option<usize> {
        let root = DeValue::Table(DeTable::parse(&self.content).ok()?.into_inner());
        let values = path.iter().scan(&root, |parent, key| {
            let value =
                if parent.is_array() { parent.get(key.parse::<usize>().ok()?) } else { parent.get(*key) }?;
            *parent = value.get_ref();
            Some(value)
        });
        Some(self.line_at(values.last()?.span().start))
    }
}

/// Rewords serde's "unknown field `a`, expected one of `b`, `c`". Only its text has the names,
/// also when it comes from inside a policy.
fn suggest(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let (true, Some(key)) = (message.starts_with("unknown field"), names.next()) else {
        return plain(message);
    };
    unknown("key", key, &Vec::from_iter(names))
}

/// Says that `word` is an unknown key, value or the like, and which of `known` was likely meant.
#[doc(hidden)]
pub fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    let word = crate::one_line(word, 64);
    let likeness = |name: &str| strsim::jaro_winkler(&word.to_lowercase(), &name.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) if likeness(nearest) > 0.8 => {
            format!("unknown {what} `{word}`; did you mean `{nearest}`?")
        }
        Some(nearest) => {
            format!("unknown {what} `{word}`; the nearest is `{nearest}`, of: {}", known.join(", "))
        }
        None => format!("unknown {what} `{word}`; no {what} is allowed here"),
    }
}

/// Puts Rust's names for types into the operator's words.
fn plain(message: &str) -> String {
    let message =
        message.replacen("unknown variant", "unknown value", 1).replacen("missing field", "missing key", 1);
    let Some((found, expected)) = message.rsplit_once("expected ") else { return message };
    let expected = match expected {
        "u8" => "a whole number, 0 to 255",
        "u16" => "a whole number, 0 to 65535",
        "u32" => "a whole number, 0 to 4294967295",
        "u64" | "usize" => "a whole number, 0 or more",
        "a nonzero u32" => "a whole number, 1 to 4294967295",
        "f64" => "a number",
        "a sequence" => "a list, as in `[…]`",
        other => other,
    };
    format!("{found}expected {expected}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    #[expect(dead_code, reason = "only its errors are looked at")]
    struct Example {
        isolation: Option<String>,
        policy: Option<String>,
        level: Option<u8>,
    }

    #[test]
    fn a_wrong_number_is_told_its_range() {
        let error = Text::new("a.toml", "level = 256").toml::<Example>().unwrap_err();
        assert!(error.to_string().ends_with("`256`, expected a whole number, 0 to 255"), "{error}");
    }

    #[test]
    fn an_unknown_key_names_its_line_and_the_nearest_key() {
        let error = Text::new("a.toml", "\npolcy = 'x'").toml::<Example>().unwrap_err();
        assert_eq!(error.to_string(), "a.toml:2: unknown key `polcy`; did you mean `policy`?");
    }

    #[test]
    fn a_path_leads_to_its_line_or_to_the_nearest_parent() {
        let text = Text::new("a.toml", "x = 1\n[mps]\nids = [\n  'a',\n  'b',\n]\n");
        assert_eq!(text.error_at(&["mps", "ids", "1"], "bad").to_string(), "a.toml:5: mps.ids.1: bad");
        assert_eq!(text.error_at(&["mps", "gone"], "bad").to_string(), "a.toml:2: mps.gone: bad");
        assert_eq!(text.error_at(&["gone"], "two\nlines").to_string(), "a.toml: gone: two lines");
    }
}
