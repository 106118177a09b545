//! The hatch between a worker and the control thread: loops go in, and returned loops come out.

use std::net::SocketAddr;
use std::sync::Arc;

use loopmix_daemon::loops::LoopId;
use loopmix_os::Doorbell;
use rtrb::{Consumer, Producer, RingBuffer};

use super::conveyor::{Loader, Unloader, conveyor, make_resident};
use super::time::Moment;

/// Above what the highest loop rate makes in one turn of the control thread.
const LOOPS_OUT: usize = 1024;
const LOOPS_BACK: usize = 8192;

/// The label of a sealed datagram that this node made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Departure {
    pub(crate) peer: SocketAddr,
    pub(crate) deadline: Moment,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Homecoming {
    pub(crate) id: LoopId,
    pub(crate) arrival: Moment,
}

pub(crate) struct WorkerSide {
    pub(crate) departures: Unloader<Departure>,
    pub(crate) homecomings: Producer<Homecoming>,
}

pub(crate) struct ControlSide {
    pub(crate) departures: Loader<Departure>,
    /// These carry their own time, so they can wait for the control thread's next turn.
    pub(crate) homecomings: Consumer<Homecoming>,
}

pub(crate) fn hatch(datagram_bytes: usize, worker: Arc<Doorbell>) -> (WorkerSide, ControlSide) {
    let (loader, unloader) = conveyor(LOOPS_OUT, datagram_bytes, worker);
    let (mut producer, consumer) = RingBuffer::new(LOOPS_BACK);
    make_resident(&mut producer);
    (
        WorkerSide { departures: unloader, homecomings: producer },
        ControlSide { departures: loader, homecomings: consumer },
    )
}
