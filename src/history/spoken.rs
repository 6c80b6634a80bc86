//! Times as people say them, and as `date` and Git print them. The parts may come in any order.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{Offset, TimeZone};
use jiff::{Span, Timestamp, ZonedDateTime};

use crate::{Error, ErrorKind, Result, text};

const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const NUMBERS: [&str; 12] =
    ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve"];

/// `None` if `rev` is no time at all. One that can be read in two ways is an error.
pub(super) fn time(rev: &str, now: &ZonedDateTime) -> Result<Option<Timestamp>> {
    let shown = text::escape(rev.as_bytes());
    let lower = rev.to_lowercase().replace(',', " ");
    let words: Vec<&str> = lower.split_whitespace().collect();
    if let Some(time) = since_epoch(&words) {
        return Ok(Some(time));
    }
    if let Some(age) = age(&words) {
        return Ok(Some(now.checked_sub(age).map_or(Timestamp::MIN, |then| then.timestamp())));
    }
    let Some(parts) = Parts::read(&words) else { return Ok(None) };
    if parts.is_day_or_month_first {
        let message = format!("{shown} is ambiguous: day and month can be read either way");
        return Err(Error::of(ErrorKind::Invalid, message).hint("write the date as 2026-03-01"));
    }
    let Some(local) = parts.date_and_time(now) else { return Ok(None) };
    match parts.zone {
        None => in_local_zone(local, now, &shown).map(Some),
        Some(Zone::Offset(offset)) => Ok(offset.to_timestamp(local).ok()),
        Some(Zone::Abbreviation(name)) => in_named_zone(local, &name, now.time_zone(), &shown).map(Some),
    }
}

pub(super) fn in_local_zone(local: DateTime, now: &ZonedDateTime, shown: &str) -> Result<Timestamp> {
    now.time_zone().to_ambiguous_timestamp(local).unambiguous().map_err(|_| {
        Error::of(ErrorKind::Invalid, format!("{shown} is ambiguous: the clocks changed then"))
            .hint("add the offset, as in 2026-10-25T02:30+02:00")
    })
}

/// An abbreviation such as IST stands for several zones, so only those of the local one are taken.
fn in_named_zone(local: DateTime, name: &str, zone: &TimeZone, shown: &str) -> Result<Timestamp> {
    let readings = [zone.to_ambiguous_timestamp(local).earlier(), zone.to_ambiguous_timestamp(local).later()];
    for time in readings.into_iter().flatten() {
        if time.to_zoned_datetime(zone.clone()).strftime("%Z").to_string().eq_ignore_ascii_case(name) {
            return Ok(time);
        }
    }
    let message = format!("{shown} is ambiguous: {} is not the local time zone", name.to_uppercase());
    Err(Error::of(ErrorKind::Invalid, message).hint("give its offset instead, as in +0100"))
}

pub(super) fn time_of_day(text: &str) -> Option<Time> {
    let text = text.replace(' ', "").to_uppercase();
    let formats = ["%H:%M", "%H:%M:%S%.f", "%I:%M%p", "%I:%M:%S%p", "%I%p"];
    formats.iter().find_map(|format| Time::strptime(format, &text).ok())
}

/// `@1772373900`, or Git's `1772373900 +0100`.
fn since_epoch(words: &[&str]) -> Option<Timestamp> {
    let seconds = match words {
        [seconds] => seconds.strip_prefix('@')?,
        [seconds, zone] if offset(zone).is_some() && seconds.len() > 8 => seconds.trim_start_matches('@'),
        _ => return None,
    };
    let (whole, fraction) = seconds.split_once('.').unwrap_or((seconds, "0"));
    let nanos: u32 = format!("{fraction:0<9}").get(..9)?.parse().ok()?;
    let whole: u64 = whole.parse().ok()?;
    Timestamp::from_nanosecond(i128::from(whole) * 1_000_000_000 + i128::from(nanos)).ok()
}

/// `an hour ago`, `two days ago` or `last week`.
fn age(words: &[&str]) -> Option<Span> {
    let in_figures = match words {
        ["half", "an", "hour", "ago"] => "30 minutes".into(),
        ["a" | "an", unit, "ago"] | ["last", unit @ ("minute" | "hour" | "week" | "month" | "year")] => {
            format!("1 {unit}")
        }
        [number, unit, "ago"] => format!("{} {unit}", NUMBERS.iter().position(|word| word == number)? + 1),
        _ => return None,
    };
    jiff::fmt::friendly::SpanParser::new().parse_span(in_figures).ok()
}

/// `+0100`, `-05:00` or `+03`.
fn offset(word: &str) -> Option<Offset> {
    let digits = word.strip_prefix(['+', '-'])?.replace(':', "");
    let number = i32::from(digits.parse::<u16>().ok()?);
    let minutes = match digits.len() {
        2 => number * 60,
        4 => number / 100 * 60 + number % 100,
        _ => return None,
    };
    Offset::from_seconds(if word.starts_with('-') { -60 * minutes } else { 60 * minutes }).ok()
}

/// The place among `names`, from 1, of the one that `word` is or abbreviates.
fn place_among(names: &[&str], word: &str) -> Option<i8> {
    let place = names.iter().position(|name| word.len() >= 3 && name.starts_with(word))?;
    Some(place as i8 + 1)
}

enum Zone {
    Offset(Offset),
    Abbreviation(String),
}

#[derive(Default)]
struct Parts {
    year: Option<i16>,
    month: Option<i8>,
    day: Option<i8>,
    /// A numeric date can be read in two ways.
    is_day_or_month_first: bool,
    /// From 1 for Monday.
    weekday: Option<i8>,
    /// `last monday` is never today.
    is_last: bool,
    days_ago: Option<i8>,
    time: Option<Time>,
    zone: Option<Zone>,
}

/// Fills `slot`. A part that comes twice shows that the words are no time.
fn set<T>(slot: &mut Option<T>, value: T) -> Option<()> {
    slot.replace(value).is_none().then_some(())
}

impl Parts {
    fn read(words: &[&str]) -> Option<Self> {
        let mut parts = Self::default();
        let mut words = words.iter().peekable();
        while let Some(word) = words.next() {
            match words.next_if(|next| matches!(**next, "am" | "pm")) {
                Some(half) => set(&mut parts.time, time_of_day(&format!("{word}{half}"))?)?,
                None => parts.take(word)?,
            }
        }
        Some(parts)
    }

    fn take(&mut self, word: &str) -> Option<()> {
        match word {
            "at" | "on" => Some(()),
            "last" => {
                self.is_last = true;
                Some(())
            }
            "today" => set(&mut self.days_ago, 0),
            "yesterday" => set(&mut self.days_ago, 1),
            "noon" | "midday" => set(&mut self.time, Time::new(12, 0, 0, 0).ok()?),
            "midnight" => set(&mut self.time, Time::new(0, 0, 0, 0).ok()?),
            "utc" | "gmt" | "z" => set(&mut self.zone, Zone::Offset(Offset::UTC)),
            _ if word.starts_with(['+', '-']) => set(&mut self.zone, Zone::Offset(offset(word)?)),
            _ if word.starts_with(|c: char| c.is_ascii_digit()) => self.take_figures(word),
            _ => self.take_name(word),
        }
    }

    fn take_name(&mut self, word: &str) -> Option<()> {
        if let Some(weekday) = place_among(&WEEKDAYS, word) {
            return set(&mut self.weekday, weekday);
        }
        if let Some(month) = place_among(&MONTHS, word) {
            return set(&mut self.month, month);
        }
        let may_be_zone = (3..=5).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_alphabetic());
        if !may_be_zone || !word.ends_with(['t', 'k', 'b']) || self.time.is_none() {
            return None;
        }
        set(&mut self.zone, Zone::Abbreviation(word.into()))
    }

    fn take_figures(&mut self, word: &str) -> Option<()> {
        if let Some(time) = time_of_day(word) {
            return set(&mut self.time, time);
        }
        if let Some((date, time)) = word.split_once('t').filter(|(_, time)| time.contains(':')) {
            self.take_date(date)?;
            return set(&mut self.time, time_of_day(time)?);
        }
        let number = ["st", "nd", "rd", "th", "."].iter().find_map(|ending| word.strip_suffix(ending)).unwrap_or(word);
        match number.parse::<i16>() {
            Ok(year) if number.len() == 4 => set(&mut self.year, year),
            Ok(day) => set(&mut self.day, day.try_into().ok()?),
            Err(_) => self.take_date(word),
        }
    }

    /// With the year first, or last and in four digits.
    fn take_date(&mut self, word: &str) -> Option<()> {
        let numbers: Vec<i16> = word.split(['-', '/', '.']).map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let [year, month, day] = match numbers[..] {
            [year @ 1000..=9999, month, day]
            | [day @ 13..=31, month, year @ 1000..=9999]
            | [month, day @ 13..=31, year @ 1000..=9999] => [year, month, day],
            [first @ 1..=12, second @ 1..=12, year @ 1000..=9999] => {
                self.is_day_or_month_first = first != second;
                [year, first, second]
            }
            _ => return None,
        };
        set(&mut self.year, year)?;
        set(&mut self.month, month.try_into().ok()?)?;
        set(&mut self.day, day.try_into().ok()?)
    }

    /// Whatever is left open is chosen so that the time is the latest that has passed.
    fn date_and_time(&self, now: &ZonedDateTime) -> Option<DateTime> {
        let time = self.time.or(Time::new(0, 0, 0, 0).ok())?;
        let has_passed = |date: Date| date.to_datetime(time) <= now.datetime();
        let today = now.date();
        let date = match (self.year, self.month, self.day) {
            (Some(year), Some(month), Some(day)) => Date::new(year, month, day).ok()?,
            (None, Some(month), Some(day)) => {
                let this_year = Date::new(today.year(), month, day).ok().filter(|&date| has_passed(date));
                this_year.or(Date::new(today.year() - 1, month, day).ok())?
            }
            (None, None, None) => {
                let mut days = std::iter::successors(Some(today), |day| day.yesterday().ok());
                match (self.days_ago, self.weekday) {
                    (Some(days_ago), None) => days.nth(days_ago as usize)?,
                    (None, Some(weekday)) => days
                        .skip(self.is_last.into())
                        .find(|&day| day.weekday().to_monday_one_offset() == weekday && has_passed(day))?,
                    (None, None) if self.time.is_some() => days.find(|&day| has_passed(day))?,
                    _ => return None,
                }
            }
            _ => return None,
        };
        Some(date.to_datetime(time))
    }
}
