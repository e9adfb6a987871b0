use std::{
    fmt,
    fs::File,
    io::{BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use arpeggio_assure::{
    differences::Tally,
    record::{Record, RecordError},
    sweep::{CAVEAT, Outcome, Sweep, Table},
};
use arpeggio_engine::{Loader, Policy, Report};
use clap::ValueHint;
use serde::Serialize;
use serde_json::json;

use crate::{
    config::Config,
    output::{Output, Status},
    source,
};

/// Far more than a record of the largest request takes.
const MAX_LINE: u64 = 1 << 20;

/// Show what would change from one policy to another, and exit with 1 if anything does
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A .wasm file, a policy's folder, or `builtin`
    #[arg(value_hint = ValueHint::AnyPath)]
    old: PathBuf,

    /// The same, or another
    #[arg(value_hint = ValueHint::AnyPath)]
    new: PathBuf,

    /// OLD's settings [default: a folder's settings.toml, else the configuration's]
    #[arg(long, value_name = "FILE")]
    old_settings: Option<PathBuf>,

    /// NEW's settings [default: likewise]
    #[arg(long, value_name = "FILE")]
    new_settings: Option<PathBuf>,

    /// Replay this decision log, in place of every class of request
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,

    /// Try up to thirty times as many mixes of rare values
    #[arg(long, conflicts_with = "log")]
    thorough: bool,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
struct Change {
    old: Outcome,
    new: Outcome,
}

pub(crate) fn run(args: &Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let loader = Loader::new(config.engine())?;
    let load = |policy: &Path, settings: Option<&Path>| {
        let candidate = source::read(Some(policy), settings, config)?;
        anyhow::Ok((source::load(&candidate, &loader)?, candidate.read_settings()?))
    };
    let (old, old_settings) = load(&args.old, args.old_settings.as_deref())?;
    let (new, new_settings) = load(&args.new, args.new_settings.as_deref())?;
    let heading = format!(
        "old: {}, with {}\nnew: {}, with {}\n",
        old.info(),
        old_settings.name(),
        new.info(),
        new_settings.name()
    );

    let has_changed = match &args.log {
        Some(log) => replay(log, [&old, &new], &heading, output)?,
        None => {
            let sweep =
                Sweep::new(&[(&old, old_settings), (&new, new_settings)], loader.config(), args.thorough)?;
            compare(&sweep, [&old, &new], &heading, output)?
        }
    };
    Ok(if has_changed { Status::Found } else { Status::Done })
}

fn compare(sweep: &Sweep, policies: [&Policy; 2], heading: &str, output: Output) -> anyhow::Result<bool> {
    if sweep.left_out > 0 {
        output.warn(format_args!("{} values in the settings were not tried", sweep.left_out));
    }
    let (mut tables, mut changed) = (Vec::new(), 0);
    for section in &sweep.sections {
        let changes = section.map(|request| {
            let [old, new] = policies.map(|policy| Outcome::of(request, &policy.decide(request)));
            (old != new).then(|| Box::new(Change { old, new }))
        });
        changed += changes.iter().flatten().count();
        tables.extend(Some(Table::new(section, changes.into_iter())).filter(|table| !table.rows.is_empty()));
    }
    let rows: String = tables.iter().map(|table| format!("{table}\n")).collect();
    let requests = sweep.requests();
    let count = if changed == 0 { "None".into() } else { changed.to_string() };
    output.print(
        &json!({"requests": requests, "changed": changed, "tables": tables}),
        format_args!("{heading}\n{rows}{count} of {requests} requests would change.\n{CAVEAT}"),
    )?;
    Ok(changed > 0)
}

fn replay(path: &Path, [old, new]: [&Policy; 2], heading: &str, output: Output) -> anyhow::Result<bool> {
    let name = path.display();
    let mut file = BufReader::new(File::open(path).with_context(|| format!("{name}: cannot be read"))?);
    let (mut tally, mut line) = (Tally::default(), Vec::new());
    let (mut masked, mut unlike, mut skipped, mut first_flaw) = (0u64, 0u64, 0u64, None);
    for number in 1u64.. {
        line.clear();
        if (&mut file)
            .take(MAX_LINE)
            .read_until(b'\n', &mut line)
            .with_context(|| format!("{name}: cannot be read"))?
            == 0
        {
            break;
        }
        ensure!(
            (line.len() as u64) < MAX_LINE,
            "{name}:{number}: is longer than any record; give a decision log"
        );
        let text = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line).trim_ascii();
        let record = match Record::parse(text) {
            Ok(record) => record,
            Err(_) if text.is_empty() => continue,
            Err(error @ RecordError::Version(_)) => bail!("{name}:{number}: {error}"),
            // A crash leaves half a line, which must not make the rest useless.
            Err(error) => {
                skipped += 1;
                first_flaw.get_or_insert(arpeggio_text::one_line(&format!("{name}:{number}: {error}"), 400));
                continue;
            }
        };
        let request = record.request();
        let before = old.decide(&request);
        let replayed = serde_json::to_value(Report::new(&request, &before))?;
        let is_as_recorded = ["status", "arp", "media", "ueIds"]
            .iter()
            .all(|member| replayed.get(member) == record.decision.get(member));
        (masked, unlike) = (masked + u64::from(record.masked), unlike + u64::from(!is_as_recorded));
        tally.add(&request, &before, &new.decide(&request));
    }
    ensure!(tally.compared > 0, "{}", first_flaw.unwrap_or(format!("{name}: has no records")));
    if let Some(flaw) = first_flaw {
        output.warn(format_args!("{flaw}; lines skipped: {skipped}"));
    }
    if unlike > 0 {
        let hint = if masked > 0 { ", or it looks at identities, which are masked" } else { "" };
        output.warn(format_args!(
            "OLD decides {unlike} records otherwise than was recorded: another policy made them{hint}"
        ));
    }

    if masked > 0 && old.info() != new.info() {
        output.warn(format_args!(
            "{masked} records are masked, which hides any change that depends on an identity; run `diff` without --log too"
        ));
    }

    let (Tally { compared, differing, faults, .. }, differences) = (&tally, tally.differences());
    let rows: String = differences.iter().map(|difference| format!("  {difference}\n")).collect();
    output.print(
        &json!({"requests": compared, "changed": differing, "faults": faults, "masked": masked,
                "notAsRecorded": unlike, "skipped": skipped, "differences": differences}),
        format_args!("{heading}\n{rows}{differing} of {compared} recorded decisions would change."),
    )?;
    Ok(*differing > 0)
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} → {}", self.old, self.new)
    }
}
