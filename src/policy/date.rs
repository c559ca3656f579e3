//! The three forms of an HTTP date (RFC 9110 §5.6.7), in any letter case.

use http::HeaderMap;
use http::header::AsHeaderName;

use super::fields;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Seconds since 1970; earlier dates count as 0.
pub fn parse(text: &str) -> Option<u64> {
    // Nearly every date is in the preferred form, which this reads without allocating.
    if let Some(Ok(time)) = (text.len() == 29).then(|| httpdate::parse_http_date(text)) {
        return Some(time.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs());
    }
    let text = text.trim().to_ascii_lowercase();
    let short_weekday = |name: &str| WEEKDAYS.iter().any(|weekday| weekday[..3] == *name);
    let (day, month, year, time) = match text.split(' ').collect::<Vec<_>>()[..] {
        [weekday, day, month, year, time, "gmt"] if short_weekday(weekday.strip_suffix(',')?) => {
            (digits(day, 2)?, month, digits(year, 4)?, time)
        }
        [weekday, date, time, "gmt"] if WEEKDAYS.contains(&weekday.strip_suffix(',')?) => {
            let [day, month, year] = date.split('-').collect::<Vec<_>>()[..] else { return None };
            let year = digits(year, 2)?;
            (digits(day, 2)?, month, year + if year < 77 { 2000 } else { 1900 }, time)
        }
        [weekday, month, "", day, time, year] if short_weekday(weekday) => {
            (digits(day, 1)?, month, digits(year, 4)?, time)
        }
        [weekday, month, day, time, year] if short_weekday(weekday) => {
            (digits(day, 2)?, month, digits(year, 4)?, time)
        }
        _ => return None,
    };
    let month = MONTHS.iter().position(|name| *name == month)?;
    let [hour, minute, second] = time.split(':').collect::<Vec<_>>()[..] else { return None };
    let hour = digits(hour, 2)?;
    let minute = digits(minute, 2)?;
    let second = digits(second, 2)?;
    let leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let lengths = [31, 28 + i64::from(leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    if !(1..=lengths[month]).contains(&day) || hour > 23 || minute > 59 || second > 60 {
        return None;
    }
    let days_before = |year: i64| 365 * year + (year - 1) / 4 - (year - 1) / 100 + (year - 1) / 400;
    let days =
        days_before(year) - days_before(1970) + lengths[..month].iter().sum::<i64>() + day - 1;
    Some((days * 86_400 + hour * 3600 + minute * 60 + second).max(0) as u64)
}

fn digits(text: &str, count: usize) -> Option<i64> {
    fields::number(text).filter(|_| text.len() == count).map(|number| number as i64)
}

pub fn of_header(headers: &HeaderMap, name: impl AsHeaderName) -> Option<u64> {
    parse(fields::text(headers, name)?)
}

pub fn format(seconds: u64) -> String {
    const END_OF_9999: u64 = 253_402_300_799;
    httpdate::fmt_http_date(
        std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds.min(END_OF_9999)),
    )
}
