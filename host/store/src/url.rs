use std::{
    fmt,
    path::{Path, PathBuf},
};

use redis::{ConnectionInfo, IntoConnectionInfo};
use serde::Deserialize;

/// Where the store is. It displays without a password.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Url {
    /// Nowhere.
    Memory,
    /// An SQLite database.
    File(PathBuf),
    /// One Redis, a Sentinel set or a cluster.
    Redis(String),
}

/// What the URL of a Redis says.
pub(crate) struct Place {
    pub(crate) kind: Kind,
    /// At least one.
    pub(crate) nodes: Vec<ConnectionInfo>,
}

#[derive(PartialEq)]
pub(crate) enum Kind {
    Primary,
    /// With the name of the set.
    Sentinel(String),
    Cluster,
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

impl Place {
    /// The error is a URL of the same kind that is right.
    pub(crate) fn parse(url: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = url.split_once("://").unwrap_or((url, ""));
        let (scheme, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
        let (user, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (name, database) = path.split_once('/').unwrap_or((path, ""));
        let each = |port: u16, database: &str| -> Vec<String> {
            let has_port = |host: &str| host.contains(':') && !host.ends_with(']');
            let place = |host: &str| if has_port(host) { host.into() } else { format!("{host}:{port}") };
            hosts.split(',').map(|host| format!("{scheme}://{user}{}/{database}", place(host))).collect()
        };
        let (kind, urls, is_whole, example) = match kind {
            "" => (Kind::Primary, vec![url.into()], true, "redis://user:password@127.0.0.1:6379/0"),
            "sentinel" => (
                Kind::Sentinel(name.into()),
                each(26379, database),
                !name.is_empty(),
                "redis+sentinel://user:password@127.0.0.1:26379,127.0.0.2:26379/NAME",
            ),
            other => (
                Kind::Cluster,
                each(6379, ""),
                other == "cluster" && ["", "0"].contains(&path),
                "redis+cluster://user:password@127.0.0.1:6379,127.0.0.2:6379",
            ),
        };
        let nodes: Result<_, _> = urls.into_iter().map(String::into_connection_info).collect();
        nodes.ok().filter(|_| is_whole).map(|nodes| Self { kind, nodes }).ok_or(example)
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
            Some((scheme, _)) if matches!(scheme.split('+').next(), Some("redis" | "rediss")) => {
                match Place::parse(&text) {
                    Ok(_) => Ok(Self::Redis(text)),
                    Err(example) => Err(format!(
                        "`store.url` must be like `{example}`, with the password percent-encoded"
                    )),
                }
            }
            _ => Err(
                "`store.url` must be `file:PATH`, `redis://HOST:PORT`, `redis+sentinel://HOST:PORT/NAME`, \
                `redis+cluster://HOST:PORT` or `memory:`"
                    .into(),
            ),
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

#[test]
fn a_url_names_each_node_and_shows_no_password() {
    let place = Place::parse("rediss+sentinel://pcf:p%40ss@one,[::1]:7/set/3").unwrap();
    assert_eq!(
        Vec::from_iter(place.nodes.iter().map(|node| node.addr().to_string())),
        ["one:26379", "::1:7"]
    );
    let settings = place.nodes[1].redis_settings();
    assert_eq!((settings.username(), settings.password(), settings.db()), (Some("pcf"), Some("p@ss"), 3));
    assert!(place.kind == Kind::Sentinel("set".into()));

    for wrong in [
        "redis+sentinel://:secret@one",
        "redis+cluster://:secret@one/1",
        "redis+ring://one",
        "redis+cluster://one,",
    ] {
        assert!(!Url::try_from(wrong.to_owned()).unwrap_err().contains("secret"), "{wrong}");
    }
    assert_eq!(
        Url::try_from("redis+cluster://:secret@a,b".to_owned()).unwrap().to_string(),
        "redis+cluster://a,b"
    );
}
