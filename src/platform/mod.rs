//! Every call that only Linux has, each with what other systems do in its place.

pub mod memory;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static PORTABLE: AtomicBool = AtomicBool::new(false);

/// Makes the whole process take the fallbacks from now on.
pub fn use_only_portable_calls() {
    PORTABLE.store(true, Relaxed);
}

#[cfg(target_os = "linux")]
fn uses_linux_calls() -> bool {
    !PORTABLE.load(Relaxed)
}

/// Reads only what the page cache holds. `WouldBlock` sends the caller to the blocking pool, which
/// is where every read goes on other systems.
pub fn read_cached(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    if uses_linux_calls() {
        let wanted = buffer.len();
        let flags = rustix::io::ReadWriteFlags::NOWAIT;
        if rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, flags)
            == Ok(wanted)
        {
            return Ok(());
        }
    }
    let _ = (file, buffer, offset);
    Err(io::ErrorKind::WouldBlock.into())
}

/// Writes whole, aligned pages straight to the disk. Where this fails, callers write as usual.
pub fn write_direct(path: &std::path::Path, pages: &[u8], offset: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    if uses_linux_calls() {
        use rustix::fs::{Mode, OFlags};
        let file = File::from(rustix::fs::open(
            path,
            OFlags::WRONLY | OFlags::DIRECT | OFlags::CLOEXEC,
            Mode::empty(),
        )?);
        return std::os::unix::fs::FileExt::write_all_at(&file, pages, offset);
    }
    let _ = (path, pages, offset);
    Err(io::ErrorKind::Unsupported.into())
}

/// Starts sending written bytes to the disk without waiting, so that a later sync has little left to
/// do. A length of 0 stands for the rest of the file.
pub fn start_writing_out(file: &File, offset: u64, length: usize) {
    drop_cached_pages(file, offset..offset + length as u64);
}

/// Takes clean pages out of the page cache, and starts dirty ones on their way to the disk.
pub fn drop_cached_pages(file: &File, bytes: Range<u64>) {
    #[cfg(target_os = "linux")]
    if uses_linux_calls() {
        let length = std::num::NonZero::new(bytes.end - bytes.start);
        let _ = rustix::fs::fadvise(file, bytes.start, length, rustix::fs::Advice::DontNeed);
    }
    let _ = (file, bytes);
}

/// Frees a part of a file. Where this fails, callers free whole files.
pub fn punch_hole(file: &File, bytes: Range<u64>) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    if uses_linux_calls() {
        use rustix::fs::FallocateFlags as Flags;
        return Ok(rustix::fs::fallocate(
            file,
            Flags::PUNCH_HOLE | Flags::KEEP_SIZE,
            bytes.start,
            bytes.end - bytes.start,
        )?);
    }
    let _ = (file, bytes);
    Err(io::ErrorKind::Unsupported.into())
}

/// Raises the open-file limit as far as it is allowed to go, and returns it.
pub fn raise_file_limit() -> usize {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    // macOS reports no ceiling but refuses anything above 10,240.
    let wanted = limit.maximum.unwrap_or(10_240).min(1 << 20);
    if limit.current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    }
    file_limit()
}

pub fn file_limit() -> usize {
    rustix::process::getrlimit(rustix::process::Resource::Nofile)
        .current
        .unwrap_or(u64::MAX)
        .min(1 << 20) as usize
}

/// Tunes a listener whose clients are on this machine, and the connections that it accepts.
///
/// Loopback has no congestion, so a pacing algorithm such as BBR only costs timers. A short queue of
/// unsent bytes keeps them in the CPU's cache until the client reads them.
pub fn tune_for_loopback(socket: &impl std::os::fd::AsFd) {
    #[cfg(target_os = "linux")]
    if uses_linux_calls() {
        let socket = socket2::SockRef::from(socket);
        let _ = socket.set_tcp_congestion(b"reno");
        let _ = socket.set_tcp_notsent_lowat(128 << 10);
    }
    let _ = socket;
}

/// Makes this thread yield to all others. Elsewhere the call would slow the whole process.
pub fn lower_thread_priority() {
    #[cfg(target_os = "linux")]
    if uses_linux_calls() {
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
    }
}

/// Has the allocator return freed pages now. By itself it does so only while it is busy, and an idle
/// server would keep tens of mebibytes.
#[expect(unsafe_code)]
pub fn release_freed_memory() {
    // SAFETY: mi_collect takes no pointer, and may be called from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// Whether this process was started with a signal ignored, as under `nohup`. Only Linux tells.
pub fn ignores_signal(number: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (number - 1) & 1 == 1)
}
