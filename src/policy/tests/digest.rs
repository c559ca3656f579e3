use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::{headers, seeded};
use crate::policy::digest::{Algorithm, Checksums, Want, stated};

const SIZES: &[(Algorithm, usize)] = &[
    (Algorithm::Crc32, 4),
    (Algorithm::Crc32c, 4),
    (Algorithm::Md5, 16),
    (Algorithm::Sha1, 20),
    (Algorithm::Sha256, 32),
    (Algorithm::Sha512, 64),
];

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_answer_reads_back_as_what_was_known(chosen in vec(select(SIZES), 1..6), noise in vec(any::<u8>(), 64)) {
        let value = |&(algorithm, size): &(Algorithm, usize)| (algorithm, Bytes::copy_from_slice(&noise[..size]));
        let known: Checksums = chosen.iter().map(value).collect();
        let algorithms: Vec<_> = known.keys().copied().collect();
        for want in Want::ALL {
            let line = format!("{}: {}", want.answered_in(), want.answer(&algorithms, &known).unwrap());
            prop_assert_eq!(&stated(&headers(&[&line]), false), &known);
        }
    }

    #[test]
    fn the_heaviest_is_preferred_and_zero_is_refused(md5 in 0..4i32, sha in 0..4i32) {
        let line = format!("want-repr-digest: md5={md5}, unknown=9, sha-256={sha}");
        let at_least = |least: i32| -> Vec<_> {
            let weighed = [(Algorithm::Md5, md5), (Algorithm::Sha256, sha)].into_iter();
            weighed.filter(|(_, weight)| *weight >= least.max(1)).map(|(algorithm, _)| algorithm).collect()
        };
        prop_assert_eq!(Want::ReprDigest.algorithms(&headers(&[&line])), (at_least(md5.max(sha)), at_least(1)));
    }
}

#[test]
fn a_parts_own_checksum_says_nothing_of_the_whole() {
    let part =
        headers(&["content-digest: crc32c=:AAAAAA==:", "content-md5: 1B2M2Y8AsgTpgAmY7PhCfg=="]);
    assert_eq!([false, true].map(|whole| stated(&part, whole).len()), [0, 2]);
}
