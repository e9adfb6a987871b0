//! A store in one SQLite database, for one PCF.
//!
//! Nothing is written to a file until all of it has been read. If some of it is damaged, the rest
//! goes into a new file, and the old one is kept aside.

mod rows;

use std::{
    fs,
    io::{self, Read},
    ops::Range,
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use rusqlite::{Connection, OpenFlags, config::DbConfig};
use tracing::{info, warn};

use self::rows::{Reader, checksum};
use crate::{
    Failure,
    format::{EARLIER_FORMAT, FORMAT, ID_BLOCK, first_id},
};

/// `Arpg`, in the header's field for that.
const APPLICATION_ID: u32 = 0x4172_7067;
/// It holds subscribers' identities. SQLite gives its log the same mode.
const MODE: u32 = 0o600;
/// SQLite has no checksums of its own.
const SCHEMA: &str = "
    CREATE TABLE records (key TEXT NOT NULL UNIQUE, json BLOB NOT NULL, crc32 INTEGER NOT NULL) STRICT;
    CREATE TABLE ids (next INTEGER NOT NULL) STRICT;";

/// A key and its record, or `None` to remove it.
pub type Write<'a> = (String, Option<&'a [u8]>);

/// What an exchange brings.
#[derive(Default)]
pub struct News {
    /// Every record comes, from here on. It has lost any that does not, or never had it.
    pub starts_over: bool,
    /// Keys and their records.
    pub records: Vec<(String, Vec<u8>)>,
    /// There are no more records, and so the writes were made.
    pub is_complete: bool,
    /// Newly reserved.
    pub ids: Option<Range<u64>>,
    /// What could not be read.
    pub damage: Option<Damage>,
}

/// What a file has lost.
pub struct Damage {
    /// The keys of bad records, and words on any other damage.
    pub losses: Vec<String>,
    /// Where the file is kept as it was.
    pub aside: PathBuf,
}

/// It is opened by the first exchange.
pub struct File {
    path: PathBuf,
    open: Option<Open>,
    /// A file that is not to be used, until it changes.
    refused: Option<(Option<[u64; 4]>, Failure)>,
    /// A backup that takes the place of the file has older ids.
    next_id: u64,
}

struct Open {
    database: Connection,
    inode: (u64, u64),
    stage: Stage,
}

enum Stage {
    /// It is empty.
    New,
    Reading(Reader),
    /// All of it has been read, and is sound.
    Read,
    Writing,
}

impl File {
    /// The file at `path`, which need not exist.
    pub fn new(path: PathBuf) -> Self {
        Self { path, open: None, refused: None, next_id: crate::format::LOWEST_ID }
    }

    /// Reads what has not been read yet. If that is all, it also makes the `writes`, which are
    /// durable once it returns.
    pub fn exchange(&mut self, writes: &[Write], wants_ids: bool) -> Result<News, Failure> {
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

    fn step(&mut self, writes: &[Write], wants_ids: bool) -> Result<News, Failure> {
        // Writes to a file that has been removed or replaced would be lost.
        if self.open.take_if(|open| inode(&self.path).ok() != Some(open.inode)).is_some() {
            move_log_aside(&self.path)?;
        }
        let Some(open) = &mut self.open else {
            self.open = Some(Open::at(&self.path)?);
            return Ok(News { starts_over: true, ..News::default() });
        };
        match &mut open.stage {
            Stage::New => open.create()?,
            Stage::Reading(reader) if reader.is_done() => {
                let losses = reader.losses(&open.database)?;
                let damage = (!losses.is_empty()).then(|| open.salvage(&self.path, losses)).transpose()?;
                open.stage = Stage::Read;
                return Ok(News { damage, ..News::default() });
            }
            Stage::Reading(reader) => {
                return Ok(News { records: reader.next(&open.database)?, ..News::default() });
            }
            Stage::Read => open.begin_writing()?,
            Stage::Writing => {}
        }
        let ids = open
            .write(writes, wants_ids.then_some(self.next_id))?
            .map(|end| end.saturating_sub(ID_BLOCK)..end);
        self.next_id = ids.as_ref().map_or(self.next_id, |ids| ids.end);
        Ok(News { is_complete: true, ids, ..News::default() })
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
            _ => Stage::Reading(Reader::default()),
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

    /// Goes on in a new file, with what is sound of this one. A crash leaves one or the other whole.
    fn salvage(&mut self, path: &Path, losses: Vec<String>) -> Result<Damage, Failure> {
        let path = &path.canonicalize()?;
        let (new, aside) =
            (path.with_added_extension("new"), path.with_added_extension(format!("damaged-{}", now())));
        let copy = || {
            fs::remove_file(&new).or_else(|error| if new.exists() { Err(error) } else { Ok(()) })?;
            let (mut copy, mut reader) = (Self::at(&new)?, Reader::default());
            copy.create()?;
            while !reader.is_done() {
                let records = reader.next(&self.database)?;
                copy.write(
                    &Vec::from_iter(records.iter().map(|(key, json)| (key.clone(), Some(&json[..])))),
                    None,
                )?;
            }
            if let Ok(next) = self.database.query_one("SELECT next FROM ids", (), |row| row.get::<_, u64>(0))
            {
                copy.database.execute("UPDATE ids SET next = ?", [next])?;
            }
            Ok::<_, Failure>(())
        };
        copy().map_err(|failure| Failure::Damaged(format!("{}; a copy {failure}", losses.join(", "))))?;

        leave_untouched(&self.database, false)?;
        drop(std::mem::replace(&mut self.database, Connection::open_in_memory()?));
        fs::hard_link(path, &aside).or_else(|_| fs::copy(path, &aside).map(drop))?;
        move_log_aside(path)?;
        fs::rename(&new, path)?;
        *self = Self::at(path)?;
        Ok(Damage { losses, aside })
    }

    fn begin_writing(&mut self) -> Result<(), Failure> {
        self.stage = Stage::Read;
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
    let aside = log.with_added_extension(now().to_string());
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

fn stamp(path: &Path) -> Option<[u64; 4]> {
    path.metadata().ok().map(|it| [it.ino(), it.size(), it.ctime() as u64, it.ctime_nsec() as u64])
}

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
