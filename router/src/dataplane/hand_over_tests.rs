//! Several workers' pipelines on a virtual clock. Each step checks that no frame is lost.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_os::sizing::frames::HANDED_OVER;
use loopmix_os::{Doorbell, FrameArena, FrameSize, wait_readable};

use crate::dataplane::backend::BATCH;
use crate::dataplane::counters::Counters;
use crate::dataplane::delay_pool::{DelayPool, Held};
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::hand_over::HandOver;
use crate::dataplane::pipeline::PipelineConfig;
use crate::dataplane::test_network::{EPOCH, MS, Net, PacketSpec, PipelineHarness};

fn node(workers: usize, capacity: usize) -> (Net, Vec<PipelineHarness>) {
    let net = Net::new(EPOCH);
    let config = PipelineConfig::holding(capacity);
    let workers = PipelineHarness::workers(workers, &[net.live(2, 10_000)], config);
    (net, workers)
}

fn batch(net: &mut Net, delay: Duration) -> Vec<Vec<u8>> {
    (0..BATCH).map(|_| net.datagram(0, PacketSpec::along(&[2, 4], delay))).collect()
}

fn advance(workers: &mut [PipelineHarness], time: Duration) -> Vec<Vec<u8>> {
    let sent = workers.iter_mut().flat_map(|worker| worker.advance(time));
    sent.map(|(_, datagram)| datagram).collect()
}

fn assert_all_frames_are_back(workers: &mut [PipelineHarness]) {
    advance(workers, 1000 * MS);
    advance(workers, MS);
    assert!(workers.iter().all(|worker| worker.pool.available() == worker.pool.capacity()));
}

/// Six standard deviations of the binomial distribution are allowed.
fn assert_even(workers: &[PipelineHarness]) {
    let counts =
        Vec::from_iter(workers.iter().map(|worker| worker.counters.forwarded.get() as f64));
    let share = (workers.len() as f64).recip();
    let mean = counts.iter().sum::<f64>() * share;
    let allowed = 6.0 * (mean * (1.0 - share)).sqrt();
    assert!(counts.iter().all(|count| (count - mean).abs() < allowed), "{counts:?}");
}

#[test]
fn packets_of_one_queue_leave_evenly_and_on_time_from_2_3_and_16_workers_and_no_frame_leaks() {
    for count in [2, 3, 16] {
        let (mut net, mut workers) = node(count, 256);
        for _ in 0..25 {
            workers[0].take_in(&batch(&mut net, 2 * MS));
            assert_eq!(advance(&mut workers, MS).len(), 0);
            let mut sent = advance(&mut workers, 2 * MS);
            assert_eq!(sent.len(), BATCH);
            net.peel(2, 4, &mut sent[BATCH - 1]);
        }
        assert_even(&workers);
        assert_all_frames_are_back(&mut workers);
    }
}

#[test]
fn no_frame_leaks_when_all_workers_receive_and_their_pools_overflow() {
    for count in [2, 3, 16] {
        let (mut net, mut workers) = node(count, 100);
        for _ in 0..3 {
            workers.iter_mut().for_each(|worker| worker.take_in(&batch(&mut net, 40 * MS)));
        }
        assert_eq!(advance(&mut workers, MS).len(), 0);
        assert_all_frames_are_back(&mut workers);
        for worker in &workers {
            assert_eq!(worker.counters.forwarded.get(), 100);
            assert!(matches!(worker.drops()[..], [(DropReason::PoolFull, _)]));
        }
    }
}

#[test]
fn a_stuck_worker_keeps_only_its_credit_while_the_others_go_on() {
    const BATCHES: usize = 60;
    let (mut net, mut workers) = node(16, 256);
    let credit = HANDED_OVER as usize / 15;
    let mut sent = 0;
    for _ in 0..BATCHES {
        workers[0].take_in(&batch(&mut net, MS));
        sent += advance(&mut workers[..15], 2 * MS).len();
    }
    assert_eq!(sent, BATCHES * BATCH - credit);
    assert_even(&workers[..15]);
    assert_eq!(workers[15].advance(200 * MS).len(), credit);
    assert_all_frames_are_back(&mut workers);
}

#[test]
fn a_worker_that_cannot_send_gets_no_packets_not_even_its_own() {
    let (mut net, mut workers) = node(3, 256);
    workers[0].pipeline.hand_over.announce_send_stall(true);
    workers[..2].iter_mut().for_each(|worker| worker.take_in(&batch(&mut net, MS)));
    assert_eq!(advance(&mut workers[1..], 2 * MS).len(), 2 * BATCH);

    workers[0].pipeline.hand_over.announce_send_stall(false);
    workers[1].take_in(&batch(&mut net, MS));
    assert_ne!(workers[0].advance(4 * MS).len(), 0);
    assert_all_frames_are_back(&mut workers);
}

#[test]
fn a_sleeper_is_woken_only_for_a_packet_that_is_due_before_it_would_wake() {
    for (delay, must_wake) in [(20 * MS, false), (5 * MS, true)] {
        let (mut net, mut workers) = node(2, 256);
        let wake_up = workers[1].now.plus(10 * MS);
        assert!(workers[1].pipeline.hand_over.announce_sleep(wake_up));
        workers[0].take_in(&batch(&mut net, delay));
        let rang = wait_readable([workers[1].doorbell.as_fd()], Duration::ZERO).unwrap();
        assert_eq!(rang, [must_wake]);
        assert!(!workers[1].pipeline.hand_over.announce_sleep(wake_up), "it has packets to take");
    }
}

#[test]
fn no_worker_finishes_before_it_has_all_that_the_others_gave_it() {
    let (mut net, mut workers) = node(2, 256);
    workers[1].pipeline.hand_over.close();
    workers[0].take_in(&batch(&mut net, MS));
    workers[0].pipeline.hand_over.close();
    assert!(!workers[1].pipeline.hand_over.is_finished());
    assert_eq!(advance(&mut workers, 2 * MS).len(), BATCH);
    assert!(workers.iter().all(|worker| worker.pipeline.hand_over.is_finished()));
}

#[test]
fn handing_over_allocates_nothing() {
    let arena = FrameArena::new(FrameSize::LARGEST, 2, 2 * BATCH as u32).unwrap();
    let [mut giver_frames, mut taker_frames] = [(); 2].map(|()| arena.claim_pool().unwrap());
    let doorbells = [(); 2].map(|()| Arc::new(Doorbell::new().unwrap()));
    let [giver, taker] = &mut HandOver::connect(&doorbells)[..] else { unreachable!() };
    let mut held = DelayPool::new(BATCH, Moment::default());
    let counters = Counters::default();
    let mut rng = SecureRng::from_seed([1; 32]);
    let used = allocation_counter::measure(|| {
        for _ in 0..BATCH {
            let frame = giver_frames.take().unwrap();
            let deadline = Moment::default();
            let packet = Held { frame, deadline, room_needed: 0, own_loop: false };
            if let Some(kept) = giver.dispatch(packet, &mut rng, &counters) {
                giver_frames.release(kept.frame);
            }
        }
        giver.notify();
        taker.collect(&mut held, &mut taker_frames, &counters);
        giver.collect(&mut held, &mut giver_frames, &counters);
    });
    assert_ne!(held.len(), 0);
    assert_eq!((used.count_total, giver_frames.available()), (0, giver_frames.capacity()));
}
