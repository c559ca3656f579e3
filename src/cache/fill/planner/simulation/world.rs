//! An origin, a disk and clients in simulated time, around a real planner.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use http::StatusCode;
use roaring::RoaringBitmap;

use crate::cache::fill::planner::*;
use crate::origin::Failure;
use crate::policy::range::Span;

pub const MIB: u64 = 1 << 20;
pub const READ_AHEAD: u64 = 16 * MIB;
const BLOCK: u64 = 16_356;
const STEP: Duration = Duration::from_millis(10);
const BUDGET: u64 = 512 * MIB;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quirk {
    None,
    /// Requests from this one on get 403, or another validator.
    RefusesFrom(u32),
    ChangesFrom(u32),
    NoValidator,
    IgnoresRanges,
    RefusesRanges,
    CapsRanges(u64),
    BreaksEvery(u64),
    AllowsConnections(usize),
}

#[derive(Clone, Debug)]
pub struct Setting {
    pub length: u64,
    pub latency: Duration,
    /// Bytes a second for each connection, and for all together.
    pub rate: u64,
    pub link: u64,
    pub connections: usize,
    pub quirk: Quirk,
    pub disk_works: bool,
    pub cached: Vec<Span>,
}

#[derive(Clone, Debug)]
pub struct Client {
    pub arrives: Duration,
    /// Read one after the other.
    pub requests: Vec<Span>,
    pub intent: Intent,
    pub pace: u64,
    /// After how many bytes, and for how long.
    pub pause: Option<(u64, Duration)>,
    pub leaves_after: u64,
}

#[derive(Default)]
pub struct Progress {
    reading: Option<(ReaderId, Span)>,
    requests_made: usize,
    confirmed: bool,
    not_before: Duration,
    pub read: u64,
    pub failure: Option<Failure>,
    pub ended: Option<Duration>,
}

struct Connection {
    span: Span,
    ranged: bool,
    call: u32,
    answers_at: Option<Duration>,
    resting: bool,
    closed: bool,
    ended: bool,
    sent: u64,
    tail: Span,
    unwritten: u64,
}

struct Disk {
    blocks: RoaringBitmap,
    length: u64,
}

impl Disk {
    fn blocks_of(&self, span: &Span) -> std::ops::Range<u32> {
        let end = span.end.min(self.length);
        if span.start >= end {
            0..0
        } else {
            (span.start / BLOCK) as u32..end.div_ceil(BLOCK) as u32
        }
    }

    fn store(&mut self, span: Span) {
        let end = if span.end == self.length { span.end.div_ceil(BLOCK) } else { span.end / BLOCK };
        self.blocks.insert_range(span.start.div_ceil(BLOCK) as u32..end as u32);
    }
}

impl Bitmap for Disk {
    fn first_missing(&self, span: &Span) -> Option<u64> {
        let blocks = self.blocks_of(span);
        if self.blocks.contains_range(blocks.clone()) {
            return None;
        }
        let (mut held, mut lacking) = (blocks.start, blocks.end);
        while lacking - held > 1 {
            let middle = held.midpoint(lacking);
            if self.blocks.contains_range(held..middle) { held = middle } else { lacking = middle }
        }
        Some((u64::from(held) * BLOCK).max(span.start))
    }

    fn first_present(&self, span: &Span) -> Option<u64> {
        let block = self.blocks.range(self.blocks_of(span)).next()?;
        Some((u64::from(block) * BLOCK).max(span.start))
    }
}

pub struct World {
    pub setting: Setting,
    pub clients: Vec<(Client, Progress)>,
    pub time: Duration,
    pub fetched: u64,
    pub calls: u32,
    pub most_connections: usize,
    pub most_in_memory: u64,
    /// The first response was closed before its client had all of its bytes.
    pub dropped_first_response: bool,
    planner: Planner,
    start: Instant,
    disk: Disk,
    connections: BTreeMap<FlightId, Connection>,
    budget: Budget,
    host: HostRecord,
    random: Rng,
}

impl World {
    pub fn new(setting: Setting, clients: Vec<Client>, seed: u64) -> Self {
        let mut disk = Disk { blocks: RoaringBitmap::new(), length: setting.length };
        for span in &setting.cached {
            disk.store(span.clone());
        }
        Self {
            clients: clients.into_iter().map(|client| (client, Progress::default())).collect(),
            time: Duration::ZERO,
            fetched: 0,
            calls: 0,
            most_connections: 0,
            most_in_memory: 0,
            dropped_first_response: false,
            planner: Planner::default(),
            start: Instant::now(),
            connections: BTreeMap::new(),
            budget: Budget::new(BUDGET),
            host: HostRecord::default(),
            random: Rng::with_seed(seed),
            setting,
            disk,
        }
    }

    /// Runs until every client has ended and every flight is forgotten. False if that never comes.
    pub fn run(&mut self) -> bool {
        let mut last_change = (0, Duration::ZERO);
        while self.time - last_change.1 < Duration::from_secs(120) {
            self.time += STEP;
            for index in 0..self.clients.len() {
                self.step_client(index);
            }
            self.step_origin();
            if self.connections.is_empty()
                && self.clients.iter().all(|(_, own)| own.ended.is_some())
            {
                return self.planner.flights().is_empty() && self.budget.take(u64::MAX) == BUDGET;
            }
            let read = self.clients.iter().map(|(_, own)| own.read).sum();
            if read > last_change.0 {
                last_change = (read, self.time);
            }
        }
        false
    }

    pub fn state(&self) -> String {
        format!("{:?}\n{:?}", self.planner.flights(), self.planner.readers)
    }

    fn open_connections(&self) -> impl Iterator<Item = &Connection> {
        self.connections.values().filter(|connection| !connection.ended)
    }

    fn report(&mut self, event: Event) {
        let open = self.open_connections().count();
        let facts = Facts {
            now: self.start + self.time,
            stored: &self.disk,
            length: self.setting.length,
            block: BLOCK,
            joinable: self.setting.quirk != Quirk::NoValidator,
            free_connections: self.setting.connections.saturating_sub(open),
            contended: open > self.setting.connections,
            budget: &self.budget,
            host: &self.host,
        };
        for order in self.planner.handle(event, &facts) {
            self.carry_out(order);
        }
    }

    fn connect(&mut self, id: FlightId, span: Span, ranged: bool) -> &mut Connection {
        self.calls += 1;
        let connection = Connection {
            tail: span.start..span.start,
            unwritten: span.start,
            span,
            ranged,
            call: self.calls,
            answers_at: Some(self.time + self.setting.latency),
            resting: false,
            closed: false,
            ended: false,
            sent: 0,
        };
        self.connections.entry(id).or_insert(connection)
    }

    fn carry_out(&mut self, order: Order) {
        match order {
            Order::Open { flight, span, after, ranged, .. } => {
                assert!(span.start < span.end && span.end <= self.setting.length, "{span:?}");
                let edge = span.start - span.start % BLOCK;
                let held = after.map_or(edge..edge, |after| self.connections[&after].tail.clone());
                assert!(held.start <= edge && held.end == span.start, "{held:?} for {span:?}");
                let connection = self.connect(flight, span, ranged);
                connection.tail.start = edge;
                connection.unwritten = edge;
            }
            Order::Rest(id) => self.connections.get_mut(&id).unwrap().resting = true,
            Order::Resume(id) => self.connections.get_mut(&id).unwrap().resting = false,
            Order::Close(id) => {
                let connection = self.connections.get_mut(&id).unwrap();
                connection.closed = true;
                if let (1, Some((_, rest))) = (connection.call, &self.clients[0].1.reading) {
                    self.dropped_first_response |=
                        self.planner.first_lacking(&self.disk, rest.clone()).is_some();
                }
            }
            Order::Trim(id, start) => self.connections.get_mut(&id).unwrap().tail.start = start,
            Order::Forget(id) => assert!(self.connections.remove(&id).unwrap().ended),
            Order::Fail(reader, failure) => {
                let is_it =
                    |own: &&mut Progress| own.reading.as_ref().is_some_and(|(id, _)| *id == reader);
                self.clients.iter_mut().map(|(_, own)| own).find(is_it).unwrap().failure =
                    Some(failure);
            }
        }
    }

    /// The request that made the version, whose response is adopted.
    fn miss(&mut self, span: &Span) {
        let whole = matches!(
            self.setting.quirk,
            Quirk::IgnoresRanges | Quirk::RefusesRanges | Quirk::NoValidator
        );
        let end = span.end.next_multiple_of(BLOCK).min(self.setting.length);
        let span = if whole { 0..self.setting.length } else { span.start / BLOCK * BLOCK..end };
        let id = self.planner.new_flight();
        self.connect(id, span.clone(), true).answers_at = None;
        let latency = self.setting.latency;
        self.report(Event::Adopted(id, Answer { span, ranges: RangeSupport::Unknown, latency }));
    }

    fn step_client(&mut self, index: usize) {
        let mut allowance = self.clients[index].0.pace / 100;
        loop {
            let (client, own) = &self.clients[index];
            if own.ended.is_some() || self.time < client.arrives.max(own.not_before) {
                return;
            }
            let Some((reader, rest)) = own.reading.clone() else {
                self.next_request(index);
                continue;
            };
            if own.failure.is_some() || own.read >= client.leaves_after || rest.is_empty() {
                self.clients[index].1.reading = None;
                self.report(Event::Left(reader));
                continue;
            }
            if !own.confirmed {
                self.report(Event::Confirming(reader));
                if !self.planner.is_confirmed(reader, self.start + self.time) {
                    return;
                }
                self.clients[index].1.confirmed = true;
                self.report(Event::Committed(reader));
                continue;
            }
            let in_tail = self.connections.values().find(|other| other.tail.contains(&rest.start));
            let on_disk = self.disk.first_missing(&rest).unwrap_or(rest.end);
            let available = on_disk.max(in_tail.map_or(0, |other| other.tail.end.min(rest.end)));
            let taken = (available - rest.start).min(allowance).min(256 << 10);
            if allowance == 0 {
                return;
            }
            allowance -= taken;
            let (client, own) = &mut self.clients[index];
            own.read += taken;
            own.reading = Some((reader, rest.start + taken..rest.end));
            if let Some((_, time)) =
                client.pause.take_if(|(after, _)| own.read >= *after && taken > 0)
            {
                own.not_before = self.time + time;
            }
            self.report(Event::Moved { reader, at: rest.start + taken, waiting: taken == 0 });
            if taken == 0 {
                return;
            }
        }
    }

    fn next_request(&mut self, index: usize) {
        let (client, own) = &mut self.clients[index];
        let goes_on = own.failure.is_none() && own.read < client.leaves_after;
        let Some(span) = client.requests.get(own.requests_made).filter(|_| goes_on).cloned() else {
            own.ended = Some(self.time);
            return;
        };
        let (reader, intent) = (self.planner.new_reader(), client.intent);
        own.requests_made += 1;
        own.confirmed = false;
        own.reading = Some((reader, span.clone()));
        if self.calls == 0 && self.setting.cached.is_empty() {
            self.miss(&span);
        }
        let parallel_ranges = self.setting.connections.min(8);
        let wish = Wish {
            span,
            intent,
            link: Link::Lasting,
            access: Ok(()),
            read_ahead: READ_AHEAD,
            first_window: 0,
            in_memory: MIB,
            parallel_ranges,
        };
        self.report(Event::Arrived(reader, wish));
    }

    fn step_origin(&mut self) {
        let is_sending = |other: &&Connection| other.answers_at.is_none() && !other.resting;
        let sending = self.open_connections().filter(is_sending).count().max(1) as u64;
        let share = self.setting.rate.min(self.setting.link / sending) / 100;
        let mut ids: Vec<_> = self.connections.keys().copied().collect();
        self.random.shuffle(&mut ids);
        for id in ids {
            match self.connections.get(&id) {
                Some(connection) if connection.ended => {}
                Some(connection) if connection.closed => self.end(id, None),
                Some(connection) if connection.answers_at.is_some() => self.answer(id),
                Some(_) => self.send(id, share),
                None => {}
            }
        }
        if !self.connections.is_empty() {
            self.report(Event::Tick);
        }
        let in_memory =
            self.connections.values().map(|other| other.tail.end - other.tail.start).max();
        self.most_in_memory = self.most_in_memory.max(in_memory.unwrap_or(0));
    }

    fn answer(&mut self, id: FlightId) {
        let answered = self.open_connections().filter(|other| other.answers_at.is_none()).count();
        let connection = self.connections.get_mut(&id).unwrap();
        if connection.answers_at > Some(self.time) || answered >= self.setting.connections {
            return;
        }
        let status = |status| Some(Setback::Failed(Failure::Status { status, retry_after: None }));
        let (call, asked, whole) =
            (connection.call, connection.span.clone(), 0..self.setting.length);
        let (span, ranges) = match self.setting.quirk {
            Quirk::RefusesFrom(first) if call >= first => {
                return self.end(id, status(StatusCode::FORBIDDEN));
            }
            Quirk::ChangesFrom(first) if call >= first => {
                return self.end(id, Some(Setback::OtherValidator));
            }
            Quirk::AllowsConnections(most) if answered >= most => {
                return self.end(id, status(StatusCode::SERVICE_UNAVAILABLE));
            }
            _ if !connection.ranged => (whole, RangeSupport::Unknown),
            Quirk::RefusesRanges => return self.end(id, Some(Setback::RangeRefused)),
            Quirk::IgnoresRanges => (whole, RangeSupport::Ignored),
            Quirk::CapsRanges(most) => {
                (asked.start..asked.end.min(asked.start + most), RangeSupport::Works)
            }
            _ => (asked.clone(), RangeSupport::Works),
        };
        if span.start < asked.start {
            connection.tail = span.start..span.start;
            connection.unwritten = span.start;
        }
        connection.span = span.clone();
        connection.answers_at = None;
        self.most_connections = self.most_connections.max(answered + 1);
        self.report(Event::Answered(id, Answer { span, ranges, latency: self.setting.latency }));
    }

    fn send(&mut self, id: FlightId, mut share: u64) {
        self.write(id);
        loop {
            let connection = self.connections.get_mut(&id).unwrap();
            if connection.span.is_empty() {
                return self.end(id, None);
            }
            if matches!(self.setting.quirk, Quirk::BreaksEvery(bytes) if connection.sent >= bytes) {
                let broken = Failure::Broken { host: "origin".into(), cause: "reset".into() };
                return self.end(id, Some(Setback::Failed(broken)));
            }
            if share == 0 || connection.resting || connection.closed {
                return;
            }
            let bytes = share.min(connection.span.end - connection.span.start).min(200_000);
            share -= bytes;
            connection.span.start += bytes;
            connection.tail.end += bytes;
            connection.sent += bytes;
            self.fetched += bytes;
            self.report(Event::Landed { flight: id, bytes });
        }
    }

    fn write(&mut self, id: FlightId) {
        let connection = self.connections.get_mut(&id).unwrap();
        let next = connection.tail.end;
        let to = if next == self.setting.length { next } else { next - next % BLOCK };
        if to > connection.unwritten {
            let from = std::mem::replace(&mut connection.unwritten, to);
            if self.setting.disk_works {
                self.disk.store(from..to);
            }
            self.report(Event::Written { flight: id, to, stored: self.setting.disk_works });
        }
    }

    fn end(&mut self, id: FlightId, setback: Option<Setback>) {
        self.write(id);
        self.connections.get_mut(&id).unwrap().ended = true;
        self.report(Event::Ended(id, setback));
    }
}
