//! Reads text files as editors save them. Every file of the configuration is read here.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

pub const MAX_FILE_BYTES: usize = 1 << 20;

/// The text of a file, without a byte-order mark and with `\n` line ends.
pub fn read(path: &Path) -> io::Result<String> {
    let text = read_up_to(File::open(path)?, MAX_FILE_BYTES)?;
    if text.contains('\0') {
        let reason = "the file is not text in UTF-8 or UTF-16";
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    Ok(text)
}

/// The text of a file in the form of resolv.conf.
pub fn read_system_file(path: &Path) -> io::Result<String> {
    read_data(path, MAX_FILE_BYTES)
}

/// The text of a file whose reader judges each line. It must be a regular file, because a pipe or
/// a device could block the thread that follows all the files. /dev/null counts as an empty one.
pub fn read_data(path: &Path, max_bytes: usize) -> io::Result<String> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    if !file.metadata()?.is_file() && file.metadata()?.rdev() != libc::makedev(1, 3) {
        return Err(io::Error::other("it is not a regular file"));
    }
    read_up_to(file, max_bytes)
}

/// Drops the marks that editors leave at either end of a file, and makes every line end `\n`.
pub fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

fn read_up_to(file: File, max_bytes: usize) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.take(max_bytes as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > max_bytes {
        let reason = format!("the file is larger than {} MiB", max_bytes >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, reason));
    }
    Ok(normalize(&decode(bytes)))
}

/// Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a value.
fn decode(bytes: Vec<u8>) -> String {
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes)
                .unwrap_or_else(|bad| String::from_utf8_lossy(bad.as_bytes()).into_owned());
        }
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}
