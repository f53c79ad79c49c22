//! A route's `hours`: a weekly span on a time zone's wall clock.

use jiff::tz::TimeZone;
use pausegate_wire::time::Time;
use serde::{Deserialize, Serialize};

const DAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];
const MINUTES_A_DAY: u16 = 24 * 60;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    zone: String,
    days: Option<String>,
    from: Option<String>,
    to: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct Hours {
    written: Written,
    zone: TimeZone,
    /// Monday first.
    days: [bool; 7],
    from: u16,
    to: u16,
}

impl Hours {
    /// A span over midnight belongs to the day on which it starts.
    pub fn contain(&self, at: Time) -> bool {
        let local = self.zone.to_datetime(at.timestamp());
        let minute =
            u16::from(local.hour().unsigned_abs()) * 60 + u16::from(local.minute().unsigned_abs());
        let day = usize::from(local.weekday().to_monday_zero_offset().unsigned_abs());
        let (today, yesterday) = (self.days[day % 7], self.days[(day + 6) % 7]);
        match self.from < self.to {
            true => today && (self.from..self.to).contains(&minute),
            false => (today && minute >= self.from) || (yesterday && minute < self.to),
        }
    }

    /// Such as `Tue 07:00 in Asia/Singapore`.
    pub fn local_time(&self, at: Time) -> String {
        let local = self.zone.to_datetime(at.timestamp());
        format!("{} in {}", local.strftime("%a %H:%M"), self.written.zone)
    }
}

impl From<Hours> for Written {
    fn from(hours: Hours) -> Self {
        hours.written
    }
}

impl TryFrom<Written> for Hours {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let name = written.zone.trim();
        let zone = TimeZone::get(name)
            .map_err(|_| format!("{name:?} is not an IANA zone, such as \"Europe/Berlin\""))?;
        let from = written.from.as_deref().map_or(Ok(0), minute)? % MINUTES_A_DAY;
        let to = written.to.as_deref().map_or(Ok(MINUTES_A_DAY), minute)?;
        if from == to {
            return Err("`from` and `to` are the same: leave both out for the whole day".into());
        }
        let days = written.days.as_deref().map_or(Ok([true; 7]), days)?;
        Ok(Self {
            written,
            zone,
            days,
            from,
            to,
        })
    }
}

fn minute(text: &str) -> Result<u16, String> {
    let parsed = text.trim().split_once(':').and_then(|(hour, minute)| {
        let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok()?);
        let total = u16::from(hour) * 60 + u16::from(minute);
        (minute < 60 && total <= MINUTES_A_DAY).then_some(total)
    });
    parsed.ok_or_else(|| {
        format!("{text:?} is not a time of day: write it like \"09:00\" or \"18:30\"")
    })
}

fn days(text: &str) -> Result<[bool; 7], String> {
    let index = |name: &str| {
        let name = name.trim().to_lowercase();
        (DAYS
            .iter()
            .position(|day| name.len() >= 3 && day.starts_with(&name)))
        .ok_or_else(|| format!("{text:?} is not days: write \"mon-fri\" or \"sat,sun\""))
    };
    let mut chosen = [false; 7];
    for part in text.split(',') {
        let (first, last) = part.split_once(['-', '–']).unwrap_or((part, part));
        let (first, last) = (index(first)?, index(last)?);
        for step in 0..=(last + 7 - first) % 7 {
            chosen[(first + step) % 7] = true;
        }
    }
    Ok(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(hours: &str, cases: &[(&str, bool)]) {
        let hours: Hours = toml::from_str(&hours.replace("; ", "\n")).unwrap();
        for (at, inside) in cases {
            assert_eq!(hours.contain(at.parse().unwrap()), *inside, "{at}");
        }
    }

    #[test]
    fn days_are_those_of_the_zone() {
        check(
            "zone = 'Asia/Singapore'; days = 'mon-fri'; from = '07:00'; to = '18:00'",
            &[
                ("2027-01-03T23:00:00Z", true),
                ("2027-01-03T22:59:59Z", false),
                ("2027-01-04T10:00:00Z", false),
                ("2027-01-08T23:00:00Z", false),
            ],
        );
    }

    #[test]
    fn a_night_belongs_to_the_day_it_starts() {
        check(
            "zone = 'UTC'; days = 'Fri-Sun'; from = '22:00'; to = '06:00'",
            &[
                ("2027-01-08T05:00:00Z", false),
                ("2027-01-08T22:00:00Z", true),
                ("2027-01-11T05:59:00Z", true),
                ("2027-01-11T22:00:00Z", false),
            ],
        );
    }

    #[test]
    fn the_wall_clock_follows_daylight_saving() {
        check(
            "zone = 'America/New_York'; from = '09:00'; to = '17:00'",
            &[
                ("2027-03-13T13:30:00Z", false),
                ("2027-03-14T13:30:00Z", true),
            ],
        );
    }
}
