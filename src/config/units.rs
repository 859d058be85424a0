//! Durations and sizes, read and written.

use std::time::Duration;

use bytesize::{ByteSize, GIB, KIB, MIB};

use super::error::expected;

/// Bounds every duration, so that no sum of them overflows.
pub const YEAR: Duration = Duration::from_secs(31_557_600);

/// Reads `"500ms"`, `"1h30m"` or a bare number of seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    duration(text, "s")
}

/// Reads a duration in which a bare number counts in `bare_unit`.
pub fn duration(text: &str, bare_unit: &str) -> Result<Duration, String> {
    let text = text.trim();
    let malformed = || expected(r#"a duration such as "500ms", "30s" or "1h30m""#, text);
    let mut units = text.split(|c: char| !c.is_alphabetic());
    if units.any(|unit| unit == "M") {
        return Err(format!(r#"{text:?} could mean minutes or months: write "m" for minutes"#));
    }
    if has_split_number(text) {
        return Err(malformed());
    }
    let mut spelled = text.to_lowercase();
    if text.chars().all(is_numeric) {
        spelled.push_str(bare_unit);
    }
    match humantime::parse_duration(&spelled) {
        Ok(duration) if duration > YEAR => Err(expected("at most a year", text)),
        Ok(duration) if duration.subsec_nanos() % 1_000_000 != 0 => {
            Err(expected("a whole number of milliseconds", &spelled))
        }
        Ok(duration) => Ok(duration),
        Err(_) => Err(malformed()),
    }
}

/// Reads a size. As in Unbound and systemd, `M`, `MB` and `MiB` are all powers of two.
pub fn size(text: &str) -> Result<u64, String> {
    let malformed = || expected(r#"a size such as "64MiB""#, text);
    let (number, unit) = text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()));
    let unit = match unit.trim().to_lowercase().as_str() {
        "" | "b" => "B",
        "k" | "kb" | "ki" | "kib" => "KiB",
        "m" | "mb" | "mi" | "mib" => "MiB",
        "g" | "gb" | "gi" | "gib" => "GiB",
        _ => return Err(malformed()),
    };
    let size: ByteSize = format!("{number}{unit}").parse().map_err(|_| malformed())?;
    Ok(size.as_u64())
}

pub fn show_duration(duration: Duration) -> String {
    const UNITS: [(u64, &str); 4] =
        [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
    match u64::try_from(duration.as_millis()).unwrap_or(u64::MAX) {
        0 => "0s".to_owned(),
        millis => in_largest_unit(millis, &UNITS, "ms"),
    }
}

pub fn show_size(bytes: u64) -> String {
    in_largest_unit(bytes, &[(GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")], "B")
}

fn in_largest_unit(amount: u64, units: &[(u64, &str)], smallest: &str) -> String {
    let exact = units.iter().find(|(size, _)| amount.is_multiple_of(*size));
    let (size, unit) = exact.copied().unwrap_or((1, smallest));
    format!("{}{unit}", amount / size)
}

fn is_numeric(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

/// humantime would read `1 30m` as 130 minutes.
fn has_split_number(text: &str) -> bool {
    let words = text.split_whitespace();
    let mut pairs = words.clone().zip(words.skip(1));
    pairs.any(|(left, right)| left.ends_with(is_numeric) && right.starts_with(is_numeric))
}
