//! Running the command as though nothing stood between it and its caller.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::task::Poll;

use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::signal::unix::{SignalKind, signal};

use super::say;
use crate::cli::exit::Exit;

const PASSED_ON: [Signal; 6] =
    [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM, Signal::USR1, Signal::USR2];

/// A terminal sends these to its whole foreground group, so the command has had its own.
fn came_from_keyboard(signal: Signal) -> bool {
    let foreground = || rustix::termios::tcgetpgrp(std::fs::File::open("/dev/tty").ok()?).ok();
    [Signal::INT, Signal::QUIT].contains(&signal) && foreground() == Some(getpgrp())
}

/// Returns the exit code as a shell gives it.
pub async fn run(command: &[OsString], variables: BTreeMap<&str, String>) -> Result<u8, Exit> {
    let Some((program, arguments)) = command.split_first() else { return Ok(0) };
    let listen = |kind: Signal| {
        Ok((kind, signal(SignalKind::from_raw(kind.as_raw())).map_err(Exit::failure)?))
    };
    // With a handler here, the command would no longer ignore it.
    let heeded =
        PASSED_ON.into_iter().filter(|kind| !crate::platform::ignores_signal(kind.as_raw()));
    let mut signals = heeded.map(listen).collect::<Result<Vec<_>, Exit>>()?;
    let mut child =
        match tokio::process::Command::new(program).args(arguments).envs(variables).spawn() {
            Ok(child) => child,
            Err(error) => {
                say(&format!("cannot run {}: {error}", program.display()));
                return Ok(if error.kind() == ErrorKind::NotFound { 127 } else { 126 });
            }
        };
    loop {
        let next_signal = std::future::poll_fn(|context| {
            let arrived = signals
                .iter_mut()
                .find_map(|(kind, stream)| stream.poll_recv(context).is_ready().then_some(*kind));
            arrived.map_or(Poll::Pending, Poll::Ready)
        });
        tokio::select! {
            status = child.wait() => {
                let status = status.map_err(Exit::failure)?;
                return Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8);
            }
            signal = next_signal => {
                let pid = child.id().and_then(|id| Pid::from_raw(id as i32));
                if let Some(pid) = pid.filter(|_| !came_from_keyboard(signal)) {
                    let _ = kill_process(pid, signal);
                }
            }
        }
    }
}
