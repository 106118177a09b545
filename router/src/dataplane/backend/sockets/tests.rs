//! What both socket backends must do, over loopback.

use std::collections::HashSet;
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use loopmix_testkit::{PortBlock, eventually, have_ipv6};

use super::source_ports::PORTS;
use super::test_harness::{HELD, LONG, SIZE, Worker, address_of, config, on_both, peer, read};
use super::*;

#[test]
fn frames_go_back_out_in_order_and_none_leaks() {
    let mut cases = vec![("127.0.0.1", "127.0.0.1"), ("0.0.0.0", "127.0.0.1")];
    if have_ipv6() {
        cases.extend([("[::1]", "::1"), ("[::]", "::1"), ("[::]", "127.0.0.1")]);
    }
    for (listen, ip) in cases {
        on_both(|make| {
            let backend = make(&config(&format!("{listen}:0"), 1)).unwrap();
            let mut worker = Worker::open(&*backend, 0);
            let (socket, address) = peer(ip);
            let free = worker.free_frames();
            let port = address_of(&*backend).port();
            // More datagrams than there are frames, so that every frame is used again.
            for _ in 0..25 {
                (0..30).for_each(|n| assert!(socket.send_to(&[n; SIZE], (ip, port)).is_ok()));
                let frames = worker.receive(30);
                assert!(frames.iter().all(|frame| worker.queue.pool().peer(frame) == address));
                worker.send(frames);
                (0..30).for_each(|n| assert_eq!(read(&socket).0, [n; SIZE]));
            }
            assert_eq!([worker.counters.received.get(), worker.counters.forwarded.get()], [750; 2]);
            assert_eq!(worker.free_frames(), free);

            let path = loopmix_os::ReturnPath { peer: address, local: None, previous_hop: None };
            let write = &mut |datagram: &mut [u8]| datagram.fill(1);
            let answer =
                crate::dataplane::backend::Outgoing { path, count: 1, datagram_bytes: SIZE, write };
            worker.queue.answer(answer, &worker.counters);
            assert_eq!(read(&socket).1.port(), port);
        });
    }
}

#[test]
fn a_datagram_of_another_size_is_counted_and_never_cut_to_a_valid_one() {
    on_both(|make| {
        let backend = make(&config("127.0.0.1:0", 1)).unwrap();
        let mut worker = Worker::open(&*backend, 0);
        let free = worker.free_frames();
        let (socket, _) = peer("127.0.0.1");
        for size in [0, 0, SIZE - 1, 1, SIZE - 2, SIZE + 1, 1920, 2048 + SIZE, 60_000, SIZE] {
            socket.send_to(&vec![1; size], address_of(&*backend)).unwrap();
        }
        for (frame, size) in worker.receive(2).into_iter().zip([SIZE - 1, SIZE]) {
            assert_eq!(worker.queue.pool().span(&frame).len(), size);
            worker.queue.pool().release(frame);
        }
        assert_eq!(
            [worker.counters.received.get(), worker.dropped(DropReason::WrongSize)],
            [10, 8]
        );
        assert_eq!(worker.free_frames(), free);
    });
}

#[test]
fn reception_goes_on_with_every_frame_held_and_resumes_after_the_pool_was_empty() {
    on_both(|make| {
        let backend = make(&config("127.0.0.1:0", 1)).unwrap();
        let mut worker = Worker::open(&*backend, 0);
        assert!(worker.free_frames() >= HELD as usize + 2 * BATCH);
        let (socket, _) = peer("127.0.0.1");
        let mut held = Vec::new();
        // A ring does not use the frames that it keeps for sending, so they run out too.
        for _ in 0..worker.queue.pool().capacity() {
            socket.send_to(&[1; SIZE], address_of(&*backend)).unwrap();
            held.extend(worker.receive(1));
        }
        socket.send_to(&[2; SIZE], address_of(&*backend)).unwrap();
        assert_eq!(worker.discard(), 0);
        held.into_iter().for_each(|frame| worker.queue.pool().release(frame));
        let frame = &mut worker.receive(1)[0];
        assert_eq!(worker.queue.pool().datagram(frame), [2; SIZE]);
    });
}

/// A worker takes a short batch for an empty socket, and leaves the rest of a flood to overflow.
#[test]
fn a_batch_that_is_waiting_comes_in_one_call() {
    on_both(|make| {
        let backend = make(&config("127.0.0.1:0", 1)).unwrap();
        let mut worker = Worker::open(&*backend, 0);
        let (socket, _) = peer("127.0.0.1");
        // On a busy host, a datagram can reach the socket some time after it was sent.
        eventually("a whole batch", || {
            assert_eq!(worker.discard(), 0);
            for _ in 0..BATCH {
                socket.send_to(&[1; SIZE], address_of(&*backend)).unwrap();
            }
            let first = worker.discard();
            let rest = worker.receive(BATCH - first);
            rest.into_iter().for_each(|frame| worker.queue.pool().release(frame));
            first == BATCH
        });
    });
}

#[test]
fn every_datagram_of_a_burst_is_received_or_counted_by_the_kernel() {
    const BURST: u64 = 8000;
    on_both(|make| {
        let backend = make(&config("127.0.0.1:0", 1)).unwrap();
        let mut worker = Worker::open(&*backend, 0);
        let free = worker.free_frames();
        let (socket, _) = peer("127.0.0.1");
        let address = address_of(&*backend);
        (0..BURST).for_each(|_| assert!(socket.send_to(&[1; SIZE], address).is_ok()));
        // A backend that slept on a backlog would sleep for good: nothing more will come.
        let start = Instant::now();
        while worker.counters.received.get() + backend.kernel_drops().ring_full < BURST {
            worker.queue.wait(LONG).unwrap();
            assert!(start.elapsed() < LONG);
            worker.discard();
        }
        assert!(backend.kernel_drops().ring_full > 0);
        assert_eq!(worker.counters.received.get() + backend.kernel_drops().ring_full, BURST);
        assert_eq!(worker.free_frames(), free);
    });
}

#[test]
fn all_workers_draw_from_one_pool_of_ports_packet_by_packet() {
    on_both(|make| {
        let backend = make(&config("127.0.0.1:0", 2)).unwrap();
        let (socket, address) = peer("127.0.0.1");
        let [first, second] = [0, 1].map(|number| {
            let mut worker = Worker::open(&*backend, number);
            let mut ports = Vec::new();
            for _ in 0..150 {
                worker.send_to(&[address; 32]);
                ports.extend((0..32).map(|_| read(&socket).1.port()));
            }
            // Chance alone repeats a port once in 128 times, so about 37 times here.
            assert!(ports.windows(2).filter(|pair| pair[0] == pair[1]).count() < 120);
            ports
        });
        assert_ne!(first, second);
        let [first, second] = [first, second].map(HashSet::<u16>::from_iter);
        assert_eq!((first.len(), &first), (PORTS, &second));
    });
}

#[test]
fn one_neighbour_reaches_every_worker() {
    on_both(|make| {
        let [neighbour, node] =
            [1, 4].map(|workers| make(&config("127.0.0.1:0", workers)).unwrap());
        let mut sender = Worker::open(&*neighbour, 0);
        let mut workers: Vec<_> = (0..node.workers()).map(|n| Worker::open(&*node, n)).collect();
        for _ in 0..20 {
            sender.send_to(&[address_of(&*node); BATCH]);
            let mut arrived = 0;
            eventually("the batch to arrive", || {
                arrived += workers.iter_mut().map(Worker::discard).sum::<usize>();
                arrived == BATCH
            });
        }
        assert!(workers.iter().all(|worker| worker.counters.received.get() > 0));
    });
}

#[test]
fn a_refusing_or_unusable_neighbour_costs_only_its_own_packets() {
    on_both(|make| {
        let backend = make(&config("127.0.0.1:0", 1)).unwrap();
        let mut worker = Worker::open(&*backend, 0);
        let free = worker.free_frames();
        let (socket, alive) = peer("127.0.0.1");
        let ports = PortBlock::reserve();
        let closed = ports.address(0);
        let port_zero = SocketAddr::new(alive.ip(), 0);
        let other_family = SocketAddr::new(Ipv6Addr::LOCALHOST.into(), closed.port());
        for _ in 0..500 {
            worker.send_to(&[closed, port_zero, other_family, alive]);
            assert_eq!(read(&socket).0, [3; SIZE]);
        }
        assert_eq!(worker.counters.forwarded.get(), 1000);
        assert_eq!(worker.dropped(DropReason::SendFailed), 1000);
        assert_eq!(worker.free_frames(), free);
    });
}

#[test]
fn waiting_ends_at_the_timeout_the_doorbell_or_a_datagram() {
    on_both(|make| {
        let backend = make(&config("127.0.0.1:0", 1)).unwrap();
        let mut worker = Worker::open(&*backend, 0);
        let doorbell = Arc::clone(&worker.doorbell);
        let slept = |worker: &mut Worker, timeout| {
            let start = Instant::now();
            worker.queue.wait(timeout).unwrap();
            start.elapsed()
        };
        // A signal may cut one sleep short, but a doorbell that was left ringing would cut them all.
        let sleeps_again = |worker: &mut Worker| {
            let timeout = Duration::from_millis(2);
            (0..3).any(|_| slept(worker, timeout) >= timeout)
        };
        assert!(slept(&mut worker, Duration::ZERO) < LONG);
        for _ in 0..3 {
            assert!(sleeps_again(&mut worker));
            doorbell.ring();
            assert_eq!(worker.discard(), 0);
            assert!(slept(&mut worker, LONG) < LONG);

            assert!(sleeps_again(&mut worker));
            std::thread::scope(|scope| {
                scope.spawn(|| doorbell.ring());
                assert!(slept(&mut worker, LONG) < LONG);
            });

            assert!(sleeps_again(&mut worker));
            peer("127.0.0.1").0.send_to(&[1; SIZE], address_of(&*backend)).unwrap();
            assert!(slept(&mut worker, LONG) < LONG);
            assert!(slept(&mut worker, LONG) < LONG, "the datagram is still waiting");
            eventually("the datagram", || worker.discard() == 1);
        }
        doorbell.ring();
        assert!(slept(&mut worker, Duration::MAX) < LONG);
    });
}

#[test]
fn a_port_is_refused_while_another_node_has_it_and_free_afterwards() {
    on_both(|make| {
        let ports = PortBlock::reserve();
        let config = config(&ports.address(0).to_string(), 2);
        let backend = make(&config).unwrap();
        let mut worker = Worker::open(&*backend, 0);
        worker.queue.wait(Duration::ZERO).unwrap();

        let refusal = format!("{:#}", make(&config).err().unwrap());
        assert!(refusal.contains(&format!("{}: the port is in use", config.listen)), "{refusal}");
        drop((worker, backend));
        assert!(make(&config).is_ok());
    });
}

#[test]
fn an_impossible_config_is_refused() {
    on_both(|make| {
        let refusal = |config| make(&config).err().unwrap().to_string();
        assert!(refusal(config("127.0.0.1:0", 0)).contains("at least one worker"));
        let too_long = BackendConfig { datagram_bytes: 1..=1920, ..config("127.0.0.1:0", 1) };
        assert!(refusal(too_long).contains("do not fit frames"));
    });
}
