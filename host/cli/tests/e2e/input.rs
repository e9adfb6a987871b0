//! Files as people save them, and files that are too large.

use std::{fs, process::Command};

use crate::support::{Scratch, arpeggio, root, run, wire};

const MINIMAL: &str = "policies/minimal";

/// Each kind of file with a sample, and a command that reads it in place of `FILE`.
fn kinds() -> [(String, Vec<String>); 4] {
    let session = wire("n7-open5gs-create-emergency");
    let kind = |sample: &str, command: &str| {
        let words = command.replace("SESSION", &session);
        (fs::read_to_string(root().join(sample)).unwrap(), words.split(' ').map(String::from).collect())
    };
    [
        kind("examples/arpeggio.toml", "decide --session SESSION --config FILE"),
        kind("policies/emergency/settings.toml", "decide --json --session SESSION --settings FILE"),
        kind("examples/scenarios/single-call.toml", "sim FILE"),
        kind(&session, "decide --session FILE"),
    ]
}

fn with_file(command: &[String], path: &str) -> Vec<String> {
    command.iter().map(|word| word.replace("FILE", path)).collect()
}

/// With a byte-order mark and CRLF, in UTF-16 too, and for TOML with a comment in Windows-1252.
fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let mut forms = vec![windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.into_bytes()];
    forms.extend((!text.starts_with('{')).then(|| [text.as_bytes(), b"# Z\xfcrich"].concat()));
    forms
}

#[test]
fn how_a_file_was_saved_makes_no_difference() {
    let scratch = Scratch::new();
    for (sample, command) in kinds() {
        let result =
            |bytes: &[u8]| arpeggio(with_file(&command, &scratch.write("file", bytes))).exits(0).stdout;
        let expected = result(sample.as_bytes());
        as_saved(&sample).iter().for_each(|form| assert_eq!(result(form), expected));
    }
    for form in as_saved(&fs::read_to_string(root().join(MINIMAL).join("cases/calls.toml")).unwrap()) {
        scratch.write("cases/calls.toml", form);
        let suites = arpeggio_policy::cases::load(scratch.path("").as_ref(), &Default::default()).unwrap();
        assert_eq!((suites[0].cases.len(), suites[0].cases[0].line), (3, 4));
    }
}

#[test]
fn a_file_without_end_is_refused_within_a_memory_cap() {
    let others = ["inspect FILE", "diff builtin builtin --log FILE"]
        .map(|line| line.split(' ').map(String::from).collect());
    for command in kinds().map(|(_, command)| command).into_iter().chain(others) {
        let mut capped = Command::new("prlimit");
        capped.args(["--as=1000000000", env!("CARGO_BIN_EXE_arpeggio")]).current_dir(root());
        run(capped.args(with_file(&command, "/dev/zero"))).fails(2, &["/dev/zero", "er than"]);
    }
}
