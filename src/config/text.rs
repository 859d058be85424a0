//! Reads text files as editors save them. Every file of the configuration is read here.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub const MAX_FILE_BYTES: usize = 1 << 20;

/// The text of a file, without a byte-order mark and with `\n` line ends.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_BYTES {
        let reason = format!("the file is larger than {} MiB", MAX_FILE_BYTES >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, reason));
    }
    let text = decode(&bytes);
    if text.contains('\0') {
        let reason = "the file is not text in UTF-8 or UTF-16";
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    Ok(normalize(&text))
}

/// Drops the marks that editors leave at either end of a file, and makes every line end `\n`.
pub fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a value.
fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}
