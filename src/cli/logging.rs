//! Writes `tracing` events to standard error as text or JSON.
//!
//! Lines gather in a buffer that a thread empties, so a request costs no system call and a stalled
//! log reader stalls no request.

use std::fmt::{self, Write as _};
use std::io::Write as _;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::terminal::is_unprintable;
use crate::config::{LogFormat, LogLevel};

const FLUSH_EVERY: Duration = Duration::from_millis(50);
/// Past this, lines are counted and dropped.
const MAX_BUFFERED: usize = 4 << 20;

#[derive(Default)]
struct Buffer {
    text: String,
    dropped: u64,
    /// The last time stamp and its millisecond, as formatting one costs more than the rest of a line.
    stamp: (u64, String),
}

#[derive(Clone)]
pub struct Log {
    buffer: Arc<Mutex<Buffer>>,
    /// Held while writing, so that lines stay in order.
    spare: Arc<Mutex<String>>,
    format: LogFormat,
    level: LevelFilter,
}

impl Log {
    pub fn install(format: LogFormat, level: LogLevel) -> Self {
        let level = match level {
            LogLevel::Error => LevelFilter::ERROR,
            LogLevel::Warn => LevelFilter::WARN,
            LogLevel::Info => LevelFilter::INFO,
            LogLevel::Debug => LevelFilter::DEBUG,
        };
        let log = Self { buffer: Arc::default(), spare: Arc::default(), format, level };
        let _ = tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(log.clone()),
        );
        let flusher = log.clone();
        let _ = std::thread::Builder::new().name("log".into()).spawn(move || {
            loop {
                std::thread::sleep(FLUSH_EVERY);
                flusher.flush();
            }
        });
        log
    }

    fn flush(&self) {
        let mut lines = self.spare.lock();
        let dropped = {
            let mut buffer = self.buffer.lock();
            std::mem::swap(&mut buffer.text, &mut lines);
            std::mem::take(&mut buffer.dropped)
        };
        let _ = std::io::stderr().write_all(lines.as_bytes());
        lines.clear();
        if dropped > 0 {
            tracing::warn!(
                lines = dropped,
                "standard error is not being read fast enough; lines were dropped"
            );
        }
    }

    /// Writes what is buffered, unless nobody reads standard error.
    pub fn finish(self) {
        let (done, wait) = std::sync::mpsc::channel();
        let _ = std::thread::Builder::new().spawn(move || {
            self.flush();
            done.send(())
        });
        let _ = wait.recv_timeout(Duration::from_secs(2));
    }
}

impl<S: Subscriber> Layer<S> for Log {
    /// Libraries log URLs and headers, so only this crate's events pass.
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        self.level >= *metadata.level()
            && (metadata.target() == "access" || metadata.target().starts_with("rangecache"))
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level)
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let now = crate::clock::now();
        let Buffer { text, dropped, stamp } = &mut *self.buffer.lock();
        if text.len() > MAX_BUFFERED {
            *dropped += 1;
            return;
        }
        if stamp.0 != now {
            *stamp = (
                now,
                humantime::format_rfc3339_millis(
                    SystemTime::UNIX_EPOCH + Duration::from_millis(now),
                )
                .to_string(),
            );
        }
        let level = event.metadata().level().as_str();
        let json = self.format == LogFormat::Json;
        if json {
            text.extend(["{\"time\":\"", &stamp.1, "\",\"level\":\"", level, "\""]);
        } else {
            text.extend([&stamp.1, " ", level]);
        }
        event.record(&mut Line { text, json });
        text.push_str(if json { "}\n" } else { "\n" });
    }
}

struct Line<'a> {
    text: &'a mut String,
    json: bool,
}

impl Line<'_> {
    fn name(&mut self, field: &Field) {
        match (self.json, field.name()) {
            (true, name) => self.text.extend([",\"", name, "\":"]),
            (false, "message") => self.text.push(' '),
            (false, name) => {
                self.text.push(' ');
                self.text.push_str(name);
                self.text.push('=');
            }
        }
    }

    /// Writes a value as it is, then quotes it in the rare case that it needs that.
    fn value(&mut self, field: &Field, write: impl FnOnce(&mut String)) {
        self.name(field);
        let start = self.text.len();
        write(self.text);
        let spaces = self.json || field.name() == "message";
        let plain =
            |byte: u8| matches!(byte, b'!' | b'#'..=b'[' | b']'..=b'~') || (byte == b' ' && spaces);
        if !self.text.as_bytes()[start..].iter().all(|&byte| plain(byte)) {
            let raw = self.text.split_off(start);
            quote(self.text, &raw);
        } else if self.json {
            self.text.insert(start, '"');
            self.text.push('"');
        }
    }
}

/// A JSON string that is also harmless on a terminal.
fn quote(text: &mut String, raw: &str) {
    text.push('"');
    for letter in raw.chars() {
        match letter {
            '"' | '\\' => text.extend(['\\', letter]),
            _ if is_unprintable(letter) => {
                let _ = write!(text, "\\u{:04x}", letter as u32);
            }
            _ => text.push(letter),
        }
    }
    text.push('"');
}

impl Visit for Line<'_> {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.name(field);
        self.text.push_str(itoa::Buffer::new().format(value));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.value(field, |text| text.push_str(value));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.value(field, |text| {
            let _ = write!(text, "{value:?}");
        });
    }
}
