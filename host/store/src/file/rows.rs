//! Reads the records of a file, and steps over what is damaged.

use arpeggio_text::one_line;
use rusqlite::Connection;

use crate::Failure;

const PAGE: usize = 4000;

/// The newest rows come first, since live calls are among them.
pub(super) struct Reader {
    /// The rows from this one on have been read.
    before: i64,
    has_found_any: bool,
    losses: Vec<String>,
}

impl Default for Reader {
    fn default() -> Self {
        Self { before: i64::MAX, has_found_any: false, losses: Vec::new() }
    }
}

impl Reader {
    pub(super) fn is_done(&self) -> bool {
        self.before <= 0
    }

    pub(super) fn next(&mut self, database: &Connection) -> Result<Vec<(String, Vec<u8>)>, Failure> {
        let mut records = Vec::new();
        match self.read(database, PAGE, &mut records).map_err(Failure::from) {
            Err(Failure::Damaged(cause)) => {
                self.losses.push(format!("a part of the file ({cause})"));
                self.before = below_damage(database, self.before);
            }
            outcome => outcome?,
        }
        self.has_found_any |= !records.is_empty();
        Ok(records)
    }

    /// A file of which nothing can be read is more likely the wrong file than a damaged one.
    pub(super) fn losses(&self, database: &Connection) -> Result<Vec<String>, Failure> {
        let verdict = match database
            .query_one("PRAGMA integrity_check(1)", (), |row| row.get(0))
            .map_err(Failure::from)
        {
            Err(Failure::Damaged(verdict)) => verdict,
            verdict => verdict?,
        };
        let mut losses = self.losses.clone();
        losses.extend((verdict != "ok" && losses.is_empty()).then(|| one_line(&verdict, 200)));
        match losses.first() {
            Some(loss) if !self.has_found_any && verdict != "ok" => Err(Failure::Damaged(loss.clone())),
            _ => Ok(losses),
        }
    }

    fn read(
        &mut self,
        database: &Connection,
        most: usize,
        records: &mut Vec<(String, Vec<u8>)>,
    ) -> rusqlite::Result<()> {
        let mut page = database.prepare(
            "SELECT rowid, key, json, crc32 FROM records WHERE rowid < ? ORDER BY rowid DESC LIMIT ?",
        )?;
        let (mut rows, mut count) = (page.query((self.before, most))?, 0);
        while let Some(row) = rows.next()? {
            let bytes =
                |column| row.get_ref(column).ok().and_then(|it| it.as_bytes().ok()).unwrap_or_default();
            let (key, json) = (String::from_utf8_lossy(bytes(1)), bytes(2));
            match row.get(3) == Ok(checksum(&key, json)) {
                true => records.push((key.into(), json.into())),
                false => {
                    self.losses.push(format!("`{}`, which does not match its checksum", one_line(&key, 60)))
                }
            }
            (self.before, count) = (row.get::<_, i64>(0)?.min(self.before - 1), count + 1);
        }
        self.before = if count < most { 0 } else { self.before };
        Ok(())
    }
}

/// The highest bound under `before` from which rows can be read again, or 0.
fn below_damage(database: &Connection, before: i64) -> i64 {
    let works = |before| Reader { before, ..Reader::default() }.read(database, 1, &mut Vec::new()).is_ok();
    let mut steps = (0..63).map(|power| before - (1 << power)).chain([2]);
    let Some(mut good) = steps.find(|&bound| (2..before).contains(&bound) && works(bound)) else { return 0 };
    let mut bad = before;
    while bad - good > 1 {
        let middle = good + (bad - good) / 2;
        *(if works(middle) { &mut good } else { &mut bad }) = middle;
    }
    good
}

pub(super) fn checksum(key: &str, json: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key.as_bytes());
    crc.update(json);
    crc.finalize()
}
