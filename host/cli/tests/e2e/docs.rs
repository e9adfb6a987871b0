//! The manual's commands work, and print what it says.

use std::{collections::BTreeSet, fs, net::TcpListener, path::Path, process::Command};

use crate::support::{Scratch, arpeggio, root, run, target};

const NEXT: &str = "--- next command ---";

/// The commands of a page's `console` blocks, each with the lines shown after it.
fn commands(page: &str) -> Vec<(String, Vec<&str>)> {
    let mut commands: Vec<(String, Vec<&str>)> = Vec::new();
    for block in page.split("```console\n").skip(1) {
        for line in block.split("```").next().unwrap().lines() {
            match (line.strip_prefix("$ "), commands.last_mut()) {
                (Some(command), _) => commands.push((command.into(), Vec::new())),
                (None, Some((command, _))) if command.ends_with(['\\', '|']) => {
                    *command += &format!("\n{line}")
                }
                (None, last) => last.unwrap().1.push(line),
            }
        }
    }
    commands
}

/// Runs a page in a copy of `examples/`, on free ports. `…` in a shown line stands for anything.
fn follow(page: &str) {
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let ports = listeners.map(|listener| format!(":{}", listener.local_addr().unwrap().port()));
    let localised = |path: &Path| {
        let text = fs::read_to_string(path).unwrap().replace("cargo run -q --", "arpeggio");
        [":7777", ":7790", ":9090"].iter().zip(&ports).fold(text, |text, (from, to)| text.replace(from, to))
    };
    let scratch = Scratch::new();
    let mut folders = vec![root().join("examples")];
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            match path.extension().and_then(|extension| extension.to_str()) {
                _ if path.is_dir() => folders.push(path),
                Some("csv" | "json" | "toml") => drop(
                    scratch.write(path.strip_prefix(root()).unwrap().to_str().unwrap(), localised(&path)),
                ),
                _ => {}
            }
        }
    }
    std::os::unix::fs::symlink(root().join("policies"), scratch.path("policies")).unwrap();

    let text = localised(&root().join(page));
    let commands = commands(&text);
    assert!(!commands.is_empty());
    let steps: String =
        commands.iter().map(|(command, _)| format!("{command}\necho; echo '{NEXT}'\n")).collect();
    let binary = Path::new(env!("CARGO_BIN_EXE_arpeggio"));
    let mut bash = Command::new("bash");
    bash.args(["-c", &format!("exec 2>&1; trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT\n{steps}")])
        .current_dir(scratch.path(""))
        .env("PATH", format!("{}:{}", binary.parent().unwrap().display(), std::env::var("PATH").unwrap()))
        .env("CARGO_TARGET_DIR", target());

    let output = run(&mut bash).stdout;
    assert_eq!(output.matches(NEXT).count(), commands.len(), "{output}");
    for ((command, shown), found) in commands.iter().zip(output.split(NEXT)) {
        let mut rest = found;
        for part in shown.iter().flat_map(|line| line.split('…')).map(str::trim) {
            let at = rest
                .find(part)
                .unwrap_or_else(|| panic!("{page}: `{command}` did not print `{part}`:\n{found}"));
            rest = rest.split_at(at + part.len()).1;
        }
        assert!(!shown.is_empty() || !found.contains("error"), "{page}: `{command}`:\n{found}");
    }
}

#[test]
fn the_readme() {
    follow("README.md");
}

#[test]
fn the_shipped_policies() {
    follow("docs/shipped-policies.md");
}

#[test]
fn a_first_call() {
    follow("docs/first-call.md");
}

#[test]
fn changing_a_policy() {
    follow("docs/changing-a-policy.md");
}

#[test]
fn rehearsing_a_policy() {
    follow("docs/simulation.md");
}

#[test]
fn the_example_configuration_is_valid_and_has_every_key_of_the_manual() {
    let text = fs::read_to_string(root().join("deploy/arpeggio.toml")).unwrap();
    let text = text.replace("\n# ", "\n## ").replace("\n#", "\n");
    let scratch = Scratch::new();
    scratch.write("settings.toml", "");
    arpeggio(["keygen", &scratch.path("operator")]).exits(0);
    arpeggio(["sign", &scratch.path("settings.toml"), "--key", &scratch.path("operator.key")]).exits(0);
    arpeggio(["inspect", "--config", &scratch.write("arpeggio.toml", &text)]).exits(0);

    let tables: toml::Table = text.parse().unwrap();
    let keys = tables
        .iter()
        .flat_map(|(name, table)| table.as_table().unwrap().keys().map(move |key| format!("{name}.{key}")));
    let page = fs::read_to_string(root().join("docs/configuration.md")).unwrap();
    let first_cells = page.lines().filter_map(|row| row.strip_prefix('|')?.split('|').next());
    let documented =
        first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(|key| key.replace(".*", ""));
    assert_eq!(BTreeSet::from_iter(keys), documented.collect());
}

#[test]
fn the_conformance_table_names_tests_that_exist() {
    let mut sources = String::new();
    let mut folders = vec![root().join("host")];
    while let Some(folder) = folders.pop() {
        for entry in folder.read_dir().unwrap().map(Result::unwrap) {
            if entry.file_type().unwrap().is_dir() {
                folders.push(entry.path());
            } else if entry.path().extension().is_some_and(|extension| extension == "rs") {
                sources.extend(fs::read_to_string(entry.path()).unwrap().split_whitespace());
            }
        }
    }
    let page = fs::read_to_string(root().join("docs/conformance.md")).unwrap();
    let last_cells = page.lines().filter_map(|row| row.strip_suffix('|')?.rsplit('|').next());
    let tests: Vec<&str> = last_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(tests.len() > 10);
    for test in tests {
        assert!(sources.contains(&format!("#[test]fn{test}(")), "{test}");
    }
}
