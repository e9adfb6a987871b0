//! Checks bodies against 3GPP's OpenAPI files, which are not ours to ship. Without
//! `ARPEGGIO_OPENAPI_DIR` nothing is checked.

use std::{
    collections::{BTreeSet, HashMap},
    error::Error,
    path::PathBuf,
    sync::{LazyLock, Mutex},
};

use boon::{Compiler, Draft, SchemaIndex, Schemas, UrlLoader};
use serde_json::{Value, json};

const N7: &str = "TS29512_Npcf_SMPolicyControl";
const N5: &str = "TS29514_Npcf_PolicyAuthorization";
const TYPES: &[(&str, &str)] = &[
    (N7, "SmPolicyDecision"),
    (N7, "SmPolicyNotification"),
    (N7, "TerminationNotification"),
    (N5, "AppSessionContext"),
    (N5, "AppSessionContextRespData"),
    (N5, "EventsNotification"),
    (N5, "TerminationInfo"),
    ("TS29521_Nbsf_Management", "PcfBinding"),
    ("TS29571_CommonData", "ProblemDetails"),
    ("TS29571_CommonData", "PatchItem"),
    ("TS29510_Nnrf_NFManagement", "NFProfile"),
];

type Compiled = (Schemas, HashMap<&'static str, SchemaIndex>);

static SCHEMAS: LazyLock<Option<Mutex<Compiled>>> = LazyLock::new(|| {
    let mut compiler = Compiler::new();
    compiler.set_default_draft(Draft::V4);
    compiler.use_loader(Box::new(Folder(std::env::var_os("ARPEGGIO_OPENAPI_DIR")?.into())));
    let mut schemas = Schemas::new();
    let compile = |&(file, name)| {
        let url = format!("openapi:/{file}.yaml#/components/schemas/{name}");
        (name, compiler.compile(&url, &mut schemas).unwrap_or_else(|error| panic!("{error:#}")))
    };
    let indices = TYPES.iter().map(compile).collect();
    Some(Mutex::new((schemas, indices)))
});

struct Folder(PathBuf);

impl UrlLoader for Folder {
    fn load(&self, url: &str) -> Result<Value, Box<dyn Error>> {
        let yaml = std::fs::read_to_string(self.0.join(url.rsplit('/').next().unwrap()))?;
        let document: serde_yaml_ng::Value = serde_yaml_ng::from_str(&yaml)?;
        let mut schemas = serde_json::to_value(&document["components"]["schemas"])?;
        schemas.as_object_mut().unwrap().values_mut().for_each(tighten);
        Ok(json!({"components": {"schemas": schemas}}))
    }
}

/// Translates OpenAPI's `nullable`, and closes what 3GPP leaves open to readers: we are to write
/// only members and values that exist.
fn tighten(schema: &mut Value) {
    let Some(members) = schema.as_object_mut() else { return };
    if members.get("type") == Some(&json!("object"))
        && members.contains_key("properties")
        && !members.contains_key("allOf")
    {
        members.entry("additionalProperties").or_insert(false.into());
    }
    if members.get("nullable") == Some(&json!(true))
        && let Some(kind) = members.get_mut("type")
    {
        *kind = json!([kind.take(), "null"]);
    }
    if let Some(Value::Array(options)) = members.get_mut("anyOf")
        && options[0].get("enum").is_some()
    {
        options.truncate(1);
    }
    if let Some(Value::Object(properties)) = members.get_mut("properties") {
        properties.values_mut().for_each(tighten);
    }
}

/// Each data type of the services that we speak, by its name. It fails without the files.
pub fn definitions() -> Vec<(String, Value)> {
    let folder = Folder(std::env::var_os("ARPEGGIO_OPENAPI_DIR").unwrap().into());
    let files: BTreeSet<&str> = TYPES.iter().map(|&(file, _)| file).collect();
    let mut definitions = Vec::new();
    for file in files {
        let document = folder.load(&format!("{file}.yaml")).unwrap();
        definitions.extend(document["components"]["schemas"].as_object().unwrap().clone());
    }
    definitions
}

/// Why `body` is not of the type `name`, if it is not.
pub fn problem_with(name: &str, body: &Value) -> Option<String> {
    let (schemas, indices) = &*SCHEMAS.as_ref()?.lock().unwrap();
    schemas.validate(body, indices[name]).err().map(|error| format!("{body} is no {name}: {error:#}"))
}

/// Fails the test unless `body` is of the type `name`.
#[track_caller]
pub fn check(name: &str, body: &Value) {
    assert_eq!(problem_with(name, body), None);
}
