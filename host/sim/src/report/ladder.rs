//! The ladder diagram of one call, as SVG.

use std::fmt::{self, Write};

use super::text::escaped;
use crate::{in_seconds, stats::Rung};

const PARTIES: [&str; 6] = ["UE", "AMF", "SMF", "PCF", "P-CSCF", "PSAP"];
/// Wide where the labels are.
const COLUMNS: [usize; 6] = [110, 290, 530, 800, 1010, 1130];
const ROW: usize = 24;

pub(super) fn draw(page: &mut String, rungs: &[Rung]) -> fmt::Result {
    let Some(first) = rungs.first() else { return Ok(()) };
    let height = ROW * (rungs.len() + 2);
    write!(page, "<figure class=\"ladder\"><figcaption>The first emergency call</figcaption>")?;
    write!(
        page,
        "<svg viewBox=\"0 0 1300 {height}\" role=\"img\" aria-label=\"Ladder diagram of the first emergency call\">"
    )?;
    page.push_str("<marker id=\"head\" markerWidth=\"8\" markerHeight=\"8\" refX=\"8\" refY=\"4\" orient=\"auto\"><path d=\"M0 1L8 4L0 7z\"/></marker>");
    for (name, x) in PARTIES.iter().zip(COLUMNS) {
        write!(page, "<text class=\"party\" x=\"{x}\" y=\"18\" text-anchor=\"middle\">{name}</text>")?;
        write!(page, "<line x1=\"{x}\" x2=\"{x}\" y1=\"26\" y2=\"{height}\"/>")?;
    }
    for (row, Rung { time, from, to, text, clause }) in (2..).zip(rungs) {
        let (y, [from, to]) =
            (ROW * row, [from, to].map(|&party| COLUMNS.get(party as usize).copied().unwrap_or(0)));
        write!(
            page,
            "<text x=\"80\" y=\"{y}\" text-anchor=\"end\">{:.3} s</text>",
            in_seconds(time - first.time)
        )?;
        let (class, x, anchor) = if from == to {
            (" note", from + 8, "start")
        } else {
            write!(page, "<line class=\"arrow\" x1=\"{from}\" x2=\"{to}\" y1=\"{0}\" y2=\"{0}\"/>", y + 5)?;
            (if text.contains("ARP") { " arp" } else { "" }, from.midpoint(to), "middle")
        };
        write!(
            page,
            "<text class=\"said{class}\" x=\"{x}\" y=\"{y}\" text-anchor=\"{anchor}\">{}</text>",
            escaped(text)
        )?;
        writeln!(
            page,
            "<text x=\"1165\" y=\"{y}\">{}{clause}</text>",
            if clause.is_empty() { "" } else { "TS " }
        )?;
    }
    writeln!(page, "</svg></figure>")
}
