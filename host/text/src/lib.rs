//! Reads the text files that people hand to Arpeggio, with errors that name the file and line.
//!
//! It is shared by the host and by a policy's native tests, so both read settings alike. Use it
//! through `arpeggio-engine`.

mod decode;
mod document;
mod settings;

use std::{fmt, fs::File, io::Read, path::Path};

#[doc(hidden)]
pub use document::unknown;
pub use settings::Settings;

/// The contents of a file, and its name for messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Text {
    name: String,
    content: String,
    /// The offset of each line end.
    line_ends: Vec<usize>,
}

/// What is wrong with a file, and where. It displays as one line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct TextError {
    name: String,
    line: Option<usize>,
    message: String,
}

impl Text {
    /// The most bytes that a file may have.
    pub const LIMIT: usize = 4 << 20;

    /// Text that is already in memory.
    pub fn new(name: impl Into<String>, content: impl Into<String>) -> Self {
        let content: String = content.into();
        Self {
            name: name.into(),
            line_ends: content.match_indices('\n').map(|(at, _)| at).collect(),
            content,
        }
    }

    /// Reads a file in UTF-8 or UTF-16, with or without a byte-order mark.
    pub fn read(path: &Path) -> Result<Self, TextError> {
        let name = path.display().to_string();
        match read_at_most(path, Self::LIMIT) {
            Ok(bytes) => Self::decode(name, bytes),
            Err(error) => Err(TextError { name, line: None, message: format!("cannot be read: {error}") }),
        }
    }

    /// Decodes bytes as [`Text::read`] does.
    pub fn decode(name: impl Into<String>, bytes: Vec<u8>) -> Result<Self, TextError> {
        let name = name.into();
        if bytes.len() > Self::LIMIT {
            let message = format!("is larger than the limit of {} MiB", Self::LIMIT >> 20);
            return Err(TextError { name, line: None, message });
        }
        match decode::decode(bytes) {
            Ok(content) => Ok(Self::new(name, content)),
            Err(error) => Err(TextError { name, line: error.line(), message: error.to_string() }),
        }
    }

    /// The name that messages use.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The contents.
    pub fn as_str(&self) -> &str {
        &self.content
    }

    /// An error about the text as a whole.
    pub fn error(&self, message: impl fmt::Display) -> TextError {
        TextError { name: self.name.clone(), line: None, message: message.to_string() }
    }

    /// An error about one line.
    pub fn error_on(&self, line: usize, message: impl fmt::Display) -> TextError {
        TextError { line: Some(line), ..self.error(message) }
    }

    /// The line, counted from 1, that this byte is on.
    pub fn line_at(&self, offset: usize) -> usize {
        1 + self.line_ends.partition_point(|&end| end < offset)
    }
}

impl fmt::Display for TextError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}", one_line(&self.name, 4096), one_line(&self.message, 600))
    }
}

/// Reads up to one byte more than `limit`, so that the caller can tell that a file is too large
/// without holding all of it.
pub fn read_at_most(path: &Path, limit: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Makes someone else's text safe for a terminal or a log: control characters become spaces, and
/// whatever passes `limit` characters becomes `…`.
pub fn one_line(text: &str, limit: usize) -> String {
    let mut characters = text.chars();
    let shown = characters.by_ref().take(limit).map(|c| if c.is_control() { ' ' } else { c });
    let mut line: String = shown.collect();
    if characters.next().is_some() {
        line.push('…');
    }
    line
}
