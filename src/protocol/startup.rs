//! The first packet of a connection, which has a length and no kind.

use super::frame::{Fields, violation};
use crate::error::SqlError;

const LARGEST: usize = 10_000;
const NEWEST_MINOR: u16 = 2;
const CANCEL: i32 = 80_877_102;
pub const TLS: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
pub const GSS: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x30];

#[derive(Debug, PartialEq, Eq)]
pub enum Opening {
    Cancel { id: i32, secret: Vec<u8> },
    Startup(Startup),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Startup {
    pub user: String,
    pub database: Option<String>,
    pub settings: Vec<(String, String)>,
    minor: u16,
    unknown_extensions: Vec<String>,
}

/// The size of the packet that starts with these bytes.
pub fn size(length: [u8; 4]) -> Result<usize, SqlError> {
    let size = u32::from_be_bytes(length) as usize;
    (8..=LARGEST)
        .contains(&size)
        .then_some(size)
        .ok_or_else(|| violation("invalid length of startup packet"))
}

impl Opening {
    /// `body` follows the length.
    pub fn read(body: &[u8]) -> Result<Self, SqlError> {
        let mut fields = Fields(body);
        match fields.int()? {
            CANCEL => Ok(Self::Cancel {
                id: fields.int()?,
                secret: fields.0.to_vec(),
            }),
            version if version >> 16 == 3 => {
                Startup::read(version as u16, fields).map(Self::Startup)
            }
            version => Err(SqlError::unsupported(format!(
                "unsupported frontend protocol {}.{}: the proxy supports 3.0 to 3.{NEWEST_MINOR}",
                version >> 16,
                version as u16
            ))),
        }
    }
}

impl Startup {
    fn read(minor: u16, mut fields: Fields) -> Result<Self, SqlError> {
        let mut startup = Self {
            minor,
            ..Self::default()
        };
        let mut options = Vec::new();
        loop {
            let mut text = || {
                fields
                    .text()
                    .map(|text| String::from_utf8_lossy(text).into_owned())
            };
            let name = text()?;
            match name.as_str() {
                "" => break,
                "user" => startup.user = text()?,
                "database" => startup.database = Some(text()?).filter(|name| !name.is_empty()),
                "options" => options = read_options(&text()?)?,
                "replication" if matches!(&*text()?, "false" | "off" | "no" | "0") => {}
                "replication" => {
                    return Err(SqlError::denied("replication connections are not allowed"));
                }
                _ if name.starts_with("_pq_.") => {
                    text().map(|_| startup.unknown_extensions.push(name))?
                }
                _ => startup.settings.push((name, text()?)),
            }
        }
        fields.end()?;
        if startup.user.is_empty() {
            return Err(violation("no user name specified in startup packet"));
        }
        // As in Postgres, a parameter of its own overrides the same in `options`.
        startup.settings.splice(..0, options);
        Ok(startup)
    }

    /// Writes NegotiateProtocolVersion, if the client asked for more than there is.
    pub fn negotiate(&self, out: &mut Vec<u8>) {
        if self.minor <= NEWEST_MINOR && self.unknown_extensions.is_empty() {
            return;
        }
        super::frame::write(out, b'v', |out| {
            out.extend_from_slice(
                &(3 << 16 | u32::from(self.minor.min(NEWEST_MINOR))).to_be_bytes(),
            );
            out.extend_from_slice(&(self.unknown_extensions.len() as u32).to_be_bytes());
            self.unknown_extensions
                .iter()
                .for_each(|name| super::frame::put_text(out, name.as_bytes()));
        });
    }

    pub fn cancel_key_bytes(&self) -> usize {
        if self.minor >= 2 { 32 } else { 4 }
    }
}

/// Takes `-c name=value` and `--name=value`, where a backslash protects the next character.
fn read_options(options: &str) -> Result<Vec<(String, String)>, SqlError> {
    let (mut words, mut characters) = (vec![String::new()], options.chars());
    while let Some(c) = characters.next() {
        match (c, words.last_mut()) {
            ('\\', Some(word)) => word.extend(characters.next()),
            (c, Some(word)) if !c.is_ascii_whitespace() => word.push(c),
            _ => words.push(String::new()),
        }
    }
    let mut words = words
        .iter()
        .map(String::as_str)
        .filter(|word| !word.is_empty());
    let mut settings = Vec::new();
    while let Some(word) = words.next() {
        let setting = if word == "-c" {
            words.next()
        } else {
            word.strip_prefix("-c").or(word.strip_prefix("--"))
        };
        let Some((name, value)) = setting.and_then(|setting| setting.split_once('=')) else {
            return Err(SqlError::syntax(format!(
                "invalid start-up option {:?}",
                setting.unwrap_or(word)
            ))
            .with_hint("Write each as -c name=value."));
        };
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_read_as_postgres_reads_them() {
        let read =
            read_options(r" -c search_path=a,\ b  -cwork_mem=4MB --statement-timeout=7s").unwrap();
        let pairs: Vec<_> = read
            .iter()
            .map(|(name, value)| (&**name, &**value))
            .collect();
        assert_eq!(
            pairs,
            [
                ("search_path", "a, b"),
                ("work_mem", "4MB"),
                ("statement_timeout", "7s")
            ]
        );
        for broken in ["-c", "-c work_mem", "-F", "role=app"] {
            assert!(read_options(broken).is_err(), "{broken}");
        }
    }

    #[test]
    fn a_packet_cut_at_any_byte_is_an_error() {
        let packet = b"\0\x03\0\x02user\0ida\0options\0-c a.b=c\0\0";
        assert!(Opening::read(packet).is_ok());
        assert!((0..packet.len()).all(|end| Opening::read(&packet[..end]).is_err()));
    }
}
