//! Bytes to text, in the encodings that editors and shells save.

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("is not UTF-8 text; save the file as UTF-8")]
    Utf8 { line: usize },
    #[error("begins as UTF-16 but is cut off or damaged; save the file as UTF-8")]
    Utf16,
    #[error("has zero bytes, so it is UTF-32 or no text at all; save the file as UTF-8")]
    Binary,
}

impl DecodeError {
    pub(crate) fn line(&self) -> Option<usize> {
        match self {
            Self::Utf8 { line } => Some(*line),
            Self::Utf16 | Self::Binary => None,
        }
    }
}

pub(crate) fn decode(bytes: Vec<u8>) -> Result<String, DecodeError> {
    // Without a byte-order mark, UTF-16 shows in its first character: ours all begin with ASCII.
    let mut text = match bytes.as_slice() {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, b'\t'..=b'\r' | b' ' | b'#' | b'[' | b'{', ..] | [0, 1..=0x7f, 0, ..] => {
            utf16(&bytes, u16::from_be_bytes)?
        }
        _ if bytes.contains(&0) => return Err(DecodeError::Binary),
        _ => String::from_utf8(bytes).or_else(|error| legacy(error.as_bytes()))?,
    };
    if text.contains('\0') {
        return Err(DecodeError::Binary);
    }
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(text)
}

/// Takes a legacy code page in TOML comments, where it does not matter which one it is.
fn legacy(bytes: &[u8]) -> Result<String, DecodeError> {
    // Any line could be inside a string of several lines.
    let has_long_strings = bytes.windows(3).any(|three| matches!(three, b"\"\"\"" | b"'''"));
    let is_readable =
        |line| str::from_utf8(if has_long_strings { line } else { before_comment(line) }).is_ok();
    match bytes.split(|&byte| byte == b'\n').position(|line| !is_readable(line)) {
        Some(index) => Err(DecodeError::Utf8 { line: index + 1 }),
        None => Ok(String::from_utf8_lossy(bytes).into()),
    }
}

fn before_comment(line: &[u8]) -> &[u8] {
    let (mut quote, mut is_escaped) = (None, false);
    let starts_comment = |&byte: &u8| {
        match (quote, byte) {
            _ if std::mem::take(&mut is_escaped) => {}
            (None, b'#') => return true,
            (None, b'"' | b'\'') => quote = Some(byte),
            (Some(b'"'), b'\\') => is_escaped = true,
            _ => quote = quote.filter(|&open| open != byte),
        }
        false
    };
    line.split(starts_comment).next().unwrap_or(line)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, DecodeError> {
    let (pairs, []) = bytes.as_chunks() else { return Err(DecodeError::Utf16) };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| DecodeError::Utf16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        let text = "name = \"Zürich 🚑\"\n";
        for mark in ["", "\u{feff}"] {
            let marked = format!("{mark}{text}");
            let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [little, big, marked.into_bytes()] {
                assert_eq!(decode(bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_taken_in_comments_alone() {
        assert_eq!(decode(b"a = '\\' # Z\xfcrich".to_vec()).unwrap(), "a = '\\' # Z\u{fffd}rich");
        for text in [&b"\na = '# Z\xfcrich'"[..], b"\na = \"\\\" # \xfc\"", b"a = '''\n# \xfc\n'''"] {
            assert_eq!(decode(text.to_vec()), Err(DecodeError::Utf8 { line: 2 }));
        }
    }

    #[test]
    fn other_bytes_are_named_for_what_they_are() {
        assert_eq!(decode(b"\xff\xfea\0b".to_vec()), Err(DecodeError::Utf16));
        assert_eq!(decode(b"\0asm\x0d\0\x01\0".to_vec()), Err(DecodeError::Binary));
    }
}
