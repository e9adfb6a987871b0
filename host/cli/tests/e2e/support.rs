use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use arpeggio_engine::{BUILTIN, Config, Isolation, LoadError, Loader, Policy, Settings};
use serde_json::Value;

pub(crate) static PUPPET: LazyLock<Vec<u8>> = LazyLock::new(|| build("host/cli/tests/guests/puppet"));

pub(crate) const ISOLATIONS: [Isolation; 2] = [Isolation::Fresh, Isolation::Reuse];

pub(crate) fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// The workspace's target folder, in which policies outside it share its compiled dependencies.
pub(crate) fn target() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap()
}

pub(crate) fn wire(name: &str) -> String {
    format!("examples/wire/{name}.json")
}

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) status: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// The binary, run from the repository's root.
pub(crate) fn command(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_arpeggio"));
    command.args(args).current_dir(root()).env("CARGO_TARGET_DIR", target());
    command
}

pub(crate) fn arpeggio(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Run {
    run(&mut command(args))
}

pub(crate) fn run(command: &mut Command) -> Run {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run { status: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

impl Run {
    #[track_caller]
    pub(crate) fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, status, "\n{}\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.exits(0).stdout).unwrap()
    }

    /// Its error is one line that has each of these parts.
    #[track_caller]
    pub(crate) fn fails(self, status: i32, parts: &[&str]) {
        let stderr = self.exits(status).stderr;
        assert_eq!(stderr.lines().count(), 1, "{stderr}");
        has(&stderr, parts);
    }
}

#[track_caller]
pub(crate) fn has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}

pub(crate) fn build(folder: &str) -> Vec<u8> {
    std::fs::read(arpeggio(["build", folder]).exits(0).stdout.lines().last().unwrap()).unwrap()
}

/// A policy's component around another core module, which has the exports that wit-bindgen gives one.
pub(crate) fn with_module(module: &[u8]) -> Vec<u8> {
    // The module is the first section, and its size takes three bytes.
    let (head, rest) = BUILTIN.split_at(9);
    let size = rest[..3].iter().rev().fold(0, |size, byte| size << 7 | usize::from(byte & 0x7f));
    let new_size = [module.len() | 0x80, module.len() >> 7 | 0x80, module.len() >> 14].map(|it| it as u8);
    [head, &new_size, module, &rest[3 + size..]].concat()
}

pub(crate) fn config(isolation: Isolation) -> Config {
    let mut config = Config::default();
    config.isolation = isolation;
    config
}

pub(crate) fn load(config: Config, component: &[u8], settings: &str) -> Result<Policy, LoadError> {
    Loader::new(config).unwrap().load(component, &Settings::parse("settings.toml", settings).unwrap())
}

/// A folder that is removed when the test ends.
pub(crate) struct Scratch(tempfile::TempDir);

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = PathBuf::from(self.path(name));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, contents).unwrap();
        self.path(name)
    }
}
