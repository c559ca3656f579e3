//! Prints the last kilobyte of a URL through a cache, fetching little more than that.
//!
//!     cargo run --example tail -- https://example.com/big.log

use std::io::{SeekFrom, Write};

use rangecache::{Cache, Config};
use tokio::io::{AsyncReadExt, AsyncSeekExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give a URL")?;
    let config = Config::from_yaml(
        "{cache_dir: target/tail/cache, key_file: target/tail/key, allow_host: 127.0.0.1}",
    )?;
    let cache = Cache::open(config).await?;

    let mut reader = cache.reader(&url).await?;
    reader.seek(SeekFrom::Start(reader.size().saturating_sub(1024))).await?;
    let mut tail = Vec::new();
    reader.read_to_end(&mut tail).await?;
    std::io::stdout().write_all(&tail)?;

    cache.close().await;
    Ok(())
}
