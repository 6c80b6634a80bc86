//! Points in time, over the whole range that a file can carry.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// Seconds since the Unix epoch, and nanoseconds forward from that second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time {
    pub secs: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn from_nanos(nanos: impl Into<i128>) -> Self {
        let nanos = nanos.into();
        Self { secs: nanos.div_euclid(NANOS_PER_SECOND) as i64, nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32 }
    }

    /// Nanoseconds since the epoch, saturating outside the years 1678 to 2262.
    pub fn as_nanos(self) -> i64 {
        let nanos = i128::from(self.secs) * NANOS_PER_SECOND + i128::from(self.nanos);
        nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }
}

fn zoned(nanos: i64) -> jiff::ZonedDateTime {
    let timestamp = jiff::Timestamp::from_nanosecond(nanos.into()).unwrap_or_default();
    timestamp.to_zoned_datetime(jiff::tz::TimeZone::system())
}

/// Nanoseconds since the epoch as a person reads them, in the local time zone.
pub(crate) fn local(nanos: i64) -> String {
    zoned(nanos).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

/// As [`local`], with nothing left to guess.
pub(crate) fn with_weekday_and_zone(nanos: i64) -> String {
    zoned(nanos).strftime("%A %Y-%m-%d %H:%M:%S %Z").to_string()
}

/// As [`local`], in at most 12 characters. The further back it is, the less exact.
pub(crate) fn brief(nanos: i64) -> String {
    let then = zoned(nanos);
    let now = jiff::ZonedDateTime::now();
    let format = match then.date() {
        date if date == now.date() => "%H:%M:%S",
        date if date.year() == now.year() => "%b %d %H:%M",
        _ => "%Y-%m-%d",
    };
    then.strftime(format).to_string()
}

/// Nanoseconds since the epoch in RFC 3339.
pub(crate) fn rfc3339(nanos: i64) -> String {
    zoned(nanos).timestamp().to_string()
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self::from_nanos(nanos)
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.secs.unsigned_abs());
        let second = if time.secs < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        let fraction = Duration::from_nanos(time.nanos.into());
        second.and_then(|second| second.checked_add(fraction)).unwrap_or(UNIX_EPOCH)
    }
}

impl From<Time> for rustix::fs::Timespec {
    fn from(time: Time) -> Self {
        Self { tv_sec: time.secs, tv_nsec: time.nanos.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extreme_times_survive_the_system_clock_type() {
        for secs in [i64::MIN, -1, 0, 1 << 40, i64::MAX] {
            let time = Time { secs, nanos: 999_999_999 };
            assert_eq!(Time::from(SystemTime::from(time)), time);
        }
    }
}
