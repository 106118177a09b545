//! What the first bytes of a decrypted routing block tell a hop to do.

use std::ops::Range;

use super::outcome::Rejection;

/// The room that each hop takes in the routing block.
pub(crate) const INSTRUCTION_BYTES: usize = 60;

const FORWARD_FLAG: u8 = 1;
const FINAL_FLAG: u8 = 2;

/// Version 260, which we write.
const CURRENT_VERSION: [u8; 3] = [0, 1, 4];
/// Version 259, whose packets unwrap in the same way.
const PREVIOUS_VERSION: [u8; 3] = [0, 1, 3];

const VERSION: Range<usize> = 1..4;
const ADDRESS: Range<usize> = 4..36;
const DELAY: Range<usize> = 36..44;
const NEXT_MAC: Range<usize> = 44..60;
const IDENTIFIER: Range<usize> = 36..52;

pub(crate) enum Instruction {
    Forward { address: [u8; 32], delay_ns: u64, next_mac: [u8; 16] },
    Final { destination: [u8; 32], identifier: [u8; 16] },
}

impl Instruction {
    pub(crate) fn parse(bytes: &[u8; INSTRUCTION_BYTES]) -> Result<Self, Rejection> {
        let instruction = match bytes[0] {
            FORWARD_FLAG => Self::Forward {
                address: field(bytes, ADDRESS),
                delay_ns: u64::from_be_bytes(field(bytes, DELAY)),
                next_mac: field(bytes, NEXT_MAC),
            },
            FINAL_FLAG => Self::Final {
                destination: field(bytes, ADDRESS),
                identifier: field(bytes, IDENTIFIER),
            },
            _ => return Err(Rejection::Flag),
        };
        match field(bytes, VERSION) {
            CURRENT_VERSION | PREVIOUS_VERSION => Ok(instruction),
            _ => Err(Rejection::Version),
        }
    }

    /// Writes over the start of `routing`. A final instruction leaves its last 8 bytes as they are.
    pub(crate) fn write(&self, routing: &mut [u8]) {
        routing[VERSION].copy_from_slice(&CURRENT_VERSION);
        match self {
            Self::Forward { address, delay_ns, next_mac } => {
                routing[0] = FORWARD_FLAG;
                routing[ADDRESS].copy_from_slice(address);
                routing[DELAY].copy_from_slice(&delay_ns.to_be_bytes());
                routing[NEXT_MAC].copy_from_slice(next_mac);
            }
            Self::Final { destination, identifier } => {
                routing[0] = FINAL_FLAG;
                routing[ADDRESS].copy_from_slice(destination);
                routing[IDENTIFIER].copy_from_slice(identifier);
            }
        }
    }
}

/// Copies out a field whose place is a constant of the format.
#[inline(always)]
pub(crate) fn field<const N: usize>(bytes: &[u8], place: Range<usize>) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[place]);
    field
}
