//! DASH's small notations: segment templates and durations.

const WIDEST_NUMBER: usize = 32;

/// What a template's `$Name$`s stand for.
pub struct Identifiers<'a> {
    pub representation: &'a str,
    pub bandwidth: u64,
    pub number: u64,
    pub time: u64,
}

impl Identifiers<'_> {
    pub fn fill(&self, template: &str) -> String {
        let fill_one = |(place, part): (usize, &str)| {
            let (name, format) = part.split_once('%').unwrap_or((part, ""));
            let width = format.trim_end_matches('d').parse().unwrap_or(0).min(WIDEST_NUMBER);
            match name {
                _ if place % 2 == 0 => part.to_owned(),
                "" => "$".into(),
                "RepresentationID" => self.representation.into(),
                "Bandwidth" => format!("{:0width$}", self.bandwidth),
                "Number" => format!("{:0width$}", self.number),
                "Time" => format!("{:0width$}", self.time),
                _ => format!("${part}$"),
            }
        };
        template.split('$').enumerate().map(fill_one).collect()
    }
}

/// From a duration such as `PT1H2M3.5S`.
pub fn seconds(duration: &str) -> Option<f64> {
    let rest = duration.strip_prefix('P')?;
    let (date, time) = rest.split_once('T').unwrap_or((rest, ""));
    let sum = |text: &str, units: [(char, f64); 3]| {
        let term = |term: &str| {
            units.iter().find_map(|(unit, size)| {
                Some(term.strip_suffix(*unit)?.parse::<f64>().ok()? * size)
            })
        };
        text.split_inclusive(|letter: char| letter.is_ascii_alphabetic())
            .map(term)
            .sum::<Option<f64>>()
    };
    let days = sum(date, [('Y', 365.0), ('M', 30.0), ('D', 1.0)])?;
    Some(days * 86_400.0 + sum(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?)
}
