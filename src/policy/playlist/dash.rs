//! DASH (ISO/IEC 23009-1).

use quick_xml::escape::escape;

use super::links::{Kind, LONGEST_LINK, Link, Links};
use super::template::{Identifiers, seconds};
use super::{Edit, Rendition, choose};
use crate::policy::path::resolve_link;
use crate::policy::xml::{Node, Value};

const LINK_ATTRIBUTES: [&str; 6] =
    ["media", "initialization", "index", "sourceURL", "bitstreamSwitching", "href"];

pub struct Manifest<'a> {
    pub(super) text: &'a str,
    root: Node,
}

fn base_within(node: &Node, outer: &str) -> String {
    node.text_of("BaseURL")
        .and_then(|link| resolve_link(outer, link))
        .unwrap_or_else(|| outer.to_owned())
}

fn number(node: &Node, name: &str) -> Option<u64> {
    node.attribute(name)?.parse().ok()
}

impl<'a> Manifest<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        Node::parse(text).filter(|root| root.name == "MPD").map(|root| Self { text, root })
    }

    pub(super) fn is_live(&self) -> bool {
        self.root.attribute("type") == Some("dynamic")
    }

    pub(super) fn edits(
        &self,
        url: &str,
        respell: &dyn Fn(&str, &str) -> Option<String>,
    ) -> Vec<Edit> {
        let mut edits = Vec::new();
        collect_edits(&self.root, url, respell, &mut edits);
        edits
    }

    /// The chosen picture keeps all sound, subtitles and thumbnails.
    pub(super) fn cuts_for(&self, choice: &str) -> Result<Vec<Edit>, String> {
        let groups: Vec<_> = self.root.all("Period").flat_map(alternatives).collect();
        let described: Vec<Vec<_>> =
            groups.iter().map(|group| group.iter().map(Alternative::describe).collect()).collect();
        let all = described.concat();
        let wanted = &all[choose(&all, choice)?];
        let mut cuts = Vec::new();
        for (group, renditions) in groups.iter().zip(&described) {
            // An advert or another language may not come in that size.
            let distance = |own: &Rendition| {
                let height = own.height.unwrap_or(0).abs_diff(wanted.height.unwrap_or(0));
                (height, own.bandwidth.abs_diff(wanted.bandwidth))
            };
            let nearest = || (0..group.len()).min_by_key(|&place| distance(&renditions[place]));
            let Some(chosen) = choose(renditions, choice).ok().or_else(nearest) else { continue };
            let chosen = &group[chosen];
            let cut = |other: &Alternative| {
                let node = if std::ptr::eq(other.set, chosen.set) { other.own } else { other.set };
                (node.span.clone(), String::new())
            };
            cuts.extend(group.iter().filter(|other| !std::ptr::eq(other.own, chosen.own)).map(cut));
        }
        Ok(cuts)
    }

    pub(super) fn links(&self, url: &str) -> Result<Vec<Link>, String> {
        let (mut links, base) = (Links::default(), base_within(&self.root, url));
        let time = |node: &Node, name| node.attribute(name).and_then(seconds);
        let (periods, mut start): (Vec<_>, _) = (self.root.all("Period").collect(), 0.0);
        for (place, period) in periods.iter().enumerate() {
            start = time(period, "start").unwrap_or(start);
            let end = periods
                .get(place + 1)
                .map_or(time(&self.root, "mediaPresentationDuration"), |next| time(next, "start"));
            let duration = time(period, "duration").or(end.map(|end| end - start));
            start += duration.unwrap_or(0.0);
            for set in period.all("AdaptationSet") {
                for own in set.all("Representation") {
                    let levels = [own, set, period];
                    let base = levels
                        .iter()
                        .rev()
                        .fold(base.clone(), |outer, level| base_within(level, &outer));
                    links.track += 1;
                    Representation { levels, base, duration }.add_to(&mut links)?;
                }
            }
        }
        Ok(links.all)
    }
}

/// A representation, in its set.
struct Alternative<'a> {
    set: &'a Node,
    own: &'a Node,
}

impl<'a> Alternative<'a> {
    fn describe(&self) -> Rendition<'a> {
        Rendition {
            bandwidth: number(self.own, "bandwidth").unwrap_or(0),
            height: number(self.own, "height").or(number(self.set, "height")),
            name: self.own.attribute("id").unwrap_or_default(),
        }
    }

    /// Not thumbnails, nor the frames for fast forward.
    fn is_film(&self) -> bool {
        let kind = self.set.attribute("contentType");
        let kind = kind.or(self.own.attribute("mimeType")).or(self.set.attribute("mimeType"));
        let is_for_tricks = self.set.all("EssentialProperty").any(|property| {
            property.attribute("schemeIdUri").is_some_and(|scheme| scheme.ends_with("/trickmode"))
        });
        !is_for_tricks
            && kind.map_or(self.describe().height.is_some(), |kind| kind.starts_with("video"))
    }
}

/// The groups from each of which a player needs one: all pictures, or where there are none, each set.
fn alternatives(period: &Node) -> Vec<Vec<Alternative<'_>>> {
    let sets = || {
        period
            .all("AdaptationSet")
            .map(|set| set.all("Representation").map(move |own| Alternative { set, own }))
    };
    let films: Vec<_> = sets().flatten().filter(Alternative::is_film).collect();
    if films.is_empty() { sets().map(Iterator::collect).collect() } else { vec![films] }
}

fn collect_edits(
    node: &Node,
    outer: &str,
    respell: &dyn Fn(&str, &str) -> Option<String>,
    edits: &mut Vec<Edit>,
) {
    let base = base_within(node, outer);
    let edit = |base: &str, link: &Value| {
        Some((link.span.clone(), escape(respell(base, link.text.trim())?).into_owned()))
    };
    let attributes = node.attributes.iter().filter(|(name, _)| LINK_ATTRIBUTES.contains(&&**name));
    edits.extend(attributes.filter_map(|(_, link)| edit(&base, link)));
    for child in &node.children {
        match &*child.name {
            "BaseURL" | "Location" => edits.extend(edit(outer, &child.content)),
            _ => collect_edits(child, &base, respell, edits),
        }
    }
}

struct Representation<'a> {
    /// Itself, its set and its period. What one leaves out, the next may say.
    levels: [&'a Node; 3],
    base: String,
    /// The period's, in seconds.
    duration: Option<f64>,
}

impl<'a> Representation<'a> {
    fn inherited(&self, name: &'a str) -> impl Iterator<Item = &'a Node> + use<'a> {
        self.levels.into_iter().filter_map(move |level| level.child(name))
    }

    fn of_template(&self, name: &str) -> Option<&'a str> {
        self.inherited("SegmentTemplate").find_map(|template| template.attribute(name))
    }

    fn add_to(&self, links: &mut Links) -> Result<(), String> {
        let descriptions = ["SegmentBase", "SegmentList", "SegmentTemplate"]
            .into_iter()
            .flat_map(|name| self.inherited(name));
        for part in descriptions.flat_map(|description| &description.children) {
            if let Some(link) = part.attribute("sourceURL") {
                links.add(&self.base, link, Kind::Segment)?;
            }
        }
        if let Some(media) = self.of_template("media") {
            return self.add_template(media, links);
        }
        match self.inherited("SegmentList").find(|list| list.child("SegmentURL").is_some()) {
            Some(list) => list.all("SegmentURL").try_for_each(|segment| {
                links.add(&self.base, segment.attribute("media").unwrap_or_default(), Kind::Segment)
            }),
            None => links.add(&self.base, "", Kind::Segment),
        }
    }

    fn add_template(&self, media: &str, links: &mut Links) -> Result<(), String> {
        let (own, setting) = (self.levels[0], |name| self.of_template(name)?.parse::<u64>().ok());
        let offset = setting("presentationTimeOffset").unwrap_or(0);
        let mut next = Identifiers {
            representation: own.attribute("id").unwrap_or_default(),
            bandwidth: number(own, "bandwidth").unwrap_or(0),
            number: setting("startNumber").unwrap_or(1),
            time: offset,
        };
        let first = self.of_template("initialization");
        if [media, first.unwrap_or_default(), next.representation]
            .iter()
            .any(|text| text.len() > LONGEST_LINK)
        {
            return Err(format!("a link has over {LONGEST_LINK} bytes"));
        }
        if let Some(first) = first {
            links.add(&self.base, &next.fill(first), Kind::Segment)?;
        }
        let ticks = self
            .duration
            .map(|seconds| (seconds * setting("timescale").unwrap_or(1) as f64).round() as u64);
        let end = ticks.map(|ticks| offset.saturating_add(ticks));
        let mut add_run =
            |start: Option<u64>, length: u64, count: Option<u64>, end: Option<u64>| {
                next.time = start.unwrap_or(next.time);
                let to_end = end
                    .filter(|_| length > 0)
                    .map(|end| end.saturating_sub(next.time).div_ceil(length));
                let to_last = setting("endNumber")
                    .map(|last| last.saturating_add(1).saturating_sub(next.number));
                let total = count.or(to_end).into_iter().chain(to_last).min();
                let total = total.ok_or("it does not say how many segments there are")?;
                for place in 1..=total {
                    let kind = if count.is_none() && place == total {
                        Kind::PossibleSegment
                    } else {
                        Kind::Segment
                    };
                    links.add(&self.base, &next.fill(media), kind)?;
                    (next.number, next.time) =
                        (next.number.saturating_add(1), next.time.saturating_add(length));
                }
                Ok(())
            };
        let Some(timeline) = self
            .inherited("SegmentTemplate")
            .find_map(|template| template.child("SegmentTimeline"))
        else {
            return add_run(None, setting("duration").unwrap_or(0), None, end);
        };
        let runs: Vec<_> = timeline.all("S").collect();
        runs.iter().enumerate().try_for_each(|(place, run)| {
            // A negative count repeats until the next run or the period's end.
            let count = run
                .attribute("r")
                .unwrap_or("0")
                .parse::<u64>()
                .ok()
                .map(|more| more.saturating_add(1));
            let end = runs.get(place + 1).and_then(|next| number(next, "t")).or(end);
            add_run(number(run, "t"), number(run, "d").unwrap_or(0), count, end)
        })
    }
}
