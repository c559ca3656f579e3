//! The `rangecache` program.

// Each request allocates and frees several small things, often on different threads.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    rangecache::run_program()
}
