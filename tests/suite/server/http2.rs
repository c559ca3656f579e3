//! HTTP/2 clients that withhold their windows. Frames are written by hand, as a library would not.

use std::collections::HashMap;
use std::io::{Read, Write};

use crate::support::*;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const WIDE: u32 = 1 << 30;

struct Link<S> {
    socket: S,
    bodies: HashMap<u32, Vec<u8>>,
}

/// Each stream starts with a window of one byte.
fn connect(proxy: &Proxy) -> Link<impl Read + Write + use<>> {
    let mut link = Link { socket: proxy.connect().unwrap(), bodies: HashMap::new() };
    link.socket.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    link.send(SETTINGS, 0, 0, &[0, 4, 0, 0, 0, 1]);
    link.open_window(0);
    link
}

impl<S: Read + Write> Link<S> {
    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        let frame = [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat();
        // A closed connection shows at the next read.
        let _ = self.socket.write_all(&frame);
    }

    fn get(&mut self, stream: u32, path: &str) {
        let block = [&[0x82, 0x86, 4, path.len() as u8], path.as_bytes(), b"\x01\x09localhost"];
        self.send(HEADERS, END_STREAM | END_HEADERS, stream, &block.concat());
    }

    fn open_window(&mut self, stream: u32) {
        self.send(WINDOW_UPDATE, 0, stream, &WIDE.to_be_bytes());
    }

    /// A frame's kind, flags and stream, or None if the connection has closed.
    fn next(&mut self) -> Option<(u8, u8, u32)> {
        let mut head = [0; 9];
        if let Err(error) = self.socket.read_exact(&mut head) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the proxy stopped answering");
            return None;
        }
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        self.socket.read_exact(&mut payload).ok()?;
        let stream = u32::from_be_bytes(head[5..].try_into().unwrap());
        if head[3] == DATA {
            self.bodies.entry(stream).or_default().extend(payload);
        }
        Some((head[3], head[4], stream))
    }

    fn wait_for(&mut self, frame: (u8, u8, u32)) {
        while self.next().expect("the connection closed") != frame {}
    }

    fn finish(&mut self, stream: u32) -> Vec<u8> {
        self.open_window(stream);
        self.wait_for((DATA, END_STREAM, stream));
        self.bodies.remove(&stream).unwrap()
    }
}

#[test]
fn paused_streams_hold_little_and_stall_no_other() {
    let (origin, proxy) = setup_admin(&[]);
    let files = [("/long", MIB), ("/short", 120 * KIB)];
    for (path, size) in files {
        let file = proxy.fetch_new(&origin, path, size);
        let served =
            || proxy.sample(r#"rangecache_served_bytes_total{namespace="/",source="cache"}"#);
        let before = served();
        let mut link = connect(&proxy);
        (0..127).for_each(|n| link.get(2 * n + 1, path));
        while link.bodies.len() < 127 {
            link.next().unwrap();
        }
        let held = served() - before;
        assert!(held < (5 * MIB) as f64, "{held} bytes were read for stalled streams");
        link.get(255, path);
        for stream in [255, 1, 253] {
            assert!(link.finish(stream) == file.all());
        }
    }
}

#[test]
fn a_withheld_window_outlasts_the_header_timeout() {
    let (origin, proxy) = setup_with(&["--header-timeout", "1s"]);
    let note = proxy.fetch_new(&origin, "/note", 1000);
    let mut link = connect(&proxy);
    link.get(1, "/note");
    link.wait_for((DATA, 0, 1));
    for _ in 0..2 {
        let mut idle = connect(&proxy);
        while idle.next().is_some() {}
    }
    assert!(link.finish(1) == note.all());
}

#[test]
fn a_stalled_stream_is_reset_while_its_connection_is_in_use() {
    let (origin, proxy) = setup_with(&["--send-timeout", "1s"]);
    proxy.fetch_new(&origin, "/film", MIB);
    let _gate = origin.hold_head("/slow", 1);
    let mut link = connect(&proxy);
    link.get(1, "/slow");
    link.get(3, "/film");
    link.wait_for((RST_STREAM, 0, 3));
}

#[test]
fn pings_do_not_keep_a_stalled_connection() {
    let (origin, proxy) = setup_with(&["--send-timeout", "500ms"]);
    proxy.fetch_new(&origin, "/note", 1000);
    let mut link = connect(&proxy);
    link.get(1, "/note");
    eventually("the connection to close", || {
        link.send(PING, 0, 0, &[0; 8]);
        link.next().is_none()
    });
}

#[test]
fn paused_streams_of_an_uncacheable_file_stall_no_other() {
    let (origin, proxy) = setup();
    let file = origin.put("/live", File::new(2 * MIB).with("Cache-Control", "no-store"));
    let mut link = connect(&proxy);
    for stream in (1..120).step_by(2) {
        link.get(stream, "/live");
        // Long enough for reads from the origin to have grown to their full size.
        link.send(WINDOW_UPDATE, 0, stream, &(MIB as u32).to_be_bytes());
        while link.bodies.get(&stream).is_none_or(|body| body.len() as u64 <= MIB) {
            link.next().unwrap();
        }
    }
    link.get(255, "/live");
    assert!(link.finish(255) == file.all());
}
