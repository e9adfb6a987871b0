//! What the readers of several bodies share.

use arpeggio_engine::{BodyError, Flaw, Lenient};
use arpeggio_sbi::Body;
use serde_json::Value;

/// Reads a body both as `T` and as a tree, from which wrong optional members are gone too.
pub(crate) fn read_tree<T: Body>(body: &[u8], ignored: &mut Vec<Flaw>) -> Result<(T, Value), BodyError> {
    let (Lenient { value, ignored: flaws, .. }, repaired) = T::read_repaired(body)?;
    ignored.extend(flaws);
    Ok((value, tree_of(body, repaired)?))
}

/// The tree of a body that has been read, given what [`Body::read_repaired`] returned for it.
pub(crate) fn tree_of(body: &[u8], repaired: Option<Value>) -> Result<Value, BodyError> {
    let tree = repaired.map_or_else(|| serde_json::from_str(&arpeggio_sbi::compact(body)), Ok);
    tree.map_err(|error| BodyError::InvalidFormat(format!("not valid JSON: {error}")))
}

/// A callback's address must be one that a request can be sent to.
pub(crate) fn check_uri(pointer: &str, uri: &str) -> Result<(), Flaw> {
    let is_absolute =
        |uri: http::Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some();
    if uri.parse().is_ok_and(is_absolute) {
        Ok(())
    } else {
        Err(Flaw::new(pointer, "is not an absolute http URI"))
    }
}
