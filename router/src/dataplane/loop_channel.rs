//! The rings between a worker and the control thread: new loops go to the worker, and returned
//! loops come back.

use std::sync::Arc;

use loopmix_base::clock::Moment;
use loopmix_os::Doorbell;
use loopmix_protocol::loops::LoopId;
use rtrb::{Consumer, Producer, RingBuffer};

use super::onward::Onward;
use super::packet_channel::{Paging, Receiver, Sender, channel, make_resident};

/// Above what the highest loop rate makes in one turn of the control thread.
const LOOPS_OUT: usize = 1024;
const LOOPS_BACK: usize = 8192;

/// The label of a loop that this node made, in a datagram that is not yet sealed.
#[derive(Clone, Copy, Debug)]
pub struct OutgoingLoop {
    pub onward: Onward,
    pub deadline: Moment,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ReturnedLoop {
    pub(crate) id: LoopId,
    pub(crate) arrival: Moment,
}

pub(crate) struct WorkerLoopChannel {
    pub(crate) outgoing: Receiver<OutgoingLoop>,
    pub(crate) returned: Producer<ReturnedLoop>,
}

pub struct ControlLoopChannel {
    pub outgoing: Sender<OutgoingLoop>,
    /// These carry their own time, so they can wait for the control thread's next turn.
    pub(crate) returned: Consumer<ReturnedLoop>,
}

pub(crate) fn loop_channel(
    datagram_bytes: usize,
    worker: Arc<Doorbell>,
    paging: Paging,
) -> (WorkerLoopChannel, ControlLoopChannel) {
    let (sender, receiver) = channel(LOOPS_OUT, datagram_bytes, worker, paging);
    let (mut producer, consumer) = RingBuffer::new(LOOPS_BACK);
    if paging == Paging::UpFront {
        make_resident(&mut producer);
    }
    (
        WorkerLoopChannel { outgoing: receiver, returned: producer },
        ControlLoopChannel { outgoing: sender, returned: consumer },
    )
}
