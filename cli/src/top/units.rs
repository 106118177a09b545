//! Formats counts, times and gauges to fit in few columns.

use std::time::Duration;

/// A count in at most five characters, with an SI prefix if it needs one.
pub(super) fn count(value: f64) -> String {
    let scaled = [(1e15, "P"), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    match scaled.into_iter().find(|(unit, _)| value >= 0.9995 * unit && value >= 99_999.5) {
        Some((unit, prefix)) if value < 9.995 * unit => format!("{:.2}{prefix}", value / unit),
        Some((unit, prefix)) if value < 99.95 * unit => format!("{:.1}{prefix}", value / unit),
        Some((unit, prefix)) => format!("{:.0}{prefix}", value / unit),
        None => format!("{value:.0}"),
    }
}

pub(super) fn rate(value: Option<f64>) -> String {
    value.map_or("-".into(), count)
}

/// A time in microseconds, shown in µs, ms or s.
pub(crate) fn micros(value: u64) -> String {
    match value {
        ..1000 => format!("{value} µs"),
        1000..100_000 => format!("{:.1} ms", value as f64 / 1e3),
        100_000..1_000_000 => format!("{} ms", value / 1000),
        _ => format!("{:.1} s", value as f64 / 1e6),
    }
}

/// A time in seconds, shown in its two largest units.
pub(super) fn seconds(value: u64) -> String {
    let text = humantime::format_duration(Duration::from_secs(value)).to_string();
    Vec::from_iter(text.split(' ').take(2)).join(" ")
}

/// A gauge of `width` cells, and its percentage.
pub(super) fn bar(share: f64, width: usize) -> String {
    let share = if share.is_nan() { 0.0 } else { share.clamp(0.0, 1.0) };
    let filled = (share * width as f64).round() as usize;
    format!("[{}{}] {:3.0}%", "|".repeat(filled), " ".repeat(width - filled), 100.0 * share)
}
