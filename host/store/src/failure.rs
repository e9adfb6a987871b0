use std::io;

use arpeggio_text::one_line;
use redis::RedisError;
use rusqlite::ErrorCode;

use crate::format::FORMAT;

/// Why a store cannot be used. Each reads well after the store's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Failure {
    #[error("is being read")]
    Unread,
    #[error("does not answer")]
    Silent,
    #[error("is damaged ({0}) and is left as it is; move it away, and a new one is made")]
    Damaged(String),
    #[error(
        "has format version {0}, and this release reads version {FORMAT}; it is left as it is for a later `arpeggio`"
    )]
    Format(String),
    #[error("is in use by a PCF of release 1, and is migrated once the last of those has stopped")]
    EarlierRelease,
    #[error("is in use by another process")]
    Locked,
    #[error("is full ({0})")]
    Full(String),
    #[error("cannot be used ({0})")]
    Other(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        let cause = one_line(&error.to_string(), 200);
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

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        let cause = one_line(&error.to_string(), 200);
        let advice = match error.code() {
            _ if error.is_timeout() => return Self::Silent,
            Some("OOM") => return Self::Full("Redis has reached `maxmemory`".into()),
            Some("MOVED" | "CROSSSLOT") => "; for a cluster, begin `store.url` with `redis+cluster`",
            _ if cause.contains("UnknownIssuer") => "; name its authority's file in `tls.server_ca`",
            _ if cause.contains("CertificateRequired") => "; set `store.certificate` and `store.key`",
            _ => "",
        };
        Self::Other(cause + advice)
    }
}
