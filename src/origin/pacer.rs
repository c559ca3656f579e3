//! Holding a namespace's downloads to `origin_rate`, with clients ahead of background work.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

/// Makes up for timers that run late, and lets a short answer through at once.
const BURST: Duration = Duration::from_millis(50);
/// Beside clients, background work gets one part in this many, so that its connections stay alive.
const BACKGROUND_SHARE: u32 = 20;

struct Schedule {
    /// When all that has been read would have been read at the rate.
    free_at: Instant,
    background_free_at: Instant,
    clients_busy_until: Instant,
}

pub struct Pacer {
    rate: u64,
    schedule: Mutex<Schedule>,
}

/// One body's place in the schedule.
pub struct Pace {
    pacer: Arc<Pacer>,
    pub is_background: bool,
    wait: Option<Pin<Box<Sleep>>>,
    has_turn: bool,
}

impl Pacer {
    pub fn new(rate: u64) -> Arc<Self> {
        let now = Instant::now();
        Arc::new(Self {
            rate,
            schedule: Mutex::new(Schedule {
                free_at: now,
                background_free_at: now,
                clients_busy_until: now,
            }),
        })
    }

    pub fn join(self: &Arc<Self>) -> Pace {
        Pace { pacer: self.clone(), is_background: false, wait: None, has_turn: false }
    }

    /// Small enough that every body moves several times a second.
    pub fn piece_size(&self) -> u64 {
        (self.rate / 50).clamp(256, 256 << 10)
    }
}

impl Pace {
    /// Ready when the next piece may be read.
    pub fn poll_turn(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if !self.has_turn {
            let (now, schedule) = (Instant::now(), self.pacer.schedule.lock());
            let yields = self.is_background && now < schedule.clients_busy_until;
            let turn = if yields { schedule.background_free_at } else { schedule.free_at };
            drop(schedule);
            self.has_turn = true;
            self.wait = (turn > now).then(|| Box::pin(tokio::time::sleep_until(turn)));
        }
        if let Some(wait) = &mut self.wait {
            ready!(wait.as_mut().poll(context));
        }
        Poll::Ready(())
    }

    pub fn count(&mut self, bytes: usize) {
        self.has_turn = false;
        let (now, mut schedule) = (Instant::now(), self.pacer.schedule.lock());
        let cost = Duration::from_secs_f64(bytes as f64 / self.pacer.rate as f64);
        schedule.free_at = schedule.free_at.max(now.checked_sub(BURST).unwrap_or(now)) + cost;
        if !self.is_background {
            schedule.clients_busy_until = schedule.free_at.max(now) + BURST;
        } else if now < schedule.clients_busy_until {
            schedule.background_free_at =
                schedule.background_free_at.max(now) + cost * BACKGROUND_SHARE;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read_for_ten_seconds(pacer: &Arc<Pacer>, is_background: bool) -> usize {
        let (mut pace, mut bytes) = (Pace { is_background, ..pacer.join() }, 0);
        let read = async {
            loop {
                std::future::poll_fn(|context| pace.poll_turn(context)).await;
                pace.count(20_000);
                bytes += 20_000;
            }
        };
        let _: Result<(), _> = tokio::time::timeout(Duration::from_secs(10), read).await;
        bytes / 100_000
    }

    #[tokio::test(start_paused = true)]
    async fn all_share_the_rate_and_clients_get_nearly_all_of_it() {
        let pacer = &Pacer::new(1_000_000);
        assert!((99..=101).contains(&read_for_ten_seconds(pacer, true).await));
        let (client, job) =
            tokio::join!(read_for_ten_seconds(pacer, false), read_for_ten_seconds(pacer, true));
        assert!((98..=101).contains(&(client + job)) && (3..=6).contains(&job), "{client} {job}");
    }
}
