use super::*;

const LAYOUT: Layout = Layout { slot: 16 << 10, region_blocks: 16, chunk_blocks: 256 };
const SEGMENT: u64 = 32 * 16_356;
const PLENTY: i64 = i64::MAX;

fn tier_of(segments: u64) -> MemoryTier {
    MemoryTier::new(segments * Buffer::cost(SEGMENT as usize))
}

/// Reads as the store does, and returns the piece if it came from memory or has entered it.
fn read(tier: &MemoryTier, version: u8, span: Span) -> Option<Bytes> {
    let (id, start) = (VersionId([version; 24]), span.start - span.start % SEGMENT);
    let piece = tier.get(id, LAYOUT, &span).or_else(|| {
        let buffer = Buffer::new(tier.admit(id, LAYOUT, &span, SEGMENT as usize)?)?;
        tier.insert(id, LAYOUT, start, buffer, &span)
    });
    if piece.is_none() {
        tier.record_miss(id, LAYOUT, &span);
    }
    piece
}

/// Reads a version through in quarters of a segment. Returns how many segments' worth memory gave.
fn pass(tier: &MemoryTier, version: u8, segments: u64) -> u64 {
    let quarter = |number| read(tier, version, number * SEGMENT / 4..(number + 1) * SEGMENT / 4);
    (0..4 * segments).filter_map(quarter).count() as u64 / 4
}

#[test]
fn a_second_pass_enters_and_a_first_does_not() {
    let tier = tier_of(4);
    assert_eq!((pass(&tier, 1, 4), tier.held_bytes()), (0, 0));
    assert_eq!(pass(&tier, 1, 4), 4);
}

#[test]
fn passes_over_a_huge_version_neither_fill_nor_flush_it() {
    let tier = tier_of(4);
    pass(&tier, 1, 2);
    pass(&tier, 1, 2);
    let held = tier.held_bytes();
    assert_eq!([(); 3].map(|()| pass(&tier, 2, 40)), [0; 3]);
    assert_eq!((tier.held_bytes(), pass(&tier, 1, 2)), (held, 2));
}

#[test]
fn a_loop_over_more_than_fits_keeps_a_part() {
    let tier = tier_of(4);
    assert_eq!([(); 5].map(|()| pass(&tier, 1, 6)), [0, 4, 4, 4, 4]);
}

#[test]
fn a_new_working_set_displaces_the_old_at_its_third_read() {
    let tier = tier_of(4);
    pass(&tier, 1, 4);
    pass(&tier, 1, 4);
    let served = [(); 3].map(|()| pass(&tier, 2, 4));
    assert_eq!((served[0], served[2]), (0, 4));
    assert_eq!(pass(&tier, 1, 4), 0);
}

#[test]
fn what_responses_hold_counts_against_the_limit() {
    let tier = tier_of(2);
    pass(&tier, 1, 2);
    pass(&tier, 1, 2);
    let sending = [0, SEGMENT].map(|at| read(&tier, 1, at..at + 1).unwrap());
    assert_eq!([(); 4].map(|()| pass(&tier, 2, 2)), [0; 4]);
    assert_eq!(tier.held_bytes(), tier.capacity);
    drop(sending);
    assert_eq!(pass(&tier, 2, 2), 2);
}

#[test]
fn idle_segments_are_given_back_and_busy_ones_stay() {
    let tier = tier_of(4);
    pass(&tier, 1, 4);
    pass(&tier, 1, 4);
    for _ in 0..=IDLE_SECONDS {
        assert_eq!(tier.held_bytes(), tier.capacity);
        pass(&tier, 1, 1);
        tier.tick(PLENTY);
    }
    assert_eq!(tier.held_bytes(), tier.capacity / 4);
}

#[test]
fn pressure_takes_what_the_machine_lacks_until_it_is_over() {
    let tier = tier_of(4);
    pass(&tier, 1, 4);
    pass(&tier, 1, 4);
    tier.tick(-(tier.capacity as i64) / 2);
    assert_eq!(tier.held_bytes(), tier.capacity / 2);
    pass(&tier, 1, 4);
    pass(&tier, 1, 4);
    assert_eq!(tier.held_bytes(), tier.capacity / 2);
    tier.tick(PLENTY);
    pass(&tier, 1, 4);
    assert_eq!(pass(&tier, 1, 4), 4);
}

#[test]
fn one_pass_in_any_order_fills_nothing() {
    let (tier, mut random) = (tier_of(4), fastrand::Rng::with_seed(15));
    for (version, size) in [(1, 1000), (2, 16 << 10), (3, 64 << 10)] {
        let mut starts: Vec<_> = (0..2 * SEGMENT).step_by(size).collect();
        random.shuffle(&mut starts);
        assert!(starts.iter().all(|&at| read(&tier, version, at..at + size as u64).is_none()));
    }
}

#[test]
fn a_few_bytes_that_are_read_again_enter() {
    let tier = tier_of(4);
    assert_eq!([(); 2].map(|()| read(&tier, 1, 100..108).is_some()), [false, true]);
}

/// Random reads of a version ten times the tier. Returns how many segments entered after it was full.
fn churn(size: u64, reads: usize) -> usize {
    let (tier, mut random) = (tier_of(100), fastrand::Rng::with_seed(size));
    pass(&tier, 1, 100);
    pass(&tier, 1, 100);
    let enters = |_: &usize| {
        let at = random.u64(0..1000) * SEGMENT + random.u64(0..=SEGMENT - size);
        let was_there = tier.get(VersionId([1; 24]), LAYOUT, &(at..at + size)).is_some();
        !was_there && read(&tier, 1, at..at + size).is_some()
    };
    (0..reads).filter(enters).count()
}

#[test]
fn random_reads_of_more_than_fits_do_not_churn_it() {
    // A segment that enters is decrypted whole, and the one that leaves must come from the disk.
    for size in [4 << 10, 64 << 10, SEGMENT] {
        let entered = churn(size, 40_000) as u64 * SEGMENT;
        let asked = 40_000 * size.max(16 << 10);
        assert!(entered < asked / 30, "reads of {size}: {entered} bytes entered for {asked}");
    }
}

#[test]
fn a_hot_range_displaces_what_nobody_reads() {
    let tier = tier_of(4);
    pass(&tier, 1, 4);
    pass(&tier, 1, 4);
    let first_hit = (0..100).position(|_| read(&tier, 2, 100..108).is_some());
    assert_eq!(first_hit, Some(2 * SEGMENT_BLOCKS as usize));
}
