use std::{
    fmt,
    path::{Path, PathBuf},
};

use serde::Deserialize;

const EXAMPLE: &str = "redis://user:password@127.0.0.1:6379/0";

/// Where the store is. It displays without a password.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Url {
    /// Nowhere.
    Memory,
    /// An SQLite database.
    File(PathBuf),
    /// Redis or Valkey.
    Redis(String),
}

impl Url {
    /// The same store, for a configuration in `folder`.
    #[must_use]
    pub fn within(self, folder: &Path) -> Self {
        match self {
            Self::File(path) => Self::File(folder.join(path)),
            other => other,
        }
    }
}

impl TryFrom<String> for Url {
    type Error = String;

    // No message repeats the text, which may have a password.
    fn try_from(text: String) -> Result<Self, String> {
        match text.split_once(':') {
            Some(("memory", "")) => Ok(Self::Memory),
            Some(("file", path)) if !path.trim_matches('/').is_empty() => {
                Ok(Self::File(path.strip_prefix("//").unwrap_or(path).into()))
            }
            Some(("redis" | "rediss", _)) if redis::Client::open(&*text).is_ok() => Ok(Self::Redis(text)),
            Some(("redis" | "rediss", _)) => {
                Err(format!("`store.url` must be like `{EXAMPLE}`, with the password percent-encoded"))
            }
            _ => Err("`store.url` must be `file:PATH`, `redis://HOST:PORT` or `memory:`".into()),
        }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("memory:"),
            Self::File(path) => write!(f, "file:{}", path.display()),
            Self::Redis(url) => {
                let (scheme, rest) = url.split_once(':').unwrap_or_default();
                match rest.rsplit_once('@') {
                    Some((_, place)) => write!(f, "{scheme}://{place}"),
                    None => write!(f, "{scheme}:{rest}"),
                }
            }
        }
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
