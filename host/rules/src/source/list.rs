//! Takes the values of one fact from a spreadsheet's CSV file. It never guesses at one.

use std::path::Path;

use arpeggio_text::{Text, TextError, one_line, read_at_most, unknown};

use super::{
    sheet::{Row, Sheet},
    value::Values,
};
use crate::Fact;

const MAX_ROWS: usize = 250_000;
const MAX_BYTES: usize = 64 << 20;
/// How far down the header is looked for.
const TOP: usize = 50;

/// Where the values stand.
#[derive(Clone)]
struct Layout {
    separator: u8,
    /// The number of the last row that has none.
    header: usize,
    /// One, or the parts of a place: MCC, MNC, and then its code.
    columns: Vec<usize>,
    titles: Vec<String>,
}

pub(super) fn read(path: &Path, column: Option<&str>, values: &mut Values) -> Result<(), TextError> {
    let file = Text::new(path.display().to_string(), "");
    let bytes =
        read_at_most(path, MAX_BYTES).map_err(|error| file.error(format_args!("cannot be read: {error}")))?;
    if bytes.len() > MAX_BYTES {
        return Err(
            file.error(format_args!("is larger than the limit of {} MiB for a list", MAX_BYTES >> 20))
        );
    }
    let sheet = Sheet::decode(&bytes).map_err(|why| file.error(why))?;
    if sheet.lines() > MAX_ROWS + TOP {
        return Err(file.error("has more than the limit of 250,000 rows for a list; use prefixes or ranges"));
    }
    let layout = Layout::find(&sheet, column, values).map_err(|why| file.error(why))?;
    for row in sheet.rows(layout.separator) {
        let taken = match layout.value(&row) {
            _ if row.is_open => Err("a quote is never closed".into()),
            _ if row.number <= layout.header => Ok(()),
            Ok(Some(value))
                if sheet.is_legacy && !value.chars().all(|c| c.is_ascii() || c.is_whitespace()) =>
            {
                Err("the value is in an unknown code page; save the file as CSV in UTF-8".into())
            }
            Ok(Some(value)) => values.add(&value).map_err(|why| spoilt(&value).unwrap_or(why)),
            other => other.map(drop),
        };
        taken.map_err(|why| file.error_on(row.number, format_args!("row {}: {why}", row.number)))?;
    }
    Ok(())
}

impl Layout {
    fn find(sheet: &Sheet, column: Option<&str>, values: &Values) -> Result<Self, String> {
        let tops: Vec<(u8, Vec<Row>)> =
            sheet.separators().into_iter().map(|it| (it, sheet.rows(it).take(TOP).collect())).collect();
        let rows = || tops.iter().flat_map(|(separator, rows)| rows.iter().map(|row| (*separator, row)));
        let named = title(column.unwrap_or(values.fact.name()));
        let named = [named.as_str()];
        let mut wanted: Vec<Vec<&[&str]>> = if column.is_some() { Vec::new() } else { titles(values.fact) };
        wanted.push(vec![&named]);

        for parts in &wanted {
            // A title above the header may have the same word, but it has fewer cells.
            let headers = rows().filter_map(|(separator, row)| {
                Self::under(row, separator, parts).transpose().map(|it| (row, it))
            });
            let best = headers
                .min_by_key(|(row, _)| std::cmp::Reverse(row.cells().filter(|it| !it.is_empty()).count()));
            if let Some((_, layout)) = best {
                return layout;
            }
        }
        let advice = || {
            let widest = rows()
                .min_by_key(|(_, row)| std::cmp::Reverse(row.cells().filter(|it| !it.is_empty()).count()));
            let cells: Vec<String> =
                widest.iter().flat_map(|(_, row)| row.cells()).map(|it| one_line(&it, 40)).collect();
            match column {
                _ if cells.is_empty() => "is empty; a list without values needs its header".into(),
                Some(column) => unknown("column", column, &Vec::from_iter(cells.iter().map(String::as_str))),
                None => format!(
                    "has no column that is sure to hold `{0}`; put `{0}` above it, or name it: {{ file = \"…\", column = \"…\" }}",
                    values.fact.name()
                ),
            }
        };
        // Without a header, only values that nothing else looks like show where they are.
        let is_telling = matches!(
            values.fact,
            Fact::Supi | Fact::Gpsi | Fact::Pei | Fact::Tai | Fact::Cell | Fact::ServingPlmn
        );
        let mut places = rows().filter(|_| is_telling && column.is_none()).flat_map(|(separator, row)| {
            let fitting = row.cells().enumerate().filter(|(_, cell)| cell != "*" && values.fits(cell));
            fitting.map(move |(column, _)| (separator, column, row.number))
        });
        let (separator, column, first) = places.next().ok_or_else(advice)?;
        if places.any(|(_, other, _)| other != column) {
            return Err(advice());
        }
        // Of the rows above, one that is mostly digits there is a spoilt value and no title.
        let is_value = |row: &Row| {
            let cell = row.cell(column);
            2 * cell.bytes().filter(u8::is_ascii_digit).count() > cell.len()
                || cell.starts_with(|c: char| c.is_ascii_digit())
        };
        let first = rows()
            .find(|(its, row)| *its == separator && is_value(row))
            .map_or(first, |(_, row)| row.number.min(first));
        Ok(Self { separator, header: first - 1, columns: vec![column], titles: Vec::new() })
    }

    /// If `row` is a header that has each of the parts under one of its titles.
    fn under(row: &Row, separator: u8, parts: &[&[&str]]) -> Result<Option<Self>, String> {
        let mut layout = Self { separator, header: row.number, columns: Vec::new(), titles: Vec::new() };
        for names in parts {
            let titles = row.cells().map(|cell| title(&cell)).enumerate();
            let mut fitting = titles.filter(|(_, title)| {
                names.iter().any(|name| {
                    title.strip_prefix(name).is_some_and(|rest| {
                        matches!(rest, "" | "s" | "hex" | "hexadecimal" | "dec" | "decimal")
                    })
                })
            });
            let Some((column, title)) = fitting.next() else { return Ok(None) };
            if let Some((other, _)) = fitting.next() {
                let [one, other] = [column, other].map(|column| one_line(&row.cell(column), 40));
                return Err(format!(
                    "row {} has both `{one}` and `{other}`; keep one, or choose with `column`",
                    row.number
                ));
            }
            layout.columns.push(column);
            layout.titles.push(title);
        }
        Ok(Some(layout))
    }

    /// `None` for a comment, or the header once more.
    fn value(&self, row: &Row) -> Result<Option<String>, String> {
        let cells: Vec<String> = self.columns.iter().map(|&column| row.cell(column).into()).collect();
        let is_header = cells
            .iter()
            .zip(&self.titles)
            .any(|(cell, own)| cell.starts_with(char::is_alphabetic) && title(cell) == *own);
        if is_header
            || row.cell(0).starts_with('#')
                && row.cells().skip(1).all(|cell| cell.is_empty())
                && row.cell(0).contains(' ')
        {
            return Ok(None);
        }
        if let Some(why) = cells.iter().skip(1).find_map(|cell| spoilt(cell)) {
            return Err(why);
        }
        Ok(Some(match cells.as_slice() {
            _ if cells.iter().any(String::is_empty) => {
                return Err("the value is missing; fill it in, or remove the row".into());
            }
            [mcc, mnc, ..] if mcc.len() < 3 || mnc.len() < 2 => {
                return Err(format!(
                    "MCC `{}` and MNC `{}` have lost leading zeros; format both columns as text",
                    one_line(mcc, 20),
                    one_line(mnc, 20)
                ));
            }
            [mcc, mnc, code] => {
                format!("{mcc}-{mnc}-{}", hexadecimal(code, self.titles.last().map_or("", String::as_str))?)
            }
            cells => cells.join("-"),
        }))
    }
}

/// A tracking area's or a cell's code from a column of its own, as N7 has it.
fn hexadecimal(code: &str, title: &str) -> Result<String, String> {
    let width = if title.starts_with("tac") || title.starts_with("tracking") { 6 } else { 9 };
    let marked = code.strip_prefix("0x").or(code.strip_prefix("0X"));
    let is_digits = code.bytes().all(|byte| byte.is_ascii_digit());
    let radix = match marked {
        None if title.ends_with("dec") || title.ends_with("decimal") && !title.ends_with("hexadecimal") => 10,
        None if is_digits && !title.contains("hex") && !(code.len() == width && code.starts_with('0')) => {
            let code = one_line(code, 20);
            return Err(format!(
                "`{code}` may be decimal or hexadecimal; say which in the header, as in `TAC (hex)` or `TAC (decimal)`"
            ));
        }
        _ => 16,
    };
    let number = u64::from_str_radix(marked.unwrap_or(code), radix)
        .map_err(|_| format!("`{}` is not a code", one_line(code, 40)))?;
    Ok(format!("{number:0width$x}"))
}

/// Says so, if a spreadsheet has taken a value for a number or a date.
fn spoilt(value: &str) -> Option<String> {
    const MONTHS: [&str; 12] =
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    let lower = value.to_ascii_lowercase();
    let is_numeric = |text: &str| {
        text.starts_with(|c: char| c.is_ascii_digit())
            && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b','))
    };
    let is_number = match lower.split_once('e') {
        Some((digits, power)) => {
            is_numeric(digits) && (power.starts_with('+') || digits.contains(['.', ',']))
        }
        None => is_numeric(&lower) && lower.contains(['.', ',']) && !lower.contains(".."),
    };
    let is_date =
        lower.contains('-') && lower.len() < 12 && lower.split('-').any(|part| MONTHS.contains(&part));
    let what = if is_number { "a number" } else { is_date.then_some("a date")? };
    Some(format!(
        "a spreadsheet has made {what} of `{}`, and the value is lost; format the column as text, and enter it again",
        one_line(value, 40)
    ))
}

/// Only letters and digits count, in any case.
fn title(cell: &str) -> String {
    cell.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The ways in which a header names a fact, the surest first. Each has the titles of each of its columns.
fn titles(fact: Fact) -> Vec<Vec<&'static [&'static str]>> {
    const NETWORK: [&[&str]; 2] = [&["mcc"], &["mnc"]];
    let in_parts = |code: &'static [&'static str]| [&NETWORK[..], &[code]].concat();
    match fact {
        Fact::Tai => vec![
            vec![&["tai"]],
            in_parts(&["tac", "trackingareacode"]),
            vec![&["trackingarea", "trackingareaidentity"]],
        ],
        Fact::Cell => vec![
            vec![&["ncgi", "ecgi"]],
            in_parts(&["nci", "eci", "cell", "cellid"]),
            vec![&["cell", "cellid"]],
        ],
        Fact::ServingPlmn => vec![vec![&["servingplmn"]], vec![&["plmn"]], NETWORK.into()],
        Fact::Supi => vec![vec![&["supi", "imsi"]]],
        Fact::Gpsi => vec![vec![&["gpsi", "msisdn"]]],
        Fact::Pei => vec![vec![&["pei", "imei", "imeisv"]]],
        Fact::Dnn => vec![vec![&["dnn", "apn"]]],
        _ => Vec::new(),
    }
}
