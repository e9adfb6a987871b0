//! The admin socket's protocol: one line of JSON each way. It is private to the `arpeggio` binary.
#![expect(missing_docs, reason = "`docs/commands.md` describes the commands and their output")]

use std::{
    io::{self, BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::Path,
    time::Duration,
};

use arpeggio_assure::differences::Difference;
use arpeggio_engine::{Candidate, SignedFile, model::Switches};
use serde::{Deserialize, Serialize};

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
    /// About the command itself.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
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
    let seconds = if matches!(request.command, Command::Status) { 10 } else { 300 };
    let limit = (!request.reapply).then(|| Duration::from_secs(seconds));
    let mut stream = UnixStream::connect(socket)?;
    stream.set_write_timeout(limit)?;
    stream.set_read_timeout(limit)?;
    let mut answer = String::new();
    match stream.write_all(&line(request)?).and_then(|()| BufReader::new(stream).read_line(&mut answer)) {
        Ok(0) => Err(io::Error::other("it hung up without an answer")),
        Ok(_) => Ok(serde_json::from_str(&answer)?),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(io::Error::new(
            io::ErrorKind::TimedOut,
            format!("it has not answered in {seconds} s, and may hang"),
        )),
        Err(error) => Err(error),
    }
}

pub(super) fn line(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    Ok(line)
}
