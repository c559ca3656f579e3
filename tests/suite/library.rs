//! The cache inside this process.

use std::io::{ErrorKind, SeekFrom};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use rangecache::{Cache, Config};
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tower_service::Service;

use crate::support::*;

async fn open(home: &Launch, origin: &Origin) -> Cache {
    let (url, cache, key) = (origin.url(""), home.path("cache"), home.path("key"));
    let yaml = format!("origin: {url}\ncache_dir: {cache}\nkey_file: {key}\nmin_free: 0\n");
    Cache::open(Config::from_yaml(&yaml).unwrap()).await.unwrap()
}

async fn read_whole(cache: &Cache, path: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    cache.reader(path).await.unwrap().read_to_end(&mut bytes).await.unwrap();
    bytes
}

#[tokio::test]
async fn a_reader_fetches_only_where_it_seeks() {
    let (home, origin) = (Launch::bare(), Origin::start());
    let film = origin.put("/film", File::new(GIB));
    let cache = open(&home, &origin).await;
    let (mut reader, mut bytes) = (cache.reader("/film").await.unwrap(), vec![0; 40_000]);
    for to in [SeekFrom::End(-40_000), SeekFrom::Start(5 * MIB), SeekFrom::Current(-60_000)] {
        let at = reader.seek(to).await.unwrap();
        reader.read_exact(&mut bytes).await.unwrap();
        film.assert_holds(at, &bytes);
    }
    origin.assert_sent_at_most(4 * MIB);
    reader.seek(SeekFrom::End(1)).await.unwrap();
    assert_eq!(reader.read(&mut bytes).await.unwrap(), 0);
    assert!(reader.seek(SeekFrom::Current(i64::MIN)).await.is_err());
    assert_eq!(cache.reader("/absent").await.err().unwrap().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn odd_objects_read_whole_and_are_there_after_reopening() {
    let (home, mut origin) = (Launch::bare(), Origin::start());
    let files = [
        ("/empty", File::new(0)),
        ("/small", File::new(100)),
        ("/anonymous", File::new(MIB).without_validators()),
        ("/rangeless", File::new(MIB).ignoring_ranges()),
    ];
    let files = files.map(|(path, file)| (path, origin.put(path, file)));
    for online in [true, false] {
        let cache = open(&home, &origin).await;
        for (path, file) in &files {
            assert!(read_whole(&cache, path).await == file.bytes(0..file.size), "{path}");
        }
        cache.close().await;
        if online {
            origin.stop();
        }
    }
}

#[tokio::test]
async fn the_service_answers_as_the_proxy_does() {
    let (home, origin) = (Launch::bare(), Origin::start());
    let film = origin.put("/film", File::new(MIB));
    let mut service = open(&home, &origin).await.service();
    let request = http::Request::get("/film").header("Range", "bytes=10-99999");
    let response = service.call(request.body(Empty::<Bytes>::new()).unwrap()).await.unwrap();
    assert_eq!(response.status(), 206);
    assert!(response.into_body().collect().await.unwrap().to_bytes() == film.bytes(10..100_000));
}
