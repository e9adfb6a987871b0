//! The manual's commands work, and print what it says.

use std::{
    collections::BTreeSet,
    fs,
    net::TcpListener,
    path::{Path, PathBuf},
    process::Command,
    sync::Mutex,
};

use crate::support::{Scratch, arpeggio, has, root, run, target};

const NEXT: &str = "--- next command ---";

/// The commands of a page's `console` blocks, each with the lines shown after it.
fn commands(page: &str) -> Vec<(String, Vec<&str>)> {
    let is_unfinished = |command: &str| match command.lines().next() {
        Some(first) if first.contains("<<") => {
            command.lines().last() != first.rsplit("<<").next().map(|end| end.trim_matches('\''))
        }
        _ => command.ends_with(['\\', '|']) || command.matches('\'').count() % 2 == 1,
    };
    let mut commands: Vec<(String, Vec<&str>)> = Vec::new();
    for block in page.split("```console\n").skip(1) {
        for line in block.split("```").next().unwrap().lines() {
            match (line.strip_prefix("$ "), commands.last_mut()) {
                (Some(command), _) => commands.push((command.into(), Vec::new())),
                (None, Some((command, _))) if is_unfinished(command) => *command += &format!("\n{line}"),
                (None, last) => last.unwrap().1.push(line),
            }
        }
    }
    commands
}

fn pages() -> Vec<PathBuf> {
    let docs = root().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|it| it == "md"))
        .chain([root().join("README.md")])
        .collect()
}

fn sources() -> Vec<PathBuf> {
    let is_source =
        |path: &PathBuf| path.extension().is_some_and(|it| it == "rs") && !path.ends_with(file!());
    files("host").into_iter().filter(is_source).collect()
}

fn files(folder: &str) -> Vec<PathBuf> {
    let (mut folders, mut files) = (vec![root().join(folder)], Vec::new());
    while let Some(folder) = folders.pop() {
        for entry in folder.read_dir().unwrap().map(Result::unwrap) {
            if entry.file_type().unwrap().is_dir() { &mut folders } else { &mut files }.push(entry.path());
        }
    }
    files
}

/// Runs a page in a copy of `examples/`, on free ports. `…` in a shown line stands for anything.
fn follow(page: &Path) {
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let ports = listeners.map(|listener| format!(":{}", listener.local_addr().unwrap().port()));
    let localised = |path: &Path| {
        let text = fs::read_to_string(path).unwrap().replace("cargo run -q --", "arpeggio");
        [":7777", ":7790", ":9090"].iter().zip(&ports).fold(text, |text, (from, to)| text.replace(from, to))
    };
    let scratch = Scratch::new();
    for path in files("examples") {
        if path.extension().is_some_and(|it| it == "csv" || it == "json" || it == "toml") {
            scratch.write(path.strip_prefix(root()).unwrap().to_str().unwrap(), localised(&path));
        }
    }
    std::os::unix::fs::symlink(root().join("policies"), scratch.path("policies")).unwrap();

    let (text, page) = (localised(page), page.display());
    let commands = commands(&text);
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
fn every_page_prints_what_it_shows() {
    let pages = Mutex::new(pages());
    let next = || pages.lock().unwrap().pop();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| std::iter::from_fn(next).for_each(|page| follow(&page)));
        }
    });
}

/// These stand in a sentence, in a block that needs root or a core, or in an error's hint.
#[test]
fn every_other_command_has_only_flags_that_exist() {
    let texts = pages().into_iter().chain(sources()).map(|path| fs::read_to_string(path).unwrap());
    let texts = Vec::from_iter(texts);
    let starts = texts.iter().flat_map(|text| ["`arpeggio ", "\narpeggio "].map(|it| text.split(it).skip(1)));
    let mut commands = BTreeSet::new();
    for command in starts.flatten().filter_map(|rest| rest.split(['`', '\n', '|', '#']).next()) {
        let words = Vec::from_iter(command.split_whitespace());
        let name = words.iter().take(if words[0] == "policy" { 2 } else { 1 });
        let name =
            Vec::from_iter(name.copied().filter(|word| word.bytes().all(|it| it.is_ascii_lowercase())));
        let flags = words.iter().filter(|word| word.starts_with("--")).filter_map(|it| it.split('=').next());
        commands.insert((name, Vec::from_iter(flags)));
    }
    assert!(commands.len() > 15);
    for (name, flags) in commands {
        has(&arpeggio([&name[..], &["--help"]].concat()).exits(0).stdout, &flags);
    }
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| -> String {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|&it| it.is_alphanumeric() || "-_".contains(it)).collect()
    };
    let mut broken = Vec::new();
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_it =
                |text: String| text.lines().any(|line| line.starts_with('#') && anchor(line) == wanted);
            if !file.exists() || !wanted.is_empty() && !fs::read_to_string(file).is_ok_and(has_it) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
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
    let texts = Vec::from_iter(sources().into_iter().map(|path| fs::read_to_string(path).unwrap()));
    let sources: String = texts.iter().flat_map(|text| text.split_whitespace()).collect();
    let page = fs::read_to_string(root().join("docs/development.md")).unwrap();
    let page = page.split_once("## Conformance").unwrap().1;
    let last_cells = page.lines().filter_map(|row| row.strip_suffix('|')?.rsplit('|').next());
    let tests: Vec<&str> = last_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(tests.len() > 10);
    for test in tests {
        assert!(sources.contains(&format!("#[test]fn{test}(")), "{test}");
    }
}
