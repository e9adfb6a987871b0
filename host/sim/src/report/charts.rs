//! Stacked bar charts, as SVG.

use std::fmt::{self, Write};

use crate::{
    Results, Scenario,
    scenario::Kind,
    stats::{Row, SLICES, STEP_S, Slice},
};

const LEFT: f64 = 44.0;
const WIDTH: f64 = 590.0;
const TOP: f64 = 16.0;

/// A CSS class, and a value for each bar.
type Series = (String, Vec<f64>);

struct Chart {
    title: String,
    series: Vec<Series>,
    height: f64,
    top_value: f64,
    /// The seconds that the bars span.
    span: f64,
    /// Dashed lines at these seconds.
    marks: Vec<(f64, &'static str)>,
}

pub(super) fn occupancy(page: &mut String, scenario: &Scenario, run: &Results) -> fmt::Result {
    let mut rows: Vec<&Row> = run.traffic.iter().filter(|row| row.kind != Kind::PsapCallback).collect();
    rows.sort_by_key(|row| row.kind);
    let series = rows
        .iter()
        .map(|row| (row.kind.to_string(), row.slices.iter().map(|slice| slice.occupancy).collect()))
        .collect();
    page.push_str("<figure>");
    over_time(
        scenario,
        "Cell occupancy, in voice flows".into(),
        series,
        130.0,
        scenario.cell.voice_flows.into(),
    )
    .draw(page, true)?;
    writeln!(page, "</figure>")
}

/// `all` share a scale, so that they can be compared by eye.
pub(super) fn outcomes(
    page: &mut String,
    scenario: &Scenario,
    run: &Results,
    all: &[Results],
) -> fmt::Result {
    let total = |slice: &Slice| slice.connected + slice.refused + slice.preempted;
    page.push_str("<figure><figcaption>Outcomes<span class=\"connected\">connected</span>");
    page.push_str("<span class=\"refused\">blocked, rejected or failed</span><span class=\"preempted\">pre-empted</span></figcaption>");
    for row in &run.traffic {
        let same_kind = all.iter().flat_map(|run| &run.traffic).filter(|other| other.kind == row.kind);
        let most = same_kind.flat_map(|other| &other.slices).map(total).max().unwrap_or(0).max(1);
        let series = |class: &str, count: fn(&Slice) -> u64| {
            (class.into(), row.slices.iter().map(|slice| count(slice) as f64).collect())
        };
        let series = vec![
            series("connected", |s| s.connected),
            series("refused", |s| s.refused),
            series("preempted", |s| s.preempted),
        ];
        over_time(scenario, row.kind.to_string(), series, 44.0, most as f64).draw(page, false)?;
    }
    writeln!(page, "</figure>")
}

pub(super) fn registration(page: &mut String, scenario: &Scenario, run: &Results) -> fmt::Result {
    let Some(last) = run.registration.iter().rposition(|&count| count > 0) else { return Ok(()) };
    let timer = f64::from(scenario.emerg_reg().seconds().unwrap_or(0));
    let span = (timer + 2.0).max((last + 1) as f64 * STEP_S).min(60.0);
    let counts: Vec<f64> =
        run.registration.iter().take((span / STEP_S) as usize).map(|&count| count as f64).collect();
    let chart = Chart {
        title: "Emergency calls by set-up time, from dialling to the end of registration".into(),
        top_value: counts.iter().copied().fold(1.0, f64::max),
        series: vec![("emergency".into(), counts)],
        height: 70.0,
        span,
        marks: vec![(timer, "emerg-reg")],
    };
    page.push_str("<figure>");
    chart.draw(page, true)?;
    writeln!(page, "</figure>")
}

fn over_time(scenario: &Scenario, title: String, series: Vec<Series>, height: f64, top_value: f64) -> Chart {
    let marks = scenario.changes.iter().map(|change| (change.at_s, "change")).collect();
    debug_assert!(series.iter().all(|(_, values)| values.len() == SLICES));
    Chart { title, series, height, top_value, span: scenario.duration_s, marks }
}

impl Chart {
    /// A chart without a caption of its own has its title inside.
    fn draw(&self, page: &mut String, has_caption: bool) -> fmt::Result {
        let Self { title, series, height, top_value, span, marks } = self;
        if has_caption {
            let legend = series
                .iter()
                .filter(|_| series.len() > 1)
                .map(|(class, _)| format!("<span class=\"{class}\">{class}</span>"));
            write!(page, "<figcaption>{title}{}</figcaption>", legend.collect::<String>())?;
        }
        let (bottom, right) = (TOP + height, LEFT + WIDTH);
        write!(page, "<svg viewBox=\"0 0 660 {}\" role=\"img\" aria-label=\"{title}\">", bottom + 18.0)?;
        if !has_caption {
            write!(page, "<text x=\"{LEFT}\" y=\"11\">{title}</text>")?;
        }
        for (y, value) in [(TOP, *top_value), (bottom, 0.0)] {
            write!(page, "<line x1=\"{LEFT}\" x2=\"{right}\" y1=\"{y}\" y2=\"{y}\"/>")?;
            write!(page, "<text x=\"{}\" y=\"{}\" text-anchor=\"end\">{value}</text>", LEFT - 5.0, y + 4.0)?;
        }

        let mut tops = vec![bottom; series.first().map_or(0, |(_, values)| values.len())];
        let width = WIDTH / tops.len() as f64;
        for (class, values) in series {
            write!(page, "<g class=\"{class}\">")?;
            for (index, (value, top)) in
                values.iter().zip(&mut tops).enumerate().filter(|(_, (value, _))| **value > 0.0)
            {
                // One lost call among thousands must still show.
                let (x, tall) = (LEFT + index as f64 * width, (height * value / top_value).max(0.8));
                *top -= tall;
                write!(
                    page,
                    "<rect x=\"{x:.1}\" y=\"{top:.1}\" width=\"{:.1}\" height=\"{tall:.1}\"/>",
                    width * 0.9
                )?;
            }
            page.push_str("</g>");
        }

        let x = |seconds: f64| LEFT + WIDTH * seconds / span;
        for seconds in (0..=4).map(|quarter| span * f64::from(quarter) / 4.0) {
            let label = (seconds * 100.0).round() / 100.0;
            write!(
                page,
                "<text x=\"{:.1}\" y=\"{}\" text-anchor=\"middle\">{label} s</text>",
                x(seconds),
                bottom + 14.0
            )?;
        }
        for &(seconds, label) in marks {
            write!(
                page,
                "<line class=\"mark\" x1=\"{0:.1}\" x2=\"{0:.1}\" y1=\"{1}\" y2=\"{bottom}\"/>",
                x(seconds),
                TOP - 10.0
            )?;
            if has_caption {
                write!(page, "<text x=\"{:.1}\" y=\"11\">{label}</text>", x(seconds) + 4.0)?;
            }
        }
        writeln!(page, "</svg>")
    }
}
