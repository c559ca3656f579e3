//! From a seed to a scenario.

use std::time::Duration;

use fastrand::Rng;

use super::scenario::{
    Ask, Change, Client, ETag, Guard, Identity, Link, Quirk, Ranges, Redirect, Scenario, Scheme,
    Settings, Site, Step, Want,
};
use crate::support::{KIB, MIB};

const LASTING: &str = "max-age=3600";
/// Lifetimes are nothing or an hour, so that none ends during a run.
const CACHE_CONTROLS: &[&str] = &[
    "",
    LASTING,
    "public",
    "public, max-age=3600",
    "public, no-cache",
    "s-maxage=3600",
    "max-age=3600, must-revalidate",
    "max-age=0",
    "max-age=0, must-revalidate",
    "max-age=0, stale-while-revalidate=3600",
    "max-age=0, stale-if-error=3600",
    "no-cache",
    "no-store",
    "private, max-age=3600",
];
const DIRECTIVES: &[&str] = &[
    "max-stale",
    "stale-if-error=9999",
    "stale-if-error=9999",
    "no-cache",
    "max-age=0",
    "no-store",
];
const QUIRKS: &[Quirk] = &[
    Quirk::GzipStatic,
    Quirk::NoDate,
    Quirk::BarePartials,
    Quirk::WholeFromZero,
    Quirk::HeadSaysZero,
    Quirk::Chunked,
    Quirk::OneConnection,
    Quirk::SetsCookie,
    Quirk::SignedUrls,
];

pub fn generate(seed: u64) -> Scenario {
    let focus = [Focus::Transfer, Focus::Access, Focus::Access, Focus::Anything][seed as usize % 4];
    let mut dice = Dice { rng: Rng::with_seed(seed), focus };
    let rounds = dice.rng.usize(3..=5);
    let site = dice.site(rounds);
    let count = dice.rng.usize(if site.guard.is_some() { 2..=4 } else { 1..=3 });
    let clients: Vec<_> = (0..count).map(|index| dice.client(&site, index, rounds)).collect();
    let settings = dice.settings(&site, &clients);
    Scenario { site, settings, clients }
}

/// Most faults need several things at once, which even odds would seldom bring together.
#[derive(Clone, Copy, PartialEq)]
enum Focus {
    /// Large files from throttled origins.
    Transfer,
    /// Small guarded files, which are quick to run, with few quirks to keep them from being stored.
    Access,
    Anything,
}

struct Dice {
    rng: Rng,
    focus: Focus,
}

impl Dice {
    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    /// One of `odd` this often, and otherwise `usual`.
    fn mostly<T: Copy>(&mut self, usual: T, percent: u8, odd: &[T]) -> T {
        if self.chance(percent) { self.pick(odd) } else { usual }
    }

    fn site(&mut self, rounds: usize) -> Site {
        // Each is a percentage.
        let (guarded, large, odd) = match self.focus {
            Focus::Transfer => (10, 100, 40),
            Focus::Access => (100, 0, 15),
            Focus::Anything => (25, 20, 50),
        };
        let guard = self.chance(guarded).then(|| self.guard());
        let redirect = self.chance(35).then(|| self.redirect());
        let large = self.chance(large);
        let sizes = self.pick(&[100..4 * KIB, 4 * KIB..200 * KIB, 200 * KIB..2 * MIB]);
        let round = self.rng.usize(1..rounds - 1);
        let change = match redirect {
            Some(_) if self.chance(50) => Change::MovesAt(round),
            _ => self.mostly(Change::Never, 30, &[Change::Grows, Change::ReplacedAt(round)]),
        };
        let odd_etags = [ETag::PerNode, ETag::PerNode, ETag::Weak, ETag::Unquoted, ETag::Absent];
        let cache_control = match self.focus {
            Focus::Access if redirect.is_none() => self.mostly_checked(),
            _ => self.mostly(LASTING, 45, CACHE_CONTROLS),
        };
        let odd_ranges = [
            Ranges::Ignored,
            Ranges::Capped(self.pick(&[300 * KIB, MIB])),
            Ranges::Refused(self.pick(&[403, 416, 501])),
            Ranges::WholeOnOvershoot,
            Ranges::BareOnOvershoot,
        ];
        let odd_links = [Link::GoodFor(1), Link::GoodFor(self.rng.usize(2..6)), Link::Expiring];
        Site {
            size: self.rng.u64(if large { 6 * MIB..10 * MIB } else { sizes }),
            rate: (large && self.chance(80)).then(|| self.pick(&[6 * MIB, 12 * MIB])),
            latency: Duration::from_millis(self.pick(&[0, 30])),
            cache_control,
            etag: self.mostly(ETag::Strong, 45, &odd_etags),
            last_modified: self.chance(70),
            ranges: self.mostly(Ranges::Honoured, odd, &odd_ranges),
            quirks: QUIRKS.iter().copied().filter(|_| self.chance(odd / 2)).collect(),
            change,
            link: self.mostly(Link::Lasting, odd, &odd_links),
            spent_status: self.pick(&[Some(403), Some(404), Some(429), Some(503), None]),
            guard,
            redirect,
        }
    }

    /// Favours the rules under which a copy is kept but each client must be checked.
    fn mostly_checked(&mut self) -> &'static str {
        let checked = self.pick(&["", "", "no-cache", "max-age=0", "max-age=0, must-revalidate"]);
        self.mostly(checked, 45, CACHE_CONTROLS)
    }

    fn guard(&mut self) -> Guard {
        Guard {
            scheme: self.pick(&[Scheme::Cookie, Scheme::Authorization]),
            denial: self.pick(&[Some(401), Some(403), Some(404), Some(429), Some(503), None, None]),
            vary: self.chance(15),
        }
    }

    fn redirect(&mut self) -> Redirect {
        Redirect {
            cache_control: self.mostly_checked(),
            cross_origin: self.chance(85),
            signed: self.chance(40),
            targets_share_etag: self.chance(50),
        }
    }

    fn client(&mut self, site: &Site, index: usize, rounds: usize) -> Client {
        let member = Identity::Member(index + 1);
        let strangers = [Identity::Anonymous, Identity::UnrelatedCookie, Identity::WrongToken];
        let identity = match site.guard {
            Some(_) if index == 0 => member,
            Some(_) => {
                self.mostly(Identity::Anonymous, 55, &[member, member, strangers[1], strangers[2]])
            }
            None => self.mostly(Identity::Anonymous, 25, &strangers),
        };
        let mut steps = Vec::new();
        for round in 0..rounds - 1 {
            let may_be_open =
                matches!(steps.last(), Some(Step::Ask(_, bytes)) if *bytes < site.size);
            steps.push(match self.rng.u8(..10) {
                // Leaves a whole copy for the others to be tempted with.
                _ if round == 0 && index == 0 && self.focus == Focus::Access => {
                    Step::Ask(Ask { want: Want::All, directive: "" }, 2 * site.size)
                }
                _ if round == 0 && index == 0 => self.ask(site),
                0..3 => Step::Pause,
                3..5 if may_be_open => Step::Read(self.rng.u64(1..site.size)),
                5..7 if may_be_open => Step::Finish,
                7 if may_be_open => Step::Leave,
                _ => self.ask(site),
            });
        }
        steps.push(self.mostly(Step::Finish, 10, &[Step::Leave]));
        Client {
            identity,
            expired_signature: site.has(Quirk::SignedUrls) && index > 0 && self.chance(30),
            accepts_gzip: self.chance(if site.has(Quirk::GzipStatic) { 70 } else { 10 }),
            think_time: Duration::from_millis(self.pick(&[0, 0, 2, 10])),
            steps,
        }
    }

    fn ask(&mut self, site: &Site) -> Step {
        let first = self.rng.u64(..site.size);
        let length = self.pick(&[1, KIB, 100 * KIB, 3 * MIB]);
        let want = match self.rng.u8(..12) {
            0 => Want::Head,
            1..6 => Want::All,
            6 | 7 => Want::From(0),
            8 => Want::From(first),
            9 | 10 => Want::Between(first, (first + length).min(site.size) - 1),
            _ => Want::Last(length.min(site.size)),
        };
        let percent = if site.guard.is_some() { 40 } else { 15 };
        let ask = Ask { want, directive: self.mostly("", percent, DIRECTIVES) };
        let some = self.rng.u64(1..site.size);
        Step::Ask(ask, self.pick(&[1, some, 2 * site.size, 2 * site.size]))
    }

    fn settings(&mut self, site: &Site, clients: &[Client]) -> Settings {
        // With fewer connections than clients, one that pauses must yield its own. That is fair to
        // ask only where its transfer is stored and can be taken up again.
        let plain = |client: &Client| {
            let no_store =
                |step: &Step| matches!(step, Step::Ask(ask, _) if ask.directive == "no-store");
            client.identity == Identity::Anonymous && !client.steps.iter().any(no_store)
        };
        let can_yield = site.is_joinable()
            && !site.is_unsteady()
            && (site.link, site.ranges) == (Link::Lasting, Ranges::Honoured)
            && site.cache_control == LASTING
            && site.redirect.is_none()
            && !site.has(Quirk::Chunked)
            && !site.has(Quirk::GzipStatic)
            && clients.iter().all(plain);
        let one_each = ["1", "2", "3", "4"][clients.len() - 1];
        Settings {
            small: self.chance(25),
            ignore_query: site.has(Quirk::SignedUrls) && self.chance(70),
            origin_connections: if can_yield {
                Some("1")
            } else {
                self.chance(20).then_some(one_each)
            },
            read_ahead: self.mostly(None, 40, &[Some("1MiB"), Some("4MiB")]),
            cache_private: self.chance(15),
        }
    }
}
