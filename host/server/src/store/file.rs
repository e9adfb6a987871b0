//! A store in one SQLite database, for one PCF.
//!
//! Nothing is written to a file until all of it has been read and found sound.

use std::{
    fs,
    io::{self, Read},
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use rusqlite::{Connection, ErrorCode, OpenFlags, config::DbConfig};
use tracing::{info, warn};

use super::backend::*;
use crate::watch::{Stamp, stamp};

/// `Arpg`, in the header's field for that.
const APPLICATION_ID: u32 = 0x4172_7067;
/// It holds subscribers' identities. SQLite gives its log the same mode.
const MODE: u32 = 0o600;
/// SQLite has no checksums of its own.
const SCHEMA: &str = "
    CREATE TABLE records (key TEXT NOT NULL UNIQUE, json BLOB NOT NULL, crc32 INTEGER NOT NULL) STRICT;
    CREATE TABLE ids (next INTEGER NOT NULL) STRICT;";

pub(super) struct File {
    path: PathBuf,
    open: Option<Open>,
    /// A file that is not to be used, until it changes.
    refused: Option<(Option<Stamp>, Failure)>,
    /// A backup that takes the place of the file has older ids.
    next_id: u64,
}

struct Open {
    database: Connection,
    inode: (u64, u64),
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    /// It is empty.
    New,
    /// Its rows from this one on have been read. The newest come first: live calls are among them.
    Reading(i64),
    Writing,
}

impl File {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, open: None, refused: None, next_id: 0 }
    }

    fn step(&mut self, writes: &[Write], wants_ids: bool) -> Result<News, Failure> {
        // Writes to a file that has been removed or replaced would be lost.
        if self.open.take_if(|open| inode(&self.path).ok() != Some(open.inode)).is_some() {
            move_log_aside(&self.path)?;
        }
        let Some(open) = &mut self.open else {
            self.open = Some(Open::at(&self.path)?);
            return Ok(News { starts_over: Some(Missing::Lost), ..News::default() });
        };
        match open.stage {
            Stage::New => open.create()?,
            Stage::Reading(before) => return Ok(News { changes: open.read(before)?, ..News::default() }),
            Stage::Writing => {}
        }
        let ids = open
            .write(writes, wants_ids.then_some(self.next_id))?
            .map(|end| end.saturating_sub(ID_BLOCK)..end);
        self.next_id = ids.as_ref().map_or(self.next_id, |ids| ids.end);
        Ok(News { is_complete: true, ids, replicas: Replicas::Only(Vec::new()), ..News::default() })
    }
}

impl Backend for File {
    fn exchange(&mut self, writes: &[Write], wants_ids: bool) -> Result<News, Failure> {
        if let Some((_, failure)) = self.refused.as_ref().filter(|(seen, _)| *seen == stamp(&self.path)) {
            return Err(failure.clone());
        }
        self.step(writes, wants_ids).inspect_err(|failure| {
            if matches!(failure, Failure::Damaged(_) | Failure::Format(_)) {
                self.open.take().map(|open| leave_untouched(&open.database, true));
                self.refused = Some((stamp(&self.path), failure.clone()));
            }
        })
    }
}

impl Open {
    fn at(path: &Path) -> Result<Self, Failure> {
        prepare(path)?;
        let (inode, flags) =
            (inode(path)?, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX);
        let database = Connection::open_with_flags(std::path::absolute(path)?, flags)?;
        leave_untouched(&database, true)?;
        database.busy_timeout(Duration::ZERO)?;
        database.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL; PRAGMA cache_size = -16384",
        )?;

        let number = |pragma| database.pragma_query_value(None, pragma, |row| row.get::<_, i64>(0));
        let stage = match (number("application_id")?, number("user_version")?, number("schema_version")?) {
            (0, 0, 0) => Stage::New,
            (id, ..) if id != i64::from(APPLICATION_ID) => {
                return Err(Failure::Damaged("it is another program's database".into()));
            }
            (_, format, _) if ![EARLIER_FORMAT, FORMAT].map(i64::from).contains(&format) => {
                return Err(Failure::Format(format.to_string()));
            }
            _ => Stage::Reading(i64::MAX),
        };
        Ok(Self { database, inode, stage })
    }

    fn create(&mut self) -> Result<(), Failure> {
        let (transaction, first_id) = (self.database.transaction()?, first_id());
        transaction.execute_batch(&format!(
            "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {SCHEMA}
             INSERT INTO ids VALUES ({first_id});"
        ))?;
        transaction.commit()?;
        self.begin_writing()
    }

    fn read(&mut self, before: i64) -> Result<Vec<Change>, Failure> {
        let (mut changes, mut last) = (Vec::new(), before);
        let mut page = self.database.prepare(
            "SELECT rowid, key, json, crc32 FROM records WHERE rowid < ? ORDER BY rowid DESC LIMIT ?",
        )?;
        for row in page.query_map((before, PAGE), |row| <(i64, String, Vec<u8>, u32)>::try_from(row))? {
            let (rowid, key, json, crc) = row?;
            if crc != checksum(&key, &json) || rowid >= last {
                return Err(Failure::Damaged(format!("row {rowid} does not match its checksum")));
            }
            last = rowid;
            changes.push(Change { key, record: Some(json), is_own: false });
        }
        drop(page);
        self.stage = Stage::Reading(last);

        if changes.is_empty() {
            let verdict: String =
                self.database.query_one("PRAGMA integrity_check(1)", (), |row| row.get(0))?;
            if verdict != "ok" {
                return Err(Failure::Damaged(arpeggio_text::one_line(&verdict, 200)));
            }
            self.begin_writing()?;
        }
        Ok(changes)
    }

    fn begin_writing(&mut self) -> Result<(), Failure> {
        self.stage = Stage::Reading(0);
        // One flush for each batch, to a log that is folded into the file every 16 MiB.
        self.database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 4096")?;
        leave_untouched(&self.database, false)?;
        if self.database.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? != FORMAT {
            self.database.pragma_update(None, "user_version", FORMAT)?;
        }
        self.stage = Stage::Writing;
        Ok(())
    }

    /// Returns the end of the ids that it has reserved, which begin no lower than `ids_from`.
    fn write(&mut self, writes: &[Write], ids_from: Option<u64>) -> rusqlite::Result<Option<u64>> {
        if writes.is_empty() && ids_from.is_none() {
            return Ok(None);
        }
        let transaction = self.database.transaction()?;
        let mut put = transaction.prepare_cached(
            "INSERT INTO records VALUES (?1, ?2, ?3) ON CONFLICT (key) DO UPDATE SET json = ?2, crc32 = ?3",
        )?;
        let mut remove = transaction.prepare_cached("DELETE FROM records WHERE key = ?")?;
        for (key, json) in writes {
            match json {
                Some(json) => put.execute((key, json, checksum(key, json)))?,
                None => remove.execute([key])?,
            };
        }
        drop((put, remove));
        let reserve = |from: u64| {
            transaction.query_one(
                "UPDATE ids SET next = max(next, ?) + ? RETURNING next",
                [from, ID_BLOCK],
                |row| row.get(0),
            )
        };
        let end = ids_from.map(reserve).transpose()?;
        transaction.commit()?;
        Ok(end)
    }
}

/// Makes the file if there is none, and stops where SQLite would destroy something.
fn prepare(path: &Path) -> Result<(), Failure> {
    if !path.exists() {
        move_log_aside(path)?;
    }
    let file = fs::File::options().read(true).append(true).create(true).mode(MODE).open(path);
    let file = file.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Failure::Other("its folder does not exist".into()),
        _ => error.into(),
    })?;
    let mut start = Vec::new();
    (&file).take(16).read_to_end(&mut start)?;
    match start.as_slice() {
        b"SQLite format 3\0" => Ok(()),
        b"" if log_of(path).is_none() && file.metadata()?.is_file() => {
            info!(path = %path.display(), "making a new store");
            // Someone else's file is theirs to protect.
            let _ = file.set_permissions(fs::Permissions::from_mode(MODE));
            Ok(())
        }
        // SQLite would take the header from its log, and write over this one.
        _ => Err(Failure::Damaged("it is no SQLite database".into())),
    }
}

/// The log of a file that is gone must not be deleted, nor applied to another.
fn move_log_aside(path: &Path) -> io::Result<()> {
    let Some(log) = log_of(path) else { return Ok(()) };
    let aside = log.with_added_extension(crate::now().to_string());
    warn!(to = %aside.display(), "moving the log of a store that is gone");
    fs::rename(log, aside)
}

fn log_of(path: &Path) -> Option<PathBuf> {
    let mut log = path.canonicalize().unwrap_or_else(|_| path.into()).into_os_string();
    log.push("-wal");
    fs::metadata(&log).is_ok_and(|log| log.len() > 0).then(|| log.into())
}

/// Closing a database otherwise folds its log into it.
fn leave_untouched(database: &Connection, is_untouched: bool) -> rusqlite::Result<bool> {
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, is_untouched)
}

fn inode(path: &Path) -> io::Result<(u64, u64)> {
    path.metadata().map(|file| (file.dev(), file.ino()))
}

fn checksum(key: &str, json: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key.as_bytes());
    crc.update(json);
    crc.finalize()
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        let cause = arpeggio_text::one_line(&error.to_string(), 200);
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::Locked,
            Some(ErrorCode::DiskFull) => Self::Full(cause),
            // The last two are a table that is missing, and a value of the wrong type.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown) | None => {
                Self::Damaged(cause)
            }
            Some(_) => Self::Other(cause),
        }
    }
}
