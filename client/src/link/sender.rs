//! The two sending threads: one builds each datagram ahead of time, and one sends it when due.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use loopmix_base::threads::lock;
use loopmix_crypto::SecureRng;

use super::composer::{Composer, Datagram, Turn};
use super::schedule::Schedule;
use crate::message_store::Event;
use crate::shared::Shared;
use crate::status::Loss;

/// How long before its time a datagram is made. Making one takes about a millisecond.
const LEAD: Duration = Duration::from_millis(20);

const MAX_SLEEP: Duration = Duration::from_millis(100);

/// The wait before the first send. In a new network, nodes may get their first document after us.
const START_DELAY: Duration = Duration::from_secs(1);

/// After a longer stall the streams start afresh, since catching up would be a burst.
const STALL: Duration = Duration::from_secs(1);

/// Runs until the client stops.
pub(crate) fn run(shared: &Shared) {
    let (ready, waiting) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(move || transmit(shared, &waiting));
        compose(shared, ready);
    });
}

fn compose(shared: &Shared, ready: Sender<Datagram>) {
    let geometry = shared.config.network.geometry;
    let mut composer = Composer::new(Arc::clone(&shared.keys), geometry, SecureRng::new());
    let mut running: Option<Schedule> = None;
    while !shared.stopping.load(Ordering::Acquire) {
        let Ok(topology) = shared.topology() else {
            running = None;
            thread::sleep(MAX_SLEEP);
            continue;
        };
        let traffic = shared.config.traffic(topology.parameters().clients);
        let now = Instant::now();
        let start = |delay| Schedule::new(traffic, now + delay, SecureRng::new());
        let schedule = running.get_or_insert_with(|| start(START_DELAY));
        match schedule.peek() {
            Some((due, _)) if *schedule.traffic() != traffic || now > due + STALL => {
                *schedule = start(LEAD)
            }
            Some((due, _)) if due > now + LEAD => thread::sleep((due - now - LEAD).min(MAX_SLEEP)),
            _ => {
                let datagram = schedule.pop().and_then(|(due, stream)| {
                    let time = shared.time_at(due);
                    let documents = shared.directory.catalog().documents().clone();
                    let current = documents.get(&shared.config.network.epoch.epoch_at(time))?;
                    composer.compose(Turn { stream, due, time }, current, &documents, &shared.state)
                });
                if datagram.is_some_and(|datagram| ready.send(datagram).is_err()) {
                    return;
                }
            }
        }
    }
}

fn transmit(shared: &Shared, waiting: &Receiver<Datagram>) {
    for Datagram { due, to, bytes, is_packet, carries } in waiting {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let sent = shared.socket.send_to(&bytes, to);
        let mut state = lock(&shared.state);
        match sent {
            Ok(_) => {
                state.sent += u64::from(is_packet);
                state.events.extend(carries.map(|outgoing| Event::Departed(outgoing.id, due)));
            }
            Err(_) => {
                state.count_loss(Loss::SendFailed);
                carries.into_iter().for_each(|outgoing| state.ready.put_back(outgoing));
            }
        }
    }
}
