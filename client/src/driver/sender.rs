//! The two sending threads: one has each datagram built ahead of time, and one sends it when due.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use super::{Driver, MAX_WAIT};
use crate::sans_io::Transmit;

type Outcome = (Transmit, io::Result<()>);

/// Runs until the client stops.
pub(crate) fn run(driver: &Driver) {
    let (ready, waiting) = mpsc::channel();
    let (done, outcomes) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(move || transmit(driver, &waiting, &done));
        compose(driver, ready, &outcomes);
    });
    for (transmit, result) in outcomes {
        driver.core.handle_sent(transmit, result);
    }
}

fn compose(driver: &Driver, ready: Sender<Transmit>, outcomes: &Receiver<Outcome>) {
    let core = &driver.core;
    while !driver.stopping.load(Ordering::Acquire) {
        core.handle_catalog(driver.directory.catalog());
        if core.poll_transmit(driver.now()).is_some_and(|transmit| ready.send(transmit).is_err()) {
            return;
        }
        let wait = core.next_transmit().map_or(MAX_WAIT, |at| at.since(driver.stopwatch.now()));
        let first = outcomes.recv_timeout(wait.min(MAX_WAIT));
        for (transmit, result) in first.into_iter().chain(outcomes.try_iter()) {
            core.handle_sent(transmit, result);
        }
    }
}

/// It takes no lock of the core's, or the building of one datagram could delay another.
fn transmit(driver: &Driver, waiting: &Receiver<Transmit>, done: &Sender<Outcome>) {
    for transmit in waiting {
        thread::sleep(transmit.due.since(driver.stopwatch.now()));
        let result = driver.socket.send_to(&transmit.bytes, transmit.to).map(drop);
        let _ = done.send((transmit, result));
    }
}
