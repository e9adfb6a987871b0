//! Imports point one way: between crates, between the folders of a crate, and between its files.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use crate::support::root;

/// A module or an item, from its crate's root.
type Name = Vec<String>;

#[derive(Default)]
struct Module {
    uses: Vec<Name>,
    /// What it only passes on, which is no import.
    passes_on: Vec<Name>,
}

/// Lowest first. Each may use only those before it.
const FLOORS: [(&str, &str); 2] = [
    (
        "pcf",
        "allow_list decide session config rules delivery table message state body n7 n5 reapply tidy callbacks request records",
    ),
    (
        "server",
        "common config tls error telemetry deciding state outbound control sbi health_server relay_server server",
    ),
];

/// Reads one `use` tree or path, and returns what follows it.
fn read_tree<'a>(text: &'a str, mut prefix: Name, found: &mut Vec<Name>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        while !rest.trim_start().starts_with('}') {
            rest = read_tree(rest, prefix.clone(), found).trim_start_matches(|c| c != ',' && c != '}');
            rest = rest.trim_start_matches(',');
        }
        return rest.trim_start().trim_start_matches('}');
    }
    let (word, rest) = text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap());
    match word {
        "crate" => prefix.clear(),
        "super" => drop(prefix.pop()),
        "self" | "" => {}
        word => prefix.push(word.into()),
    }
    match rest.strip_prefix("::") {
        Some(rest) => read_tree(rest, prefix, found),
        None => {
            found.push(prefix);
            rest
        }
    }
}

fn read_module(file: &Path, name: Name, modules: &mut BTreeMap<Name, Module>) {
    let text = fs::read_to_string(file).unwrap();
    let code =
        text.split("#[cfg(test)]\nmod").next().unwrap().lines().filter(|line| !line.trim().starts_with("//"));
    let (code, mut module) = (Vec::from_iter(code).join("\n") + "\n", Module::default());
    let children = code.lines().filter_map(|line| line.strip_suffix(';')?.rsplit_once("mod ").map(|it| it.1));
    let children: Vec<&str> = children.collect();
    for start in ["crate", "super", "self"].iter().chain(&children) {
        for (at, _) in code.match_indices(&format!("{start}::")) {
            let (before, path) = code.split_at(at);
            let statement = before.rsplit([';', '\n']).next().unwrap();
            let is_in_tree =
                before.rsplit_once("use ").is_some_and(|(_, tree)| !tree.is_empty() && !tree.contains(';'));
            if !is_in_tree && !before.ends_with(|c: char| c.is_alphanumeric() || "_:$".contains(c)) {
                let is_passed_on = statement.starts_with("pub") && statement.ends_with("use ");
                read_tree(
                    path,
                    name.clone(),
                    if is_passed_on { &mut module.passes_on } else { &mut module.uses },
                );
            }
        }
    }
    let folder = if name.is_empty() { file.parent().unwrap().into() } else { file.with_extension("") };
    for child in children {
        read_module(
            &folder.join(child).with_extension("rs"),
            [name.clone(), vec![child.into()]].concat(),
            modules,
        );
    }
    modules.insert(name, module);
}

/// The module that defines it, unless another crate does.
fn home(name: &[String], modules: &BTreeMap<Name, Module>) -> Name {
    let depth = (0..=name.len()).rfind(|&depth| modules.contains_key(&name[..depth])).unwrap();
    let mut passed_on = modules[&name[..depth]].passes_on.iter();
    passed_on.find(|it| it.last() == name.get(depth)).map_or(name[..depth].into(), |it| home(it, modules))
}

/// Each module of the crate in this folder, with the others that it uses.
fn imports(folder: &Path) -> BTreeMap<Name, BTreeSet<Name>> {
    let mut modules = BTreeMap::new();
    let top =
        ["src/lib.rs", "src/main.rs"].map(|file| folder.join(file)).into_iter().find(|file| file.exists());
    read_module(&top.unwrap(), Name::new(), &mut modules);
    let used = |(name, module): (&Name, &Module)| {
        (
            name.clone(),
            module.uses.iter().map(|used| home(used, &modules)).filter(|used| used != name).collect(),
        )
    };
    modules.iter().map(used).collect()
}

/// What is left once nothing that leads nowhere, and nothing that nobody uses, is.
fn circles(mut graph: BTreeMap<Name, BTreeSet<Name>>) -> Vec<String> {
    loop {
        let before = graph.clone();
        graph.retain(|name, uses| {
            uses.iter().any(|used| before.contains_key(used))
                && before.values().any(|uses| uses.contains(name))
        });
        if graph == before {
            return graph.keys().map(|name| name.join("::")).collect();
        }
    }
}

#[test]
fn no_crate_has_an_import_circle() {
    let hosts = root().join("host").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut found = BTreeMap::new();
    for folder in hosts.chain(["model", "guest"].map(|name| root().join(name))) {
        found.insert(folder.file_name().unwrap().to_owned(), circles(imports(&folder)));
    }
    found.retain(|_, circles| !circles.is_empty());
    assert!(found.is_empty(), "{found:?}");
}

#[test]
fn a_folder_uses_only_those_below_it() {
    for (name, floors) in FLOORS {
        let floor =
            |module: &Name| module.first().map(|top| floors.split(' ').position(|it| it == top).unwrap());
        let imports = imports(&root().join("host").join(name));
        assert!(imports.values().flatten().count() > 50);
        for (module, used) in
            imports.iter().flat_map(|(module, uses)| uses.iter().map(move |used| (module, used)))
        {
            assert!(floor(used) <= floor(module), "in {name}, {module:?} uses {used:?}");
        }
    }
}

#[test]
fn the_store_knows_no_3gpp_and_the_procedures_no_store() {
    let manifest =
        |name: &str| fs::read_to_string(root().join("host").join(name).join("Cargo.toml")).unwrap();
    for (name, unknown) in
        [("store", &["-model", "-sbi", "-engine", "-pcf"][..]), ("pcf", &["-store", "tokio"])]
    {
        assert!(unknown.iter().all(|other| !manifest(name).contains(other)), "{name}");
    }
}
