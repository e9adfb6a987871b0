//! One self-contained HTML page: no script, and nothing to fetch.

mod charts;
mod ladder;
mod text;

use std::fmt::{self, Write};

use self::text::escaped;
use crate::{Results, Scenario, stats::Row};

/// The page for these runs of one scenario, side by side. The ladder diagram is of the first.
pub fn page(title: &str, scenario: &Scenario, runs: &[Results]) -> Result<String, fmt::Error> {
    let (title, style) = (escaped(title), include_str!("report/style.css"));
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title} · Arpeggio</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n\
         <p>{} s in a cell of {} voice flows, seed {}. Each policy meets the same calls.</p>\n<main>\n",
        scenario.duration_s, scenario.cell.voice_flows, scenario.seed,
    );
    // The other policy is never swapped, so its charts mark no change.
    let unchanged = Scenario { changes: Vec::new(), ..scenario.clone() };
    for (run, scenario) in runs.iter().zip([scenario, &unchanged]) {
        writeln!(page, "<section>\n<h2>{}</h2>", escaped(&run.policy))?;
        table(&mut page, run)?;
        charts::occupancy(&mut page, scenario, run)?;
        charts::outcomes(&mut page, scenario, run, runs)?;
        charts::registration(&mut page, scenario, run)?;
        page += "</section>\n";
    }
    page += "</main>\n";
    runs.first().map_or(Ok(()), |run| ladder::draw(&mut page, &run.ladder))?;
    Ok(page + "</html>\n")
}

fn table(page: &mut String, run: &Results) -> fmt::Result {
    let cells = |tag: &str, cells: [String; 8]| cells.map(|cell| format!("<{tag}>{cell}</{tag}>")).concat();
    writeln!(
        page,
        "<div class=\"summary\"><table>\n<tr>{}</tr>",
        cells("th", Row::COLUMNS.map(String::from))
    )?;
    for row in &run.traffic {
        writeln!(page, "<tr class=\"{}\">{}</tr>", row.kind, cells("td", row.cells()))?;
    }
    let note = |note: &String| {
        format!(
            "<li{}>{}</li>",
            if note.starts_with("NOT MET") { " class=\"unmet\"" } else { "" },
            escaped(note)
        )
    };
    writeln!(page, "</table>\n<ul>{}</ul></div>", run.notes().iter().map(note).collect::<String>())
}
