//! A policy's files before they are loaded, and whether they are to be trusted.

use std::{fmt, io, path::Path, str::FromStr};

use arpeggio_model::ValueError;
use arpeggio_text::{Settings, Text, TextError, read_at_most};
use serde::{Deserialize, Serialize};

use crate::{BUILTIN, Limits};

/// A component and its settings, as the contents of their files.
///
/// It displays as messages name it, and can be serialised to be kept or sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Candidate {
    /// The `.wasm` file.
    pub component: SignedFile,
    /// The TOML file, or none for the policy's defaults.
    pub settings: Option<SignedFile>,
}

/// The contents of a file, with its signature if it has one.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SignedFile {
    /// How messages name it.
    pub name: String,
    /// Its contents.
    #[serde(with = "base64_text")]
    pub bytes: Vec<u8>,
    /// The contents of its minisign signature.
    pub signature: Option<String>,
}

/// A minisign public key, which is Ed25519. It parses from its base64 line or its whole file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(minisign_verify::PublicKey);

/// Why a file is not trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Distrust {
    /// It has no signature.
    #[error("is not signed; sign it with `arpeggio sign`")]
    Unsigned,
    /// Its signature is not in minisign's format.
    #[error("has a signature that is not in minisign's format; sign it again")]
    Unreadable,
    /// Its signature is from no trusted key.
    #[error("is signed by a key that is not trusted")]
    UnknownKey,
    /// It does not match its signature.
    #[error("was changed after it was signed; if that was meant, sign it again")]
    Altered,
}

impl Candidate {
    /// A candidate of these files.
    pub fn new(component: SignedFile, settings: Option<SignedFile>) -> Self {
        Self { component, settings }
    }

    /// Its settings, parsed.
    pub fn read_settings(&self) -> Result<Settings, TextError> {
        let read =
            |file: &SignedFile| Settings::from_text(Text::decode(&file.name, file.bytes.clone())?, None);
        self.settings.as_ref().map_or_else(|| Ok(Settings::default()), read)
    }

    /// How messages name its settings.
    pub fn settings_name(&self) -> String {
        self.settings.as_ref().map_or_else(|| Settings::default().name().into(), |file| file.name.clone())
    }
}

impl SignedFile {
    /// Contents without a signature.
    pub fn new(name: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Self {
        Self { name: name.into(), bytes: bytes.into(), signature: None }
    }

    /// The built-in policy's component, which needs no signature.
    pub fn builtin() -> Self {
        Self::new("builtin", BUILTIN)
    }

    /// Reads a file, and the signature beside it. Of a file that is too large to be a component
    /// or settings, it reads just enough to be refused as such.
    pub fn read(path: &Path) -> io::Result<Self> {
        let file = Self::new(path.display().to_string(), read_at_most(path, Limits::COMPONENT_BYTES)?);
        let signature = read_at_most(&Self::signature_path(path), 16 << 10).ok();
        // One that is no text is still there, and unreadable.
        let decode = |bytes| Text::decode("", bytes).map(|text| text.as_str().into()).unwrap_or_default();
        Ok(Self { signature: signature.map(decode), ..file })
    }

    /// Where a file's signature is: its path and `.minisig`.
    pub fn signature_path(path: &Path) -> std::path::PathBuf {
        path.with_added_extension("minisig")
    }

    /// Checks that one of `keys` has signed exactly these contents.
    pub fn verify(&self, keys: &[PublicKey]) -> Result<(), Distrust> {
        let signature = self.signature.as_deref().ok_or(Distrust::Unsigned)?;
        let signature = minisign_verify::Signature::decode(signature).map_err(|_| Distrust::Unreadable)?;
        let mut distrust = Distrust::UnknownKey;
        for key in keys {
            match key.0.verify(&self.bytes, &signature, true) {
                Ok(()) => return Ok(()),
                Err(minisign_verify::Error::UnexpectedKeyId) => {}
                Err(_) => distrust = Distrust::Altered,
            }
        }
        Err(distrust)
    }
}

impl FromStr for PublicKey {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let line = text.trim().lines().last().unwrap_or_default();
        // Not the line itself: it may be a secret key, given by mistake.
        let expected = if line.len() > 200 {
            "a public key; give NAME.pub, and keep NAME.key secret"
        } else {
            "a minisign public key"
        };
        let error = |_| ValueError::new(format_args!("{line:.8}…"), expected);
        minisign_verify::PublicKey::from_base64(line).map(Self).map_err(error)
    }
}

impl fmt::Display for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.component.name.as_str() {
            "builtin" => f.write_str("the built-in policy"),
            name => write!(f, "`{}`", arpeggio_text::one_line(name, 4096)),
        }
    }
}

impl fmt::Debug for SignedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignedFile").field("name", &self.name).finish_non_exhaustive()
    }
}

mod base64_text {
    use base64::{Engine, prelude::BASE64_STANDARD};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}
