//! Each member name and enumeration value in the source is spelt as 3GPP's OpenAPI files have it.
//!
//! A schema check sees only what a test happens to send. This one reads the source, so it also
//! covers what is only ever matched.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use arpeggio_testkit::{bodies::root, schema};
use proc_macro2::{Delimiter, TokenStream, TokenTree};
use serde_json::Value;

/// The code that reads and writes 3GPP's messages.
const SOURCES: &[&str] =
    &["host/sbi/src", "host/pcf/src", "host/server/src/outbound", "host/server/src/sbi", "model/src"];
/// Where each `struct` is a data type of 3GPP's, or a part of one.
const DATA_TYPES: &[&str] = &["common.rs", "n5.rs", "n7.rs", "n7_decision.rs"];

/// Application errors, which the specifications list only in their text: TS 29.500 5.2.7.2,
/// TS 29.512 5.7.3 and TS 29.514 5.7.3.
const CAUSES: &str = "APPLICATION_SESSION_CONTEXT_NOT_FOUND CONTEXT_NOT_FOUND ERROR_INITIAL_PARAMETERS \
    ERROR_TRAFFIC_MAPPING_INFO_REJECTED FILTER_RESTRICTIONS INSUFFICIENT_RESOURCES INVALID_MSG_FORMAT \
    INVALID_SERVICE_INFORMATION LATE_OVERLAPPING_REQUEST MANDATORY_IE_INCORRECT MANDATORY_IE_MISSING \
    NF_CONGESTION OPTIONAL_IE_INCORRECT PDU_SESSION_NOT_AVAILABLE PENDING_TRANSACTION \
    POLICY_ASSOCIATION_NOT_FOUND POLICY_CONTEXT_DENIED REQUESTED_SERVICE_NOT_AUTHORIZED \
    REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED RESOURCE_CONTEXT_NOT_FOUND RESOURCE_NOT_FOUND \
    RESOURCE_URI_STRUCTURE_NOT_FOUND SUBSCRIPTION_NOT_FOUND TARGET_NF_NOT_REACHABLE UE_STATUS_SUSPEND \
    UNAUTHORIZED_NON_EMERGENCY_SESSION";
/// Parts of values, by which several are matched at once.
const PARTS: &[&str] = &["ENABLE_MPS", "DISABLE_MPS", "MODIFY_", "PRIO_", "_DTS"];
/// Words that look like a member or a value, and rightly are in no data type.
const EXCEPTIONS: &[&str] = &[
    "JSON",
    // A segment of a path.
    "pcfBindings",
    // What a policy is told for each of the four values that begin so.
    "MODIFY_PCC_RULE",
    // A `RatType` that is newer than some editions of the files.
    "NR_EREDCAP",
];

/// What the OpenAPI files define.
#[derive(Default)]
struct Vocabulary {
    /// The members of each data type, or the values of each enumeration.
    types: BTreeMap<String, BTreeSet<String>>,
    members: BTreeSet<String>,
    values: BTreeSet<String>,
}

impl Vocabulary {
    fn load() -> Self {
        let mut vocabulary = Self::default();
        for (name, definition) in schema::definitions() {
            vocabulary.collect(&name, &definition);
        }
        vocabulary
    }

    fn collect(&mut self, name: &str, definition: &Value) {
        let own = self.types.entry(name.into()).or_default();
        for member in definition["properties"].as_object().into_iter().flat_map(|all| all.keys()) {
            own.insert(member.clone());
            self.members.insert(member.clone());
        }
        for value in definition["enum"].as_array().into_iter().flatten().filter_map(Value::as_str) {
            // Two values of `RuleOperation` have a stray space, which we take out when we read one.
            own.insert(value.replace(' ', ""));
            self.values.insert(value.replace(' ', ""));
        }
        for part in ["anyOf", "allOf", "oneOf"].iter().filter_map(|it| definition[it].as_array()).flatten() {
            self.collect(name, part);
        }
    }

    fn has_value(&self, word: &str) -> bool {
        let is_part = PARTS.contains(&word) && self.values.iter().any(|value| value.contains(word));
        self.values.contains(word) || is_part || CAUSES.split(' ').any(|cause| cause == word)
    }

    /// The words in one file's strings that look like a member or a value, and are none.
    fn misspelt_in_strings(&self, tokens: TokenStream, found: &mut Vec<String>) {
        let tokens = Vec::from_iter(tokens);
        for (index, token) in tokens.iter().enumerate() {
            let before = index.checked_sub(1).map(|index| tokens[index].to_string()).unwrap_or_default();
            let after = tokens.get(index + 1).map(TokenTree::to_string).unwrap_or_default();
            // A doc comment is an attribute too.
            let is_attribute = tokens[index.saturating_sub(2)..index].iter().any(|it| it.to_string() == "#");
            match token {
                TokenTree::Group(group) if is_attribute && group.delimiter() == Delimiter::Bracket => {}
                TokenTree::Group(group) => {
                    let is_lookup = before == "get" && group.delimiter() == Delimiter::Parenthesis;
                    match text_of(&group.stream().to_string()) {
                        Some(text) if is_lookup => self.check(text, true, found),
                        _ => self.misspelt_in_strings(group.stream(), found),
                    }
                }
                TokenTree::Literal(literal) => {
                    if let Some(text) = text_of(&literal.to_string()) {
                        self.check(text, after == ":", found);
                    }
                }
                _ => {}
            }
        }
    }

    /// A string that `is_key` names a member even if it has no capital to show that.
    fn check(&self, text: &str, is_key: bool, found: &mut Vec<String>) {
        let is_capital = |letter: char| letter.is_ascii_uppercase();
        let is_word = text.chars().all(|it| it.is_ascii_alphanumeric() || "_-".contains(it));
        let capitals = text.chars().filter(|&it| is_capital(it)).count();
        if is_word && capitals > 1 && capitals * 2 > text.chars().filter(char::is_ascii_alphabetic).count() {
            if !self.has_value(text) {
                found.push(text.into());
            }
            return;
        }
        for word in text.split(|it: char| !it.is_ascii_alphanumeric() && !"\\{".contains(it)) {
            let is_camel_case =
                word.starts_with(|it: char| it.is_ascii_lowercase()) && word.contains(is_capital);
            let is_header = word != text && is_key;
            if (is_camel_case || is_key) && !is_header && !self.members.contains(word) {
                found.push(word.into());
            }
        }
    }

    /// The fields of one file's structs that are no members of the data type of that name.
    fn misspelt_in_structs(&self, source: &str, found: &mut Vec<String>) {
        let mut members: Option<&BTreeSet<String>> = None;
        let mut is_converted = false;
        let mut is_renamed = false;
        for line in source.lines().map(str::trim).filter(|line| !line.starts_with("//")) {
            let words = Vec::from_iter(line.split([' ', '<']).skip_while(|word| word.starts_with("pub")));
            if let (["struct", name, ..], true) = (&words[..], line.ends_with('{')) {
                let own = self.types.get(*name).unwrap_or(&self.members);
                members = if std::mem::take(&mut is_converted) { None } else { Some(own) };
            } else if line.starts_with("#[serde(from") {
                // It is made of another struct, which has the members.
                is_converted = true;
            } else if line.contains("struct ") {
                is_converted = false;
            } else if line == "}" {
                members = None;
            } else if line.starts_with("#[serde(") {
                let renames = line.split(['(', ',']).filter_map(|part| {
                    let (attribute, name) = part.trim().split_once(" = ")?;
                    ["rename", "alias"].contains(&attribute).then(|| name.split('"').nth(1))?
                });
                found.extend(renames.filter(|name| !self.members.contains(*name)).map(String::from));
                is_renamed |= line.contains("rename =") || line.contains("flatten");
            } else if let (Some(members), Some(field)) = (members, words[0].strip_suffix(':'))
                && !std::mem::take(&mut is_renamed)
                && !members.contains(&camel_case(field))
            {
                found.push(field.into());
            }
        }
    }

    /// A list whose comment begins "The values of `Name`" must be of that enumeration. Where 3GPP's
    /// text has one spelling and its file another, both are listed, and the file's comes first.
    fn misspelt_in_lists(&self, source: &str, found: &mut Vec<String>) {
        for rest in source.split("/// The values of `").skip(1) {
            let (name, rest) = rest.split_once('`').unwrap();
            let list = Vec::from_iter(rest.split_once("];").unwrap().0.split('"').skip(1).step_by(2));
            for (index, value) in list.iter().enumerate() {
                let completes_last = index > 0 && value.starts_with(list[index - 1]);
                if !self.types[name].contains(*value) && !completes_last {
                    found.push(format!("{name}::{value}"));
                }
            }
        }
    }

    fn misspelt(&self, file_name: &str, source: &str) -> Vec<String> {
        let source = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let mut found = Vec::new();
        self.misspelt_in_strings(source.parse().unwrap(), &mut found);
        self.misspelt_in_lists(source, &mut found);
        if DATA_TYPES.contains(&file_name) {
            self.misspelt_in_structs(source, &mut found);
        }
        found.retain(|word| !EXCEPTIONS.contains(&word.as_str()));
        found
    }
}

/// The text of a plain string literal.
fn text_of(literal: &str) -> Option<&str> {
    literal.strip_prefix('"')?.strip_suffix('"').filter(|text| !text.contains('"'))
}

fn camel_case(field: &str) -> String {
    let mut words = field.split('_');
    let mut name = words.next().unwrap().to_owned();
    for word in words {
        let (initial, rest) = word.split_at(1);
        name += &(initial.to_uppercase() + rest);
    }
    name
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

#[test]
#[ignore = "needs ARPEGGIO_OPENAPI_DIR"]
fn every_name_in_the_source_is_spelt_as_in_the_schemas() {
    let vocabulary = Vocabulary::load();
    let mut misspelt = BTreeMap::new();
    for path in SOURCES.iter().flat_map(|folder| files_in(&root().join(folder))) {
        let file_name = path.file_name().unwrap().to_str().unwrap();
        if file_name != "tests.rs" {
            misspelt
                .insert(path.clone(), vocabulary.misspelt(file_name, &fs::read_to_string(&path).unwrap()));
        }
    }
    misspelt.retain(|_, words| !words.is_empty());
    assert!(misspelt.is_empty(), "{misspelt:#?}");
}

#[test]
#[ignore = "needs ARPEGGIO_OPENAPI_DIR"]
fn a_name_that_is_not_in_the_schemas_is_found_in_each_kind_of_place() {
    let source = r#"
        /// The values of `FailureCode`, as its text has them.
        const CODES: &[&str] = &["RES_ALLO_FAIL", "AN_GW_FAILED"];
        pub struct RuleReport {
            pub pcc_rule_ids: Vec<String>,
            pub med_type: String,
            #[serde(rename = "5QI")]
            pub five_qi: u8,
        }
        fn check() {
            has("SCELL_CHG") || body.get("supy").is_some() || pointer("/ascReqData/notifURI");
            json!({"dnn": 1, "mmc": 1});
        }"#;
    let expected = ["SCELL_CHG", "supy", "notifURI", "mmc", "FailureCode::AN_GW_FAILED", "med_type", "5QI"];
    assert_eq!(Vocabulary::load().misspelt("n7.rs", source), expected);
}
