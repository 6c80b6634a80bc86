//! REV: the ways in which a person names a moment.

use jiff::civil::{Date, DateTime, Time};
use jiff::{Span, Timestamp, ZonedDateTime};

use crate::opcode::Seq;
use crate::{Error, Result, text};

pub(super) const SPELLINGS: &str = "a REV is a seq from `everfs log`, a mark, an age (10m, 2 hours ago), a local time (14:05, 2026-03-01 14:05) or RFC 3339";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rev {
    Now,
    Seq(Seq),
    Time(Timestamp),
    Mark(String),
}

impl Rev {
    /// What is no number, age or time is taken for a mark. `now` gives the time zone too.
    pub fn parse(rev: &str, now: &ZonedDateTime) -> Result<Self> {
        let rev = rev.trim();
        let shown = text::escape(rev.as_bytes());
        let lower = rev.to_lowercase();
        if rev.is_empty() || rev.len() > 255 {
            return Err(Error::new("a REV has 1 to 255 bytes").hint(SPELLINGS));
        }
        if rev.bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(Self::Seq(rev.parse().map_or(Seq::MAX, Seq)));
        }
        if lower == "now" {
            return Ok(Self::Now);
        }
        if let Ok(time) = rev.parse() {
            return Ok(Self::Time(time));
        }
        if let Some(age) = age(&lower) {
            let then = now.checked_sub(age).map_or(Timestamp::MIN, |then| then.timestamp());
            return Ok(Self::Time(then));
        }
        if let Some(local) = local_time(&lower, now) {
            let zoned = now.time_zone().to_ambiguous_timestamp(local).unambiguous();
            return zoned.map(Self::Time).map_err(|_| {
                Error::new(format!("{shown} is ambiguous: the clocks changed then"))
                    .hint("add the offset, as in 2026-10-25T02:30+02:00")
            });
        }
        let date = lower.split([' ', 't']).next().unwrap_or_default();
        let numbers: Vec<&str> = date.split(['/', '.', '-']).collect();
        if matches!(numbers[..], [a, b, year] if a.len() <= 2 && b.len() <= 2 && year.len() == 4)
            && numbers.iter().all(|n| n.parse::<u16>().is_ok())
        {
            return Err(Error::new(format!("{shown} is ambiguous: day and month can be read either way"))
                .hint("write the date as 2026-03-01"));
        }
        Ok(Self::Mark(rev.into()))
    }
}

fn age(rev: &str) -> Option<Span> {
    // Git users join the words with dots.
    let rev = if rev.ends_with(".ago") { rev.replace('.', " ") } else { rev.into() };
    let rev = if rev == "yesterday" { "1 day" } else { &rev };
    let is_age = rev.starts_with(|c: char| c.is_ascii_digit()) && !rev.contains(':');
    jiff::fmt::friendly::SpanParser::new().parse_span(rev).ok().filter(|_| is_age).map(Span::abs)
}

fn local_time(rev: &str, now: &ZonedDateTime) -> Option<DateTime> {
    let clock = |text: &str| {
        let text = text.replace(' ', "").to_uppercase();
        let formats = ["%H:%M", "%H:%M:%S%.f", "%I:%M%p", "%I:%M:%S%p", "%I%p"];
        formats.iter().find_map(|format| Time::strptime(format, &text).ok())
    };
    let day = |text: &str| match text {
        "today" => Some(now.date()),
        "yesterday" => now.date().yesterday().ok(),
        _ if text.find(['-', '/', '.']) == Some(4) => Date::strptime("%Y-%m-%d", text.replace(['/', '.'], "-")).ok(),
        _ => None,
    };
    let both = || {
        let (date, time) = rev.split_once(' ').or_else(|| rev.split_once('t'))?;
        Some(day(date)?.to_datetime(clock(time)?))
    };
    clock(rev).map(|time| now.date().to_datetime(time)).or_else(|| day(rev).map(DateTime::from)).or_else(both)
}

/// A mark's name must read as nothing else, and must do as a directory's name.
pub fn check_mark_name(name: &str) -> Result<()> {
    let shown = text::escape(name.as_bytes());
    if matches!(name, "" | "." | "..")
        || name.len() > 255
        || name.starts_with('-')
        || name.contains(|c: char| c == '/' || c.is_control())
        || name != name.trim()
    {
        return Err(Error::new(format!("\"{shown}\" cannot name a mark"))
            .hint("use 1 to 255 bytes, without slashes, control characters, a leading dash or spaces at the ends"));
    }
    match Rev::parse(name, &ZonedDateTime::now()) {
        Ok(Rev::Mark(_)) => Ok(()),
        _ => Err(Error::new(format!(
            "a mark named {shown} would be ambiguous: that also reads as a seq, an age or a time"
        ))
        .hint(format!("try at-{shown}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(rev: &str) -> Result<Rev> {
        let zone = jiff::tz::TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        Rev::parse(rev, &"2026-11-10T15:00:00Z".parse::<Timestamp>().unwrap().to_zoned_datetime(zone))
    }

    #[test]
    fn every_spelling_of_a_time_names_the_right_instant() {
        for (rev, instant) in [
            ("90s", "11-10T14:58:30"),
            ("10m", "11-10T14:50:00"),
            ("2h", "11-10T13:00:00"),
            ("1h30m", "11-10T13:30:00"),
            ("3d", "11-07T15:00:00"),
            (" 2 Hours ago\r", "11-10T13:00:00"),
            ("2.hours.ago", "11-10T13:00:00"),
            ("yesterday", "11-09T15:00:00"),
            ("14:05", "11-10T13:05:00"),
            ("9:05:07", "11-10T08:05:07"),
            ("2:05 pm", "11-10T13:05:00"),
            ("yesterday 14:05", "11-09T13:05:00"),
            ("2026-03-01", "02-28T23:00:00"),
            ("2026-03-01 14:05", "03-01T13:05:00"),
            ("2026/7/1 14:05", "07-01T12:05:00"),
            ("2026-03-01T14:05:09", "03-01T13:05:09"),
            ("2026-03-01T14:05:00Z", "03-01T14:05:00"),
            ("2026-03-01 14:05:00-05:00", "03-01T19:05:00"),
        ] {
            assert_eq!(parse(rev).unwrap(), Rev::Time(format!("2026-{instant}Z").parse().unwrap()), "{rev}");
        }
    }

    #[test]
    fn what_could_mean_two_things_is_refused() {
        for rev in ["01/02/2026", "1.2.2026 14:05", "2026-10-25 02:30"] {
            assert!(parse(rev).unwrap_err().message.contains("ambiguous"), "{rev}");
        }
        for name in ["42", "10m", "14:05", "now", "2026-03-01"] {
            assert!(check_mark_name(name).unwrap_err().message.contains("ambiguous"), "{name}");
        }
    }

    #[test]
    fn ordinary_names_are_marks() {
        for name in ["before-refactor", "v1.2.3", "1.2.3", "m1", "p1d", "step 2", "größe"] {
            assert_eq!(parse(name).unwrap(), Rev::Mark(name.into()));
            check_mark_name(name).unwrap();
        }
    }
}
