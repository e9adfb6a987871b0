//! Operations on JSON as such.

use serde_json::Value;

/// TS 29.501 6.2
pub(crate) const MAX_DEPTH: usize = 32;

pub(crate) fn without_mark(json: &[u8]) -> &[u8] {
    json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(json)
}

/// Each byte, and whether it is outside every string.
fn scan(json: &[u8]) -> impl Iterator<Item = (u8, bool)> {
    let (mut in_string, mut escaped) = (false, false);
    json.iter().map(move |&byte| {
        in_string ^= byte == b'"' && !escaped;
        escaped = in_string && byte == b'\\' && !escaped;
        (byte, !in_string)
    })
}

/// The name of each member, as it is written.
pub(crate) fn names(json: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = json;
    std::iter::from_fn(move || {
        loop {
            let text = rest.get(rest.iter().position(|&byte| byte == b'"')? + 1..)?;
            let mut escaped = false;
            let length = text.iter().position(|&byte| {
                let ends = byte == b'"' && !escaped;
                escaped = byte == b'\\' && !escaped;
                ends
            })?;
            rest = text.get(length + 1..)?;
            if rest.trim_ascii_start().starts_with(b":") {
                return text.get(..length);
            }
        }
    })
}

/// serde skips unknown members at any depth, and a later pass over them would not.
pub(crate) fn is_too_deep(json: &[u8]) -> bool {
    let openers = json.iter().filter(|&&byte| byte == b'{' || byte == b'[').count();
    let mut depth = 0usize;
    openers > MAX_DEPTH
        && scan(json).any(|step| {
            match step {
                (b'{' | b'[', true) => depth += 1,
                (b'}' | b']', true) => depth = depth.saturating_sub(1),
                _ => {}
            }
            depth > MAX_DEPTH
        })
}

/// Valid JSON without its white space, for keeping.
pub fn compact(json: &[u8]) -> Box<str> {
    let mut kept = Vec::with_capacity(json.len());
    let json = without_mark(json);
    // Network functions send none. Not `any`, which cannot be vectorised.
    if json.iter().fold(false, |found, &byte| found | (byte <= b' ')) {
        let significant = scan(json).filter(|&(byte, outside)| !(outside && byte.is_ascii_whitespace()));
        kept.extend(significant.map(|(byte, _)| byte));
    } else {
        kept.extend_from_slice(json);
    }
    // serde does not check the text of a member that it skips.
    String::from_utf8(kept).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into()).into()
}

/// A member's name as a token of a JSON Pointer (RFC 6901).
pub fn pointer_token(name: &str) -> String {
    name.replace('~', "~0").replace('/', "~1")
}

/// Applies a JSON Merge Patch (RFC 7396).
pub fn merge_patch(target: &mut Value, patch: Value) {
    let Value::Object(changes) = patch else { return *target = patch };
    let mut members = match target.take() {
        Value::Object(members) => members,
        _ => serde_json::Map::new(),
    };
    for (name, change) in changes {
        if change.is_null() {
            members.remove(&name);
        } else {
            merge_patch(members.entry(name).or_insert(Value::Null), change);
        }
    }
    *target = members.into();
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn strings_are_left_alone() {
        assert_eq!(&*compact(br#"{ "a \" b": [ "\\", " {" ] }"#), r#"{"a \" b":["\\"," {"]}"#);
        assert!(!is_too_deep(format!("[\"{}\"]", "[".repeat(99)).as_bytes()));
        assert!(!is_too_deep("[".repeat(32).as_bytes()) && is_too_deep("[".repeat(33).as_bytes()));
    }

    #[test]
    fn a_patch_merges_objects_replaces_arrays_and_removes_with_null() {
        let mut target = json!({"a": {"b": 1, "c": [1, 2]}, "d": 1, "e": "text"});
        merge_patch(&mut target, json!({"a": {"c": [3]}, "d": null, "e": {"f": null, "g": 1}}));
        assert_eq!(target, json!({"a": {"b": 1, "c": [3]}, "e": {"g": 1}}));
    }
}
