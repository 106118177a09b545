//! Getting the kernel to take what is on a send ring. The calls that this needs, and the meaning of
//! their errors, depend on the socket's mode.

use std::io;

/// In copy mode the kernel sends this many frames per system call.
const FRAMES_PER_KICK: usize = 32;

/// A send ring and the kernel behind it.
pub(super) trait SendPath {
    /// How many frames the kernel has yet to take.
    fn backlog(&mut self) -> usize;

    /// Whether the driver will look at the ring only after a system call.
    fn needs_wakeup(&self) -> bool;

    /// An empty `send`.
    fn send(&mut self) -> io::Result<()>;

    /// A `poll` that does not wait.
    fn poll(&mut self);
}

/// How a socket was set up.
#[derive(Clone, Copy, Debug)]
pub(super) struct SendStyle {
    pub(super) zero_copy: bool,
    pub(super) busy_poll: bool,
}

impl SendStyle {
    /// Adds the frames that the driver dropped to `refusals`. An error of the kind `NetworkDown`
    /// will pass, and any other will not.
    pub(super) fn kick(self, path: &mut impl SendPath, refusals: &mut usize) -> io::Result<()> {
        let backlog = path.backlog();
        let most_refusals = *refusals + backlog;
        // `EAGAIN` means both "call again" and "the device is full", so the calls are rationed.
        let mut kicks = backlog.div_ceil(FRAMES_PER_KICK) + 1;
        while kicks > 0 && path.backlog() > 0 && (self.busy_poll || path.needs_wakeup()) {
            let Err(error) = path.send() else { break };
            match error.raw_os_error() {
                // The driver dropped one frame, and the kernel stopped there.
                Some(libc::EBUSY) if !self.zero_copy && *refusals < most_refusals => *refusals += 1,
                Some(libc::EAGAIN | libc::EBUSY | libc::ENOBUFS | libc::ENOMEM | libc::EINTR) => {
                    kicks -= 1;
                }
                Some(libc::ENETDOWN) => return Err(error),
                // Drivers give various errors while they reset their queues.
                _ if self.zero_copy => return Err(io::ErrorKind::NetworkDown.into()),
                _ => return Err(error),
            }
        }
        // On a socket that polls busily, `send` runs the driver's receive routine and wakes nothing.
        // Most drivers send from that routine too, but virtio, and igb with few queues, do not.
        if self.busy_poll && self.zero_copy && path.backlog() > 0 {
            path.poll();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A model of `xsk_sendmsg` and `xsk_poll` over a zero-copy driver.
    struct Driver {
        backlog: usize,
        busy_poll: bool,
        sends_while_receiving: bool,
        error: Option<i32>,
    }

    impl SendPath for Driver {
        fn backlog(&mut self) -> usize {
            self.backlog
        }

        fn needs_wakeup(&self) -> bool {
            true
        }

        fn send(&mut self) -> io::Result<()> {
            if let Some(code) = self.error {
                return Err(io::Error::from_raw_os_error(code));
            }
            if !self.busy_poll || self.sends_while_receiving {
                self.backlog = 0;
            }
            Ok(())
        }

        fn poll(&mut self) {
            self.backlog = 0;
        }
    }

    #[test]
    fn a_lone_frame_leaves_whichever_routine_the_driver_sends_from() {
        for busy_poll in [false, true] {
            for sends_while_receiving in [false, true] {
                let mut driver =
                    Driver { backlog: 1, busy_poll, sends_while_receiving, error: None };
                SendStyle { zero_copy: true, busy_poll }.kick(&mut driver, &mut 0).unwrap();
                assert_eq!(driver.backlog, 0, "{busy_poll}, {sends_while_receiving}");
            }
        }
    }

    #[test]
    fn what_drivers_answer_during_a_reset_is_neither_fatal_nor_a_loss() {
        for code in [libc::EINVAL, libc::ENXIO, libc::EAGAIN, libc::EBUSY, libc::ENETDOWN] {
            let error = Some(code);
            let mut driver =
                Driver { backlog: 1, busy_poll: false, sends_while_receiving: true, error };
            let mut refusals = 0;
            let style = SendStyle { zero_copy: true, busy_poll: false };
            let kind = style.kick(&mut driver, &mut refusals).err().map(|error| error.kind());
            assert!(matches!(kind, None | Some(io::ErrorKind::NetworkDown)), "{code}");
            assert_eq!(refusals, 0);
        }
    }
}
