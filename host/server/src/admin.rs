//! The admin socket's protocol: one line of JSON each way. It is private to the `arpeggio` binary.
#![expect(missing_docs, reason = "`docs/commands.md` describes the commands and their output")]

mod listener;

use std::{
    io::{self, BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::Path,
};

use arpeggio_engine::{Candidate, SignedFile, model::Switches};
use serde::{Deserialize, Serialize};

pub(crate) use self::listener::Listener;
use crate::differences::Difference;

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub command: Command,
    /// Then decide live sessions again.
    pub reapply: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Command {
    Status,
    Load(Upload),
    Shadow(Upload),
    Promote,
    Discard,
    Rollback,
    Switch { name: String, on: bool },
}

#[derive(Serialize, Deserialize)]
pub enum Upload {
    /// The files that the PCF's own configuration names.
    Configured,
    Candidate(Candidate),
    /// With the active settings if it is a version of the active policy, and else with its own.
    Successor(Candidate),
    /// For the active component. `None` is its defaults.
    Settings(Option<SignedFile>),
}

/// The state after a command, or why it was refused.
pub type Response = Result<Status, String>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub active: PolicyStatus,
    pub previous: Option<PolicyStatus>,
    pub shadow: Option<ShadowStatus>,
    /// Those that are on.
    pub switches: Switches,
    pub sessions: usize,
    pub emergency_sessions: usize,
    pub app_sessions: usize,
    pub problems: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reapplied: Option<Reapplied>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PolicyStatus {
    pub name: String,
    pub version: String,
    pub digest: String,
    pub settings_digest: String,
    pub source: String,
    pub settings: String,
    /// Those that it declares.
    pub switches: Switches,
    pub since: u64,
    /// What the guards correct in it.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ShadowStatus {
    #[serde(flatten)]
    pub policy: PolicyStatus,
    pub compared: u64,
    pub differing: u64,
    pub faults: u64,
    pub dropped: u64,
    pub differences: Vec<Difference>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Reapplied {
    pub sessions: usize,
    pub changed: usize,
}

/// Sends a request to the PCF at `socket`, and waits until it has been carried out.
pub fn ask(socket: &Path, request: &Request) -> io::Result<Response> {
    let mut stream = UnixStream::connect(socket)?;
    stream.write_all(&line(request)?)?;
    let mut answer = String::new();
    match BufReader::new(stream).read_line(&mut answer)? {
        0 => Err(io::Error::other("it hung up without an answer")),
        _ => Ok(serde_json::from_str(&answer)?),
    }
}

fn line(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    Ok(line)
}
