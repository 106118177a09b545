//! A publisher and its readers on one thread.

use std::sync::Arc;

use super::watch::Publisher;

#[test]
fn the_publisher_frees_a_value_and_only_after_the_reader_left_it() {
    let token = Arc::new(());
    let mut publisher = Publisher::new(Some(Arc::clone(&token)));
    let mut subscriber = publisher.subscribe();
    publisher.publish(None);
    assert!(subscriber.get().is_some());
    subscriber.refresh();
    assert_eq!(Arc::strong_count(&token), 2);
    publisher.collect();
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn a_slow_reader_ends_up_with_the_newest_value() {
    let mut publisher = Publisher::new(0);
    let mut subscriber = publisher.subscribe();
    (1..=100).for_each(|value| publisher.publish(value));
    subscriber.refresh();
    publisher.collect();
    subscriber.refresh();
    assert_eq!(*subscriber.get(), 100);
}
