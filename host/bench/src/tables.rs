//! What a rule table costs, against code and as its lists grow.

use std::{fs, time::Instant};

use anyhow::Result;
use arpeggio_engine::{BUILTIN, Config, Engine, Isolation};
use arpeggio_rules::source::{FILE, Source};

use crate::{
    engine::{engine, slower},
    figure::{Figure, Target::AtMost},
    policies::tais,
};

/// No call of the mix matches one of these, so each is put to all the rules and then to the built-in policy.
const CONDITIONS: [&str; 5] = [
    "{ switch = 'flood', tai = { file = 'areas.csv' }, supi = 'imsi-00101777*' }",
    "{ switch = 'flood', tai = ['001-01-000#0', '001-01-000#1'], media = 'VIDEO' }",
    "{ dnn = 'corporate-#', res_prio = { from = 5, to = 8 } }",
    "{ roaming = 'outbound', serving_plmn = '262-#' }",
    "{ hours = '02:00-05:00 UTC', gpsi = '+1303#*' }",
];

pub(crate) fn figures() -> Result<Vec<Figure>> {
    let rules = |conditions: &mut dyn Iterator<Item = &str>| {
        let rule = |(index, when): (usize, &str)| {
            let when = when.replace('#', &(10 + index).to_string());
            format!("[[rule]]\nname = 'rule {index}'\nwhen = {when}\ngrant.level = 4\n")
        };
        conditions.enumerate().map(rule).collect::<String>()
    };
    let twenty = table(&rules(&mut CONDITIONS.into_iter().cycle().take(20)), 10)?;
    let of_lists = rules(&mut ["{ tai.file = 'areas.csv', supi.file = 'crews.csv' }"].into_iter());
    let (short, start) = (table(&of_lists, 10)?, Instant::now());
    let (long, load) = (table(&of_lists, 100_000)?, start.elapsed());
    let builtin = engine(Isolation::Fresh, BUILTIN, "")?;
    Ok(vec![
        slower("rules_20_vs_builtin", "time of 20 rules, to the built-in's", [&twenty, &builtin], 2.0)?,
        slower("list_100k_vs_10", "time with lists of 100,000, to time with 10", [&long, &short], 2.0)?,
        Figure {
            key: "list_100k_load_s",
            label: "seconds to read and load two lists of 100,000",
            value: load.as_secs_f64(),
            target: AtMost(2.0),
            detail: String::new(),
        },
    ])
}

/// With its switch on, and two lists of this length.
fn table(rules: &str, length: u32) -> Result<Engine> {
    let (folder, config) = (tempfile::tempdir()?, Config::default());
    let crews = (0..u64::from(length)).map(|index| format!("imsi-00101{:010}\n", index * 7919));
    fs::write(folder.path().join("crews.csv"), crews.collect::<String>())?;
    fs::write(folder.path().join("areas.csv"), Vec::from_iter(tais(length)).join("\n"))?;
    fs::write(folder.path().join(FILE), format!("switches = ['flood']\n{rules}"))?;
    let source = Source::read(folder.path(), &config.network, config.reserved_levels)?;
    let engine = engine(Isolation::Fresh, &source.component, "")?;
    engine.set_switch("flood", true)?;
    Ok(engine)
}
