//! The watch and the hand-over's wake-up under loom, which tries each order of their threads' steps,
//! and each stale value that their orderings allow. It runs their own source, against another [`sync`].

#![allow(dead_code, clippy::duplicate_mod, reason = "the models use part of a second copy")]

#[path = "../hand_over.rs"]
mod hand_over;
mod sync;
#[path = "../watch.rs"]
mod watch;

mod packet_channel {
    pub(super) fn make_resident<T>(_: &mut T) {}
}

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use loom::cell::Cell;
use loom::thread::{self, JoinHandle, ThreadId};
use loopmix_base::clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_os::{Doorbell, FrameArena, FramePool, FrameSize, wait_readable};

use self::hand_over::HandOver;
use self::watch::Publisher;
use super::counters::Counters;
use super::delay_pool::{DelayPool, Held};
use super::{counters, delay_pool, drop_reason};

/// Loom's own stacks are too small for unoptimised code.
fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 16).spawn(work).unwrap()
}

/// Loom reports any use of its number that is not after its making and before its end.
struct Value {
    number: Cell<usize>,
    publisher: ThreadId,
}

impl Value {
    fn new(number: usize) -> Self {
        Self { number: Cell::new(number), publisher: thread::current().id() }
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.number.set(0);
            assert_eq!(thread::current().id(), self.publisher, "a reader has freed a value");
        }
    }
}

#[test]
fn a_reader_sees_whole_values_in_order_frees_none_and_ends_with_the_newest() {
    // With five, a reader that has taken none has no room for the last.
    for (before, meanwhile) in [(0, 2), (4, 1)] {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(3);
        model.check(move || {
            let mut publisher = Publisher::new(Value::new(0));
            let mut subscriber = publisher.subscribe();
            (1..=before).for_each(|number| publisher.publish(Value::new(number)));
            let reader = thread::spawn(move || {
                let seen = [(); 2].map(|()| {
                    subscriber.refresh();
                    subscriber.get().number.get()
                });
                assert!(seen.is_sorted());
                subscriber
            });
            (1..=meanwhile).for_each(|more| publisher.publish(Value::new(before + more)));
            let mut subscriber = reader.join().unwrap();
            publisher.collect();
            subscriber.refresh();
            assert_eq!(subscriber.get().number.get(), before + meanwhile);
        });
    }
}

const SOON: Duration = Duration::from_millis(1);
const DUE: Duration = Duration::from_millis(2);
const LATE: Duration = Duration::from_millis(3);

/// One worker does what `give` says, while the other takes a nap and then a long sleep.
fn assert_no_wake_up_is_lost(give: fn(&mut HandOver, &mut FramePool)) {
    let run = move || {
        let arena = FrameArena::new(FrameSize::LARGEST, 2, 4).unwrap();
        let [mut giver_frames, mut frames] = [(); 2].map(|()| arena.claim_pool().unwrap());
        let doorbells = [(); 2].map(|()| Arc::new(Doorbell::new().unwrap()));
        let mut workers = HandOver::connect(&doorbells);
        let [mut giver, mut sleeper] = [(); 2].map(|()| workers.remove(0));
        // So that the draw has one result, and that one more `Closed` finishes the sleeper.
        giver.announce_send_stall(true);
        sleeper.close();
        let giver = spawn(move || {
            give(&mut giver, &mut giver_frames);
            giver
        });
        let start = Moment::default();
        let mut held = DelayPool::new(1, start);
        sleeper.announce_sleep(start.plus(SOON));
        sleeper.announce_waking();
        sleeper.collect(&mut held, &mut frames, &Counters::default());
        let has_it = held.len() == 1 || sleeper.is_finished();
        let sleeps = !has_it && sleeper.announce_sleep(start.plus(LATE));
        giver.join().unwrap();
        let [is_rung] = wait_readable([doorbells[1].as_fd()], Duration::ZERO).unwrap();
        assert!(!sleeps || is_rung, "a wake-up is lost");
    };
    loom::model(move || spawn(run).join().unwrap());
}

#[test]
fn no_worker_sleeps_past_a_packet_that_it_is_given() {
    assert_no_wake_up_is_lost(|giver, frames| {
        let frame = frames.take().unwrap();
        let deadline = Moment::default().plus(DUE);
        let packet = Held { frame, deadline, room_needed: 0, own_loop: false };
        let rng = &mut SecureRng::from_seed([1; 32]);
        assert!(giver.dispatch(packet, rng, &Counters::default()).is_none());
        giver.notify();
    });
}

#[test]
fn no_worker_sleeps_through_the_closing_of_another() {
    assert_no_wake_up_is_lost(|giver, _| giver.close());
}
