//! What `ethtool` knows of a driver. Nothing here changes anything, or needs a privilege.

use std::ffi::c_char;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{io, mem};

use crate::errno::check;

/// The kernel's names are this long, with zeros at the end.
const NAME_WORDS: usize = 32 / 4;

#[derive(Clone, Copy)]
enum Command {
    DriverInfo = 0x03,
    Strings = 0x1b,
    FlowHash = 0x29,
    StringCounts = 0x37,
    Features = 0x3a,
    Channels = 0x3c,
}

/// How many queues an interface has in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueCounts {
    /// For receiving.
    pub receive: u32,
    /// For sending.
    pub send: u32,
    /// How many pairs of them it can have.
    pub most: u32,
    /// Whether the driver sets both numbers as one.
    pub combined: bool,
}

/// Questions to one interface's driver. An answer of `None` means that the driver cannot say.
#[derive(Clone, Copy, Debug)]
pub struct Ethtool<'a> {
    /// Any socket will do: it only picks the network namespace.
    pub(crate) socket: BorrowedFd<'a>,
    pub(crate) interface: &'a str,
}

impl Ethtool<'_> {
    /// As `ethtool -l`. A driver that has no notion of channels has one queue.
    pub fn queue_counts(self) -> io::Result<QueueCounts> {
        let mut words = [0; 9];
        // SAFETY: `ethtool_channels` has nine words.
        unsafe { self.ask(Command::Channels, &mut words) }?;
        let [_, most_receive, most_send, _, most_combined, receive, send, _, combined] = words;
        Ok(QueueCounts {
            receive: (receive + combined).max(1),
            send: (send + combined).max(1),
            most: most_combined.max(most_receive.min(most_send)).max(1),
            combined: most_combined > 0,
        })
    }

    /// The driver's name, as in `ethtool -i`.
    pub fn driver(self) -> io::Result<Option<String>> {
        let mut words = [0; 49];
        // SAFETY: `ethtool_drvinfo` has 196 bytes.
        let answered = unsafe { self.ask(Command::DriverInfo, &mut words) }?;
        Ok(answered.then(|| name(&words[1..][..NAME_WORDS])))
    }

    /// Whether the source port helps to choose a UDP datagram's queue, as in `ethtool -n`.
    /// A device that hashes nothing has no RSS to configure, and counts as unable to say.
    pub fn hashes_udp_ports(self, ipv6: bool) -> io::Result<Option<bool>> {
        let mut words = [0; 48];
        words[1] = if ipv6 { 6 } else { 2 };
        // SAFETY: `ethtool_rxnfc` has 192 bytes, and this command appends no rules to it.
        let answered = unsafe { self.ask(Command::FlowHash, &mut words) }?;
        let low_word = if cfg!(target_endian = "little") { words[2] } else { words[3] };
        Ok(hashes_source_port(low_word).filter(|_| answered))
    }

    /// The offloads that are on and can be turned off, by the names that `ethtool -K` takes.
    pub fn optional_offloads(self) -> io::Result<Vec<String>> {
        const FEATURES: u32 = 4;
        let mask = (1u64 << FEATURES).to_ne_bytes();
        let [low, high] = [0, 4].map(|at| u32::from_ne_bytes([0, 1, 2, 3].map(|n| mask[at + n])));
        let mut counts = [0, 0, low, high, 0];
        // SAFETY: the kernel appends one word for each bit of the mask.
        unsafe { self.ask(Command::StringCounts, &mut counts) }?;
        let count = counts[4];
        let blocks = counts[4].div_ceil(32);
        if count == 0 {
            return Ok(Vec::new());
        }

        let mut names = vec![0; 3 + count as usize * NAME_WORDS];
        names[1] = FEATURES;
        names[2] = count;
        // SAFETY: the kernel appends a name for each feature, and their number is a constant of it.
        unsafe { self.ask(Command::Strings, &mut names) }?;
        let mut states = vec![0; 2 + blocks as usize * 4];
        states[1] = blocks;
        // SAFETY: the kernel appends no more blocks of four words than it is told of.
        unsafe { self.ask(Command::Features, &mut states) }?;

        let is_optional = |&(bit, _): &(usize, &[u32])| {
            let [changeable, _, active] = [0, 1, 2].map(|word| states[2 + bit / 32 * 4 + word]);
            (changeable & active) >> (bit % 32) & 1 == 1
        };
        let features = names[3..].chunks(NAME_WORDS).enumerate();
        Ok(features.filter(is_optional).map(|(_, words)| name(words)).collect())
    }

    /// Returns whether the driver knows the command. The first word is for the command's number.
    ///
    /// # Safety
    /// `words` must have room for all that the kernel writes for `command` with these arguments.
    unsafe fn ask(self, command: Command, words: &mut [u32]) -> io::Result<bool> {
        words[0] = command as u32;
        // SAFETY: the request is integers and a pointer, for which zeros are valid.
        let mut request: libc::ifreq = unsafe { mem::zeroed() };
        let slots = request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut();
        slots.zip(self.interface.bytes()).for_each(|(slot, byte)| *slot = byte as c_char);
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();

        let socket = self.socket.as_raw_fd();
        // SAFETY: the name is terminated, and the caller vouches for the room behind the pointer.
        match check(unsafe { libc::ioctl(socket, libc::SIOCETHTOOL as _, &raw mut request) }) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(false),
            answered => answered.map(|_| true),
        }
    }
}

fn name(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes.take_while(|&byte| byte != 0).map(char::from).collect()
}

/// Reads the mask of the header fields that a device hashes.
fn hashes_source_port(fields: u32) -> Option<bool> {
    const SOURCE_PORT: u32 = 1 << 6;
    (fields != 0).then_some(fields & SOURCE_PORT != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_without_rss_is_not_taken_to_hash_addresses_alone() {
        const ADDRESSES: u32 = 0b0011_0000;
        const PORTS: u32 = 0b1100_0000;
        assert_eq!(hashes_source_port(ADDRESSES | PORTS), Some(true));
        assert_eq!(hashes_source_port(ADDRESSES), Some(false));
        assert_eq!(hashes_source_port(0), None);
    }
}
