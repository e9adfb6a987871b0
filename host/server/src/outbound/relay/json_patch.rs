//! JSON Patch (RFC 6902), in which a network function updates its profile.

use arpeggio_sbi::pointer_token;
use serde::Deserialize;
use serde_json::Value;

/// A `PatchItem` of TS 29.571.
#[derive(Debug, Deserialize)]
pub(super) struct PatchItem {
    op: Operation,
    pub(super) path: String,
    from: Option<String>,
    #[serde(default)]
    value: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Operation {
    Add,
    Remove,
    Replace,
    Move,
    Copy,
    Test,
}

impl PatchItem {
    /// Returns the JSON Pointers of all that the item reads or writes.
    pub(super) fn pointers(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.path.as_str()).chain(self.from.as_deref())
    }

    /// Returns `None` if the item does not apply to the document, which may then be partly changed.
    pub(super) fn apply(&self, document: &mut Value) -> Option<()> {
        let value = match self.op {
            Operation::Remove => return remove(document, &self.path).map(drop),
            Operation::Test => return (*document.pointer(&self.path)? == self.value).then_some(()),
            Operation::Replace => {
                if let Some(target) = document.pointer_mut(&self.path) {
                    *target = self.value.clone();
                    return Some(());
                }
                // A heartbeat replaces `/load` whether or not it was registered (TS 29.510 5.2.2.3.2).
                if self.path.matches('/').count() != 1 {
                    return None;
                }
                self.value.clone()
            }
            Operation::Add => self.value.clone(),
            Operation::Move => remove(document, self.from.as_deref()?)?,
            Operation::Copy => document.pointer(self.from.as_deref()?)?.clone(),
        };
        add(document, &self.path, value)
    }
}

/// RFC 6902 4.1
fn add(document: &mut Value, pointer: &str, value: Value) -> Option<()> {
    if pointer.is_empty() {
        *document = value;
        return Some(());
    }
    let (parent, token) = pointer.rsplit_once('/')?;
    match document.pointer_mut(parent)? {
        Value::Object(members) => drop(members.insert(unescape(token), value)),
        Value::Array(array) => {
            let index = if token == "-" { array.len() } else { token.parse().ok()? };
            if index > array.len() {
                return None;
            }
            array.insert(index, value);
        }
        _ => return None,
    }
    Some(())
}

/// RFC 6902 4.2
fn remove(document: &mut Value, pointer: &str) -> Option<Value> {
    let (parent, token) = pointer.rsplit_once('/')?;
    match document.pointer_mut(parent)? {
        Value::Object(members) => members.remove(&unescape(token)),
        Value::Array(array) => {
            let index: usize = token.parse().ok()?;
            (index < array.len()).then(|| array.remove(index))
        }
        _ => None,
    }
}

/// RFC 6901 4
fn unescape(token: &str) -> String {
    token.replace("~1", "/").replace("~0", "~")
}

/// Returns the pointer to a member of the document's root (RFC 6901 3).
pub(super) fn pointer_to(member: &str) -> String {
    format!("/{}", pointer_token(member))
}
