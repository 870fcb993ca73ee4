//! Client encodings. Postgres converts values and results itself; the proxy converts only the SQL
//! that it must read and the messages that it writes.

use std::borrow::Cow;

use encoding_rs as tables;

use crate::error::{SqlError, SqlState};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Utf8,
    Latin1,
    SingleByte(&'static tables::Encoding),
    /// One that only a bypassed session can choose. Just its ASCII part is read.
    Foreign,
}

impl Encoding {
    /// Accepts only encodings in which no byte of a character can look like a quote or a backslash.
    pub fn named(name: &str) -> Result<Self, SqlError> {
        let letters = name.chars().filter(char::is_ascii_alphanumeric);
        let key = letters
            .collect::<String>()
            .to_ascii_uppercase()
            .replace("WINDOWS", "WIN");
        Ok(Self::SingleByte(match key.as_str() {
            "UTF8" | "UNICODE" | "SQLASCII" => return Ok(Self::Utf8),
            "LATIN1" | "ISO88591" => return Ok(Self::Latin1),
            "LATIN2" | "ISO88592" => tables::ISO_8859_2,
            "LATIN3" | "ISO88593" => tables::ISO_8859_3,
            "LATIN4" | "ISO88594" => tables::ISO_8859_4,
            "LATIN5" | "ISO88599" | "WIN1254" => tables::WINDOWS_1254,
            "LATIN6" | "ISO885910" => tables::ISO_8859_10,
            "LATIN7" | "ISO885913" => tables::ISO_8859_13,
            "LATIN8" | "ISO885914" => tables::ISO_8859_14,
            "LATIN9" | "ISO885915" => tables::ISO_8859_15,
            "LATIN10" | "ISO885916" => tables::ISO_8859_16,
            "ISO88595" => tables::ISO_8859_5,
            "ISO88596" => tables::ISO_8859_6,
            "ISO88597" => tables::ISO_8859_7,
            "ISO88598" => tables::ISO_8859_8,
            "KOI8" | "KOI8R" => tables::KOI8_R,
            "WIN866" | "ALT" => tables::IBM866,
            "WIN874" => tables::WINDOWS_874,
            "WIN1250" => tables::WINDOWS_1250,
            "WIN1251" | "WIN" => tables::WINDOWS_1251,
            "WIN1252" => tables::WINDOWS_1252,
            "WIN1253" => tables::WINDOWS_1253,
            "WIN1255" => tables::WINDOWS_1255,
            "WIN1256" => tables::WINDOWS_1256,
            "WIN1257" => tables::WINDOWS_1257,
            "WIN1258" => tables::WINDOWS_1258,
            _ => {
                let message = format!("client encoding {name:?} is not supported");
                return Err(SqlError::unsupported(message)
                    .with_hint("Use UTF8, or a single-byte encoding such as LATIN1 or WIN1252."));
            }
        }))
    }

    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>, SqlError> {
        let decoded = match self {
            Self::Utf8 => str::from_utf8(bytes).ok().map(Cow::Borrowed),
            Self::Latin1 => Some(tables::mem::decode_latin1(bytes)),
            Self::SingleByte(table) => {
                table.decode_without_bom_handling_and_without_replacement(bytes)
            }
            Self::Foreign => bytes.is_ascii().then(|| String::from_utf8_lossy(bytes)),
        };
        decoded.ok_or_else(|| {
            let message = "invalid byte sequence for the client's encoding";
            SqlError::new(SqlState::CHARACTER_NOT_IN_REPERTOIRE, message)
        })
    }

    pub fn decode_lossy(self, bytes: &[u8]) -> Cow<'_, str> {
        self.decode(bytes)
            .unwrap_or_else(|_| String::from_utf8_lossy(bytes))
    }

    pub fn encode(self, text: &str) -> Result<Cow<'_, [u8]>, SqlError> {
        let encoded = match self {
            _ if self == Self::Utf8 || text.is_ascii() => Some(Cow::Borrowed(text.as_bytes())),
            Self::Latin1 => {
                tables::mem::is_str_latin1(text).then(|| tables::mem::encode_latin1_lossy(text))
            }
            Self::SingleByte(table) => match table.encode(text) {
                (bytes, _, false) => Some(bytes),
                (_, _, true) => None,
            },
            Self::Utf8 | Self::Foreign => None,
        };
        encoded.ok_or_else(|| {
            let message = "a name or value has no equivalent in the client's encoding";
            SqlError::new(SqlState::UNTRANSLATABLE_CHARACTER, message)
        })
    }

    /// For messages, where a question mark is better than none. Never for SQL.
    pub fn encode_lossy(self, text: &str) -> Cow<'_, [u8]> {
        self.encode(text).unwrap_or_else(|_| {
            let byte = |c: char| {
                self.encode(c.encode_utf8(&mut [0; 4]))
                    .map_or(b'?', |b| b[0])
            };
            text.chars().map(byte).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latin1_and_win1252_differ_where_the_euro_is() {
        let (latin, windows) = (
            Encoding::named("iso-8859-1").unwrap(),
            Encoding::named("Windows-1252").unwrap(),
        );
        assert_eq!(windows.decode(b"\x80\xf8").unwrap(), "€ø");
        assert_eq!(latin.decode(b"\x80\xf8").unwrap(), "\u{80}ø");
        assert_eq!(latin.encode("€").unwrap_err().code.code(), "22P05");
        assert_eq!(*latin.encode_lossy("€ø"), *b"?\xf8");
    }

    #[test]
    fn encodings_with_ascii_trail_bytes_are_refused_by_name() {
        for name in ["SJIS", "BIG5", "GBK", "GB18030", "UHC"] {
            assert!(Encoding::named(name).unwrap_err().message.contains(name));
        }
    }
}
