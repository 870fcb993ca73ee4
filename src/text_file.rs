//! The one place that decodes users' files, however their editor saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const MAX_BYTES: u64 = 64 << 20;

/// The file's text, with `\n` between lines and no byte order mark.
pub fn read(path: impl AsRef<Path>) -> anyhow::Result<String> {
    let path = path.as_ref();
    let text = bytes_of(path).and_then(|bytes| {
        if encoding_of(&bytes).0 == WINDOWS_1252 {
            tracing::warn!(
                "{} is not UTF-8, so it is read as Windows-1252",
                path.display()
            );
        }
        decode(&bytes)
    });
    text.with_context(|| format!("cannot read {}", path.display()))
}

fn bytes_of(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let size = File::open(path)?
        .take(MAX_BYTES + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        size as u64 <= MAX_BYTES,
        "it is larger than {} MB",
        MAX_BYTES >> 20
    );
    Ok(bytes)
}

/// As [`read`], for bytes that came some other way.
pub fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let (encoding, mark) = encoding_of(bytes);
    if encoding == UTF_8
        && let Err(error) = str::from_utf8(bytes)
    {
        let line = bytes[..error.valid_up_to()]
            .split(|byte| *byte == b'\n')
            .count();
        bail!("line {line} is not UTF-8, though the rest is; save it again as UTF-8");
    }
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .with_context(|| format!("it starts as {}, but is damaged", encoding.name()))?;
    ensure!(
        !text.contains('\0'),
        "it holds NUL bytes; save it as text in UTF-8"
    );
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// With the length of its byte order mark.
fn encoding_of(bytes: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(bytes).unwrap_or_else(|| (guess(bytes), 0))
}

/// Our files start with an ASCII character, so UTF-16 shows as a zero in one of the first two bytes.
fn guess(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=0x7f, 0, ..] => UTF_16LE,
        [0, 1..=0x7f, ..] => UTF_16BE,
        _ if bytes.is_ascii() => UTF_8,
        _ if bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) => UTF_8,
        _ => WINDOWS_1252,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let text = "blåbær\r\n€\r";
        let marked = format!("\u{feff}{text}");
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        for bytes in [
            text.into(),
            marked.clone().into(),
            utf16(text, u16::to_le_bytes),
            utf16(text, u16::to_be_bytes),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            b"bl\xe5b\xe6r\n\x80\n".to_vec(),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "blåbær\n€\n", "{bytes:?}");
        }
    }

    #[test]
    fn only_what_is_not_utf8_is_taken_for_a_code_page() {
        assert_eq!(guess(b""), UTF_8);
        assert_eq!(guess(b"plain"), UTF_8);
        assert_eq!(guess(b"bl\xe5"), WINDOWS_1252);
    }

    #[test]
    fn what_is_not_text_is_named() {
        let mixed = decode(b"bl\xc3\xa5\nb\xe6r").unwrap_err();
        assert!(mixed.to_string().starts_with("line 2 is not UTF-8"));
        assert!(
            decode(b"\xff\xfea")
                .unwrap_err()
                .to_string()
                .contains("UTF-16LE")
        );
        assert!(
            decode(b"PK\x03\x04\0\0")
                .unwrap_err()
                .to_string()
                .contains("NUL")
        );
    }
}
