//! Connecting to whichever of a host's addresses answers first (RFC 8305).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::net::TcpStream;

/// The head start that each address has over the next (§5).
const HEAD_START: Duration = Duration::from_millis(250);

/// Every address has begun by half of `timeout`, and none is given up for a later one.
pub async fn connect(addresses: Vec<SocketAddr>, timeout: Duration) -> io::Result<TcpStream> {
    race(alternate_families(addresses), timeout, TcpStream::connect).await
}

async fn race<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    timeout: Duration,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let head_start = HEAD_START.min(timeout / 2 / addresses.len().max(1) as u32);
    let mut waiting = addresses.into_iter();
    let mut running = FuturesUnordered::new();
    let mut failure = io::Error::other("the name has no address");
    loop {
        running.extend(waiting.next().map(&attempt));
        tokio::select! {
            outcome = running.next() => match outcome {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = tokio::time::sleep(head_start), if waiting.len() > 0 => {}
        }
    }
}

/// A network that loses one family then costs one head start (§4).
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let first_is_v6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (preferred, others): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == first_is_v6);
    let mut others = others.into_iter();
    let mut ordered = Vec::new();
    for address in preferred {
        ordered.push(address);
        ordered.extend(others.next());
    }
    ordered.extend(others);
    ordered
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    /// Each address answers after its time in ms, with success or refusal. Returns the winner and when.
    async fn winner(answers: &[(u64, bool)], timeout: u64) -> (Option<u16>, u128) {
        let addresses = (0..answers.len() as u16).map(|port| ([127, 0, 0, 1], port).into());
        let attempt = |address: SocketAddr| async move {
            let (after, accepts) = answers[address.port() as usize];
            sleep(Duration::from_millis(after)).await;
            if accepts { Ok(address.port()) } else { Err(io::ErrorKind::ConnectionRefused.into()) }
        };
        let began = Instant::now();
        let won = race(addresses.collect(), Duration::from_millis(timeout), attempt).await;
        (won.ok(), began.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn every_address_gets_its_turn_within_the_time_out() {
        let (silent, refuses, accepts) = ((1_000_000, false), (10, false), (10, true));
        assert_eq!(winner(&[accepts, accepts], 10_000).await, (Some(0), 10));
        assert_eq!(winner(&[silent, accepts], 10_000).await, (Some(1), 260));
        assert_eq!(winner(&[refuses, accepts], 10_000).await, (Some(1), 20));
        assert_eq!(winner(&[silent, silent, silent, accepts], 400).await, (Some(3), 160));
        assert_eq!(winner(&[(9000, true), refuses, silent], 10_000).await, (Some(0), 9000));
        assert_eq!(winner(&[refuses, refuses], 10_000).await, (None, 20));
        assert_eq!(winner(&[], 10_000).await, (None, 0));
    }

    #[test]
    fn families_take_turns() {
        let [a, b, c, d] =
            ["[::1]:1", "[::1]:2", "127.0.0.1:3", "127.0.0.1:4"].map(|text| text.parse().unwrap());
        assert_eq!(alternate_families(vec![a, b, c, d]), [a, c, b, d]);
        assert_eq!(alternate_families(vec![c, a, b]), [c, a, b]);
    }
}
