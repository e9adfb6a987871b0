//! `diff --log`: two policies on the requests of a decision log.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, bail, ensure};
use arpeggio_assure::{
    differences::Tally,
    record::{Record, RecordError},
};
use arpeggio_engine::{Policy, Report};
use serde_json::json;

use crate::output::Output;

/// Far more than a record of the largest request takes.
const MAX_LINE: u64 = 1 << 20;

/// Returns whether any decision would change.
pub(super) fn replay(
    path: &Path,
    [old, new]: [&Policy; 2],
    heading: &str,
    output: Output,
) -> anyhow::Result<bool> {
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
