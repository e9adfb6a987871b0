//! Reads a body, and saves what it can of a flawed one.

use std::fmt;

use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_path_to_error::Segment;

use crate::{
    flaw::{Flaw, MAX_FLAWS},
    json, spelling,
};

/// A JSON body that a peer sends.
pub trait Body: DeserializeOwned {
    /// 3GPP's name for it.
    const NAME: &'static str;
    /// JSON Pointers to the members that it cannot do without.
    const MANDATORY: &'static [&'static str] = &[];

    /// Reads the body. An optional member that is wrong is left out and reported.
    fn read(json: &[u8]) -> Result<Lenient<Self>, BodyError> {
        Self::read_repaired(json).map(|(body, _)| body)
    }

    /// The same, and the JSON as it stands after repairs, if it needed any.
    fn read_repaired(json: &[u8]) -> Result<(Lenient<Self>, Option<Value>), BodyError> {
        let json = json::without_mark(json);
        if json::is_too_deep(json) {
            return Err(BodyError::InvalidFormat(format!(
                "nested more than {} levels deep",
                json::MAX_DEPTH
            )));
        }
        // serde would also take an array for a struct.
        let is_object = json.trim_ascii_start().starts_with(b"{");
        match serde_json::from_slice(json) {
            Ok(value) if is_object && !spelling::has_slips(json) => {
                Ok((Lenient { value, ignored: Vec::new() }, None))
            }
            _ => salvage(json).map(|(body, tree)| (body, Some(tree))),
        }
    }
}

/// What was read, and the optional members that had to be left out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lenient<T> {
    /// What was read.
    pub value: T,
    /// What was left out.
    pub ignored: Vec<Flaw>,
}

/// Why a body cannot be used. The variants follow the causes of TS 29.500 5.2.7.2.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    /// It is not JSON, or not the kind of body that was expected.
    #[error("{0}")]
    InvalidFormat(String),
    /// A mandatory member is missing.
    #[error("{pointer} is missing, and mandatory in {body}")]
    MandatoryMissing {
        /// The member, as a JSON Pointer.
        pointer: &'static str,
        /// 3GPP's name for the body.
        body: &'static str,
    },
    /// A mandatory member is wrong.
    #[error("{0}")]
    MandatoryIncorrect(Flaw),
    /// An optional member is wrong, in a request that is no emergency.
    #[error("{0}")]
    OptionalIncorrect(Flaw),
}

impl<T> Lenient<T> {
    /// Refuses a flawed body, as TS 29.500 5.2.7.2 recommends, unless it is about an emergency.
    pub fn strict_unless(self, emergency: bool) -> Result<Self, BodyError> {
        match self.ignored.first() {
            Some(flaw) if !emergency => Err(flaw.clone().into()),
            _ => Ok(self),
        }
    }

    /// Changes what was read.
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Lenient<U> {
        Lenient { value: change(self.value), ignored: self.ignored }
    }
}

/// For a request that is no emergency, and so does not go ahead with a flaw.
impl From<Flaw> for BodyError {
    fn from(flaw: Flaw) -> Self {
        match flaw.reason == spelling::REPEATED {
            true => Self::InvalidFormat(flaw.to_string()),
            false => Self::OptionalIncorrect(flaw),
        }
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.pointer, self.reason)
    }
}

/// The slow path: removes one wrong member at a time until the rest can be read.
fn salvage<T: Body>(json: &[u8]) -> Result<(Lenient<T>, Value), BodyError> {
    // RFC 8259 8.1. serde would complain of the first character.
    if matches!(json, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..]) {
        return Err(BodyError::InvalidFormat("not UTF-8, as JSON must be; it looks like UTF-16".into()));
    }
    let (mut tree, mut ignored) =
        spelling::read(json).map_err(|error| BodyError::InvalidFormat(format!("not valid JSON: {error}")))?;
    if !tree.is_object() {
        return Err(BodyError::InvalidFormat(format!("not a JSON object, as {} is", T::NAME)));
    }
    if let Some(pointer) =
        T::MANDATORY.iter().find(|pointer| tree.pointer(pointer).is_none_or(Value::is_null))
    {
        return Err(BodyError::MandatoryMissing { pointer, body: T::NAME });
    }

    // The complaint about a string that is being tried again without its quotes.
    let mut unquoted: Option<Flaw> = None;
    for _ in 0..2 * MAX_FLAWS {
        let error = match serde_path_to_error::deserialize(&tree) {
            Ok(value) => return Ok((Lenient { value, ignored }, tree)),
            Err(error) => error,
        };
        let pointer = pointer_to(error.path());
        let flaw = Flaw::new(&pointer, error.inner());
        let flaw = unquoted.take().filter(|earlier| earlier.pointer == flaw.pointer).unwrap_or(flaw);
        if tree.pointer_mut(&pointer).is_some_and(unquote) {
            unquoted = Some(flaw);
        } else if T::MANDATORY.contains(&pointer.as_str()) || remove(&mut tree, &pointer).is_none() {
            // A mandatory object fails only after its own wrong member was removed: name that.
            let inner = ignored.pop().filter(|last: &Flaw| last.pointer.starts_with(&format!("{pointer}/")));
            return Err(BodyError::MandatoryIncorrect(inner.unwrap_or(flaw)));
        } else {
            ignored.push(flaw);
        }
    }
    Err(BodyError::InvalidFormat(format!("more than {MAX_FLAWS} members are wrong")))
}

fn pointer_to(path: &serde_path_to_error::Path) -> String {
    let token = |segment: &Segment| match segment {
        Segment::Seq { index } => format!("/{index}"),
        Segment::Map { key } => format!("/{}", json::pointer_token(key)),
        Segment::Enum { .. } | Segment::Unknown => String::new(),
    };
    path.iter().map(token).collect()
}

/// Turns `"5"` into `5` and `"true"` into `true`, as routing scripts tend to quote everything.
fn unquote(value: &mut Value) -> bool {
    let bare = value.as_str().and_then(|text| serde_json::from_str::<Value>(text).ok());
    bare.filter(|bare| bare.is_boolean() || bare.is_u64()).map(|bare| *value = bare).is_some()
}

fn remove(tree: &mut Value, pointer: &str) -> Option<Value> {
    let (parent, token) = pointer.rsplit_once('/')?;
    match tree.pointer_mut(parent)? {
        Value::Object(members) => members.remove(&token.replace("~1", "/").replace("~0", "~")),
        Value::Array(items) => {
            token.parse().ok().filter(|&index| index < items.len()).map(|index| items.remove(index))
        }
        _ => None,
    }
}
