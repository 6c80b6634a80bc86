//! REV: the ways in which a person names a moment.

use jiff::civil::{Date, DateTime};
use jiff::{Span, Timestamp, ZonedDateTime};

use super::spoken::{self, time_of_day};
use crate::opcode::Seq;
use crate::{Error, ErrorKind, Result, text};

pub(super) const SPELLINGS: &str = "a REV is a seq from `everfs log`, a mark, an age (10m, 2 hours ago), a local time (14:05, 2026-03-01 14:05) or RFC 3339";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rev {
    Now,
    Seq(Seq),
    /// `N^`: just before the save that ends at this seq.
    Before(Seq),
    Time(Timestamp),
    Mark(String),
}

impl Rev {
    /// What is no number, age or time is taken for a mark. Where there is no such mark, it may still be a time in
    /// words: see [`Self::parse_without_mark`]. `now` gives the time zone too.
    pub fn parse(rev: &str, now: &ZonedDateTime) -> Result<Self> {
        let rev = rev.trim();
        let shown = text::escape(rev.as_bytes());
        let lower = rev.to_lowercase();
        if rev.is_empty() || rev.len() > 255 {
            return Err(Error::of(ErrorKind::Invalid, "a REV has 1 to 255 bytes").hint(SPELLINGS));
        }
        if is_number(rev) {
            return Ok(Self::Seq(rev.parse().map_or(Seq::MAX, Seq)));
        }
        if let Some(number) = rev.strip_suffix('^').filter(|number| is_number(number)) {
            return Ok(Self::Before(number.parse().map_or(Seq::MAX, Seq)));
        }
        if lower == "now" {
            return Ok(Self::Now);
        }
        if let Ok(time) = rev.parse() {
            return Ok(Self::Time(time));
        }
        if let Some(age) = age(&lower) {
            if let Some(number) = rev.trim_end_matches("ago").trim_end_matches([' ', '.']).strip_suffix('M')
                && number.trim_end().bytes().all(|byte| byte.is_ascii_digit())
            {
                let number = number.trim_end();
                return Err(Error::of(
                    ErrorKind::Invalid,
                    format!("{shown} is ambiguous: M may mean months or minutes"),
                )
                .hint(format!("write {number}mo or {number}m")));
            }
            let then = now.checked_sub(age).map_or(Timestamp::MIN, |then| then.timestamp());
            return Ok(Self::Time(then));
        }
        if let Some(local) = local_time(&lower, now) {
            return spoken::in_local_zone(local, now, &shown).map(Self::Time);
        }
        if has_date_with_year_last(&lower)
            && let Some(time) = spoken::time(rev, now)?
        {
            return Ok(Self::Time(time));
        }
        Ok(Self::Mark(rev.into()))
    }

    /// As [`Self::parse`], once it is known that no mark has this name. `monday` may name a mark, and else a day.
    pub fn parse_without_mark(rev: &str, now: &ZonedDateTime) -> Result<Self> {
        let parsed = Self::parse(rev, now)?;
        let Self::Mark(name) = &parsed else { return Ok(parsed) };
        Ok(spoken::time(name, now)?.map_or(parsed, Self::Time))
    }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// As in `10m` or `2 hours ago`.
fn age(rev: &str) -> Option<Span> {
    // Git users join the words with dots.
    let rev = if rev.ends_with(".ago") { rev.replace('.', " ") } else { rev.into() };
    let rev = if rev == "yesterday" { "1 day" } else { &rev };
    if !rev.starts_with(|c: char| c.is_ascii_digit()) || rev.contains(':') {
        return None;
    }
    let span = jiff::fmt::friendly::SpanParser::new().parse_span(rev).ok()?;
    Some(span.abs())
}

/// A time of today, the start of a day, or a day and a time.
fn local_time(rev: &str, now: &ZonedDateTime) -> Option<DateTime> {
    if let Some(time) = time_of_day(rev) {
        return Some(now.date().to_datetime(time));
    }
    if let Some(date) = day(rev, now) {
        return Some(date.into());
    }
    let (date, time) = rev.split_once(' ').or_else(|| rev.split_once('t'))?;
    Some(day(date, now)?.to_datetime(time_of_day(time)?))
}

fn day(text: &str, now: &ZonedDateTime) -> Option<Date> {
    let has_year_first = text.find(['-', '/', '.']) == Some(4);
    match text {
        "today" => Some(now.date()),
        "yesterday" => now.date().yesterday().ok(),
        _ if has_year_first => Date::strptime("%Y-%m-%d", text.replace(['/', '.'], "-")).ok(),
        _ => None,
    }
}

/// As in `01/02/2026`.
fn has_date_with_year_last(rev: &str) -> bool {
    let date = rev.split([' ', 't']).next().unwrap_or_default();
    let numbers: Vec<&str> = date.split(['/', '.', '-']).collect();
    let [first, second, year] = numbers[..] else { return false };
    let are_numbers = numbers.iter().all(|number| number.parse::<u16>().is_ok());
    are_numbers && first.len() <= 2 && second.len() <= 2 && year.len() == 4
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
        return Err(Error::of(ErrorKind::Invalid, format!("\"{shown}\" cannot name a mark"))
            .hint("use 1 to 255 bytes, without slashes, control characters, a leading dash or spaces at the ends"));
    }
    if !matches!(Rev::parse(name, &ZonedDateTime::now()), Ok(Rev::Mark(_))) {
        let message = format!("a mark named {shown} would be ambiguous: that also reads as a seq, an age or a time");
        return Err(Error::of(ErrorKind::Invalid, message).hint(format!("try at-{shown}")));
    }
    Ok(())
}

pub(super) fn reads_as_mark(rev: &str) -> bool {
    matches!(Rev::parse_without_mark(rev, &ZonedDateTime::now()), Ok(Rev::Mark(_)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(rev: &str) -> Result<Rev> {
        let zone = jiff::tz::TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        Rev::parse_without_mark(rev, &"2026-11-10T15:00:00Z".parse::<Timestamp>().unwrap().to_zoned_datetime(zone))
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
            ("monday", "11-08T23:00:00"),
            ("Tuesday", "11-09T23:00:00"),
            ("last tuesday", "11-02T23:00:00"),
            ("fri 2:05 pm", "11-06T13:05:00"),
            ("tuesday 18:00", "11-03T17:00:00"),
            ("noon", "11-10T11:00:00"),
            ("midnight", "11-09T23:00:00"),
            ("yesterday at noon", "11-09T11:00:00"),
            ("14:05 yesterday", "11-09T13:05:00"),
            ("an hour ago", "11-10T14:00:00"),
            ("half an hour ago", "11-10T14:30:00"),
            ("two days ago", "11-08T15:00:00"),
            ("last week", "11-03T15:00:00"),
            ("@1772373900", "03-01T14:05:00"),
            ("1772373900 +0100", "03-01T14:05:00"),
            ("Sun Mar  1 14:05:00 UTC 2026", "03-01T14:05:00"),
            ("Sun Mar  1 02:05:00 PM CET 2026", "03-01T13:05:00"),
            ("Sun 25 Oct 02:30:00 CEST 2026", "10-25T00:30:00"),
            ("Sun Mar 1 14:05:00 2026 -0500", "03-01T19:05:00"),
            ("Sun, 01 Mar 2026 14:05:00 +0100", "03-01T13:05:00"),
            ("2026-03-01 14:05:00 +0530", "03-01T08:35:00"),
            ("2026-03-01 14:05:00.000000000 +0100", "03-01T13:05:00"),
            ("March 1st", "02-28T23:00:00"),
            ("24.3.2026 09:00", "03-24T08:00:00"),
            ("03/24/2026", "03-23T23:00:00"),
            ("3/3/2026", "03-02T23:00:00"),
        ] {
            assert_eq!(parse(rev).unwrap(), Rev::Time(format!("2026-{instant}Z").parse().unwrap()), "{rev}");
        }
    }

    #[test]
    fn what_could_mean_two_things_is_refused() {
        for rev in ["01/02/2026", "1.2.2026 14:05", "2026-10-25 02:30", "6M", "6 M ago", "Mar 1 14:05 IST 2026"] {
            assert!(parse(rev).unwrap_err().message.contains("ambiguous"), "{rev}");
        }
        for name in ["42", "42^", "24.3.2026", "10m", "14:05", "now", "2026-03-01"] {
            assert!(check_mark_name(name).unwrap_err().message.contains("ambiguous"), "{name}");
        }
    }

    #[test]
    fn ordinary_names_are_marks() {
        for name in ["before-refactor", "v1.2.3", "1.2.3", "m1", "p1d", "step 2", "größe", "may", "utc", "at"] {
            assert_eq!(parse(name).unwrap(), Rev::Mark(name.into()));
            check_mark_name(name).unwrap();
        }
    }
}
