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
        _ => String::from_utf8(bytes).map_err(|error| {
            let valid = error.as_bytes().iter().take(error.utf8_error().valid_up_to());
            DecodeError::Utf8 { line: 1 + valid.filter(|&&byte| byte == b'\n').count() }
        })?,
    };
    if text.contains('\0') {
        return Err(DecodeError::Binary);
    }
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(text)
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
    fn other_bytes_are_named_for_what_they_are() {
        assert_eq!(decode(b"a = 1\n# Z\xfcrich\n".to_vec()), Err(DecodeError::Utf8 { line: 2 }));
        assert_eq!(decode(b"\xff\xfea\0b".to_vec()), Err(DecodeError::Utf16));
        assert_eq!(decode(b"\0asm\x0d\0\x01\0".to_vec()), Err(DecodeError::Binary));
    }
}
