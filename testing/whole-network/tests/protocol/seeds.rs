//! Runs that are drawn from a seed. `.ci/run` tries many more.

use loopmix_whole_network::run_seed;

#[test]
fn a_seed_gives_the_same_run_each_time_and_another_seed_does_not() {
    let [first, again, other] = [5, 5, 6].map(|seed| run_seed(seed, false).unwrap());
    assert_eq!(first, again);
    assert_ne!(first.digest, other.digest);
    assert_eq!((first.violation, other.violation), (None, None));
    assert!(first.mail.received > 0);
}
