//! PUT, PATCH, DELETE and GET at random, against a plain model: each path's newest content.
//!
//! The proxy is killed and the origin comes and goes, while uploads run behind. A read may fail,
//! but is never wrong, and in the end the origin agrees with the model.
//! `MODEL_SEEDS=100..200 cargo test upload::model` tries other seeds.

use fastrand::Rng;

use crate::support::*;

const PATHS: [&str; 3] = ["/a", "/b", "/c"];
const STEPS: usize = 120;

#[test]
fn reads_and_the_origin_follow_the_accepted_writes() {
    let seeds = std::env::var("MODEL_SEEDS").unwrap_or_else(|_| "0..2".to_owned());
    let (first, end) = seeds.split_once("..").expect("MODEL_SEEDS is FIRST..END");
    (first.parse().unwrap()..end.parse().unwrap()).for_each(run);
}

fn run(seed: u64) {
    println!("seed {seed}");
    let (mut rng, mut is_up) = (Rng::with_seed(seed), true);
    let (mut origin, mut proxy) = setup_write_back(&[]);
    let mut model = PATHS.map(|path| Some(origin.put(path, File::new(6 * BLOCK))));
    for _ in 0..STEPS {
        let which = rng.usize(..PATHS.len());
        let (path, state) = (PATHS[which], &mut model[which]);
        let size = rng.choice([1, 300, BLOCK, 5 * BLOCK + 7]).unwrap();
        match rng.u8(..24) {
            0..3 => *state = Some(proxy.write_new(path, size - 1)),
            3..10 => {
                let start = rng.u64(..=state.as_ref().map_or(0, |file| file.size));
                let bytes = File::new(size).all();
                let answer = proxy.patch(path, start, &bytes);
                match (answer.status, &*state) {
                    (202, Some(file)) => *state = Some(file.patched(start, &bytes)),
                    (404, None) | (504, _) => {}
                    _ => panic!("PATCH of {state:?}: {}", answer.summary()),
                }
            }
            10 => {
                let status = proxy.delete(path).status;
                assert!(state.take().is_none() && status == 404 || status == 202, "{status}");
            }
            11 | 12 => {
                if is_up {
                    origin.stop()
                } else {
                    origin.start_again()
                }
                is_up = !is_up;
            }
            13 => {
                if rng.bool() {
                    proxy.kill()
                } else {
                    proxy.stop()
                }
                proxy.start_again();
            }
            14 if is_up => proxy.await_delivery(),
            _ => {
                let mut rng = rng.fork();
                eventually("a whole read", || read(&proxy, path, state, &mut rng) || !is_up);
            }
        }
    }
    if !is_up {
        origin.start_again();
    }
    proxy.await_delivery();
    for (path, state) in PATHS.iter().zip(&model) {
        match state {
            Some(file) => origin.assert_has(path, file),
            None => assert!(origin.file(path).is_none(), "{path} was deleted"),
        }
        eventually("a whole read", || read(&proxy, path, state, &mut rng));
    }
}

/// False where the read failed visibly.
fn read(proxy: &Proxy, path: &str, state: &Option<File>, rng: &mut Rng) -> bool {
    let mut call = proxy.ask(path);
    if let Some(file) = state.as_ref().filter(|file| file.size > 0 && rng.bool()) {
        let start = rng.u64(..file.size);
        call = call.span(start..rng.u64(start..file.size) + 1);
    }
    let Some(answer) = call.try_begin().map(|transfer| transfer.finish()) else { return false };
    match state {
        _ if answer.status >= 500 => return false,
        None => _ = answer.assert_status(404),
        Some(file) if answer.whole => _ = answer.assert_serves(file),
        Some(file) => answer.assert_aborted(file),
    }
    answer.whole
}
