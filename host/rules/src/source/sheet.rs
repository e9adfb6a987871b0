//! A CSV file as a spreadsheet saves it: its encoding, its separator and its rows.

use std::borrow::Cow;

const SEPARATORS: [u8; 4] = *b"\t;,|";

pub(super) struct Sheet {
    text: String,
    /// It is in a code page that we cannot tell, so only its ASCII is sure.
    pub(super) is_legacy: bool,
    stated_separator: Option<u8>,
}

pub(super) struct Row {
    /// As the spreadsheet shows it.
    pub(super) number: usize,
    cells: csv::StringRecord,
    /// A quote in it is never closed, so it has swallowed the rows below.
    pub(super) is_open: bool,
}

impl Sheet {
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, &'static str> {
        const DAMAGED: &str = "is not text, or is cut off; save it as CSV";
        // A stray zero is damage. Many at every other place are UTF-16 without its mark.
        let has_zeros = |offset: usize| {
            let sample = bytes.iter().skip(offset).step_by(2).take(200);
            4 * sample.clone().filter(|&&byte| byte == 0).count() > sample.count()
        };
        let utf16 = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
            (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).collect(),
            _ => None,
        };
        let utf32 = |unit: fn([u8; 4]) -> u32| {
            bytes.as_chunks().0.iter().copied().map(unit).map(char::from_u32).collect()
        };
        let mut is_legacy = false;
        let text: Option<String> = match bytes {
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return Err("is a workbook; save its sheet as CSV");
            }
            [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
            [0, 0, ..] => utf32(u32::from_be_bytes),
            [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
            _ if has_zeros(1) => utf16(u16::from_le_bytes),
            _ if has_zeros(0) => utf16(u16::from_be_bytes),
            _ => Some(str::from_utf8(bytes).map(String::from).unwrap_or_else(|_| {
                is_legacy = true;
                bytes.iter().copied().map(char::from).collect()
            })),
        };
        let text = text.filter(|text| !text.contains('\0')).ok_or(DAMAGED)?;
        let text = text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}')
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        // Excel's way to name the separator. It shows no row for that line.
        let stated =
            text.split_once('\n').and_then(|(first, rest)| match first.trim_matches('"').as_bytes() {
                [b's', b'e', b'p', b'=', separator] => Some((*separator, rest.to_owned())),
                _ => None,
            });
        let (stated_separator, rest) = stated.unzip();
        Ok(Self { text: rest.unwrap_or(text), is_legacy, stated_separator })
    }

    /// Those that it might have. Where they fit alike, the first is the one to take.
    pub(super) fn separators(&self) -> Vec<u8> {
        self.stated_separator.map_or(SEPARATORS.into(), |separator| vec![separator])
    }

    pub(super) fn lines(&self) -> usize {
        self.text.lines().filter(|line| line.bytes().any(|byte| byte.is_ascii_alphanumeric())).count()
    }

    /// Without those that are empty.
    pub(super) fn rows(&self, separator: u8) -> impl Iterator<Item = Row> {
        let bytes = self.text.as_bytes();
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(separator)
            .from_reader(bytes);
        let mut number = 0;
        let next = move || {
            let (start, mut cells) = (reader.position().byte() as usize, csv::StringRecord::new());
            reader.read_record(&mut cells).ok().filter(|&is_read| is_read)?;
            let written = bytes.get(start..reader.position().byte() as usize)?;
            number += 1 + written.iter().take_while(|&&byte| byte == b'\n').count();
            let is_open = cells.as_slice().contains('\n')
                && written.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
            Some(Row { number, cells, is_open })
        };
        std::iter::from_fn(next).filter(|row| row.is_open || row.cells().any(|cell| !cell.is_empty()))
    }
}

impl Row {
    pub(super) fn cells(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.cells.iter().map(plain)
    }

    pub(super) fn cell(&self, column: usize) -> Cow<'_, str> {
        self.cells.get(column).map(plain).unwrap_or_default()
    }
}

/// Without what people put around a value to keep a spreadsheet from taking it for a number.
fn plain(cell: &str) -> Cow<'_, str> {
    let cell =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{feff}'));
    let quoted = cell.trim_start_matches('=').strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    let cell = quoted.or(cell.strip_prefix('\'')).unwrap_or(cell).trim();
    // A word processor's hyphens.
    const DASHES: [char; 4] = ['‐', '‑', '–', '−'];
    if cell.contains(DASHES) { cell.replace(DASHES, "-").into() } else { cell.into() }
}
