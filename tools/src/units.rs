//! Sizes, durations and times, as people type and read them.

use std::time::Duration;

use jiff::{Timestamp, civil, tz::TimeZone};

pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = text.trim().parse().ok().and_then(|bare| Duration::try_from_secs_f64(bare).ok());
    seconds
        .or_else(|| humantime::parse_duration(text.trim()).ok())
        .ok_or_else(|| "write a duration like 90s, 2h 30m or 7d".into())
}

pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| "write a size like 500MB, 1.5GB or 10 GiB".into())
}

/// Milliseconds since 1970. A time without an offset is local, and a date alone means its end.
pub(crate) fn parse_time(text: &str) -> Result<i64, String> {
    let text = text.trim();
    let local =
        |time: civil::DateTime| Some(time.to_zoned_datetime(TimeZone::system()).ok()?.timestamp());
    let time = if let Ok(time) = text.parse::<Timestamp>() {
        Some(time)
    } else if let Ok(seconds) = text.trim_start_matches('@').parse::<f64>() {
        Timestamp::from_millisecond((seconds * 1000.0) as i64).ok().filter(|_| seconds.is_finite())
    } else if let Ok(span) = humantime::parse_duration(text.trim_end_matches("ago").trim()) {
        Timestamp::now().checked_sub(span).ok()
    } else if text.contains(':') {
        text.parse().ok().and_then(local)
    } else {
        text.parse().ok().and_then(|day: civil::Date| local(day.to_datetime(civil::Time::MAX)))
    };
    time.map(Timestamp::as_millisecond).ok_or_else(|| {
        "write a time like 2031-05-17, \"2031-05-17 14:30\", 2031-05-17T12:30:00Z or \"2h ago\""
            .into()
    })
}

pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

/// A span in its two largest units.
pub(crate) fn span(seconds: u64) -> String {
    let (days, hours, minutes) = (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
    let parts = [(days, "d"), (hours, "h"), (minutes, "m"), (seconds % 60, "s")];
    let largest = parts.iter().skip_while(|(count, _)| *count == 0).take(2);
    let words: Vec<_> = largest
        .filter(|(count, _)| *count > 0)
        .map(|(count, unit)| format!("{count}{unit}"))
        .collect();
    if words.is_empty() { "0s".into() } else { words.join(" ") }
}

/// An age, which may be only a lower bound.
pub(crate) fn ago(seconds: u64, at_least: bool) -> String {
    format!("{}{} ago", if at_least { "at least " } else { "" }, span(seconds))
}

/// Milliseconds since 1970 in local time.
pub(crate) fn time(ms: i64) -> String {
    let local =
        Timestamp::from_millisecond(ms).map(|time| time.to_zoned_datetime(TimeZone::system()));
    local.map_or_else(|_| "?".into(), |time| time.strftime("%Y-%m-%d %H:%M:%S").to_string())
}

/// `1 file` or `2 files`.
pub(crate) fn count(count: impl TryInto<u64>, thing: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_people_type() {
        assert_eq!(parse_duration("2h 30m"), Ok(Duration::from_secs(9000)));
        assert_eq!(parse_duration("1.5h"), Ok(Duration::from_secs(5400)));
        assert_eq!(parse_duration("90"), Ok(Duration::from_secs(90)));
        assert_eq!(parse_size("1.5GB"), Ok(1_500_000_000));
        assert_eq!(parse_size("10 GiB"), Ok(10 << 30));
        assert_eq!(parse_time("1970-01-01T01:00:01.5+01:00"), Ok(1500));
        assert!(parse_time("2031-05-17") > parse_time("2031-05-17 23:59"));
        assert!(parse_time("2h ago").unwrap() < parse_time("1h").unwrap());
        for wrong in ["", "soon", "-5s", "nan"] {
            assert!(parse_duration(wrong).is_err() && parse_size(wrong).is_err(), "{wrong}");
            assert!(parse_time(wrong).is_err(), "{wrong}");
        }
    }
}
