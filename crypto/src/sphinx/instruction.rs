//! What the first bytes of a decrypted routing block tell a hop to do.

use std::ops::Range;

use super::format::Format;
use super::outcome::Rejection;

/// The longest [step](Format::step_bytes) of any format.
pub(crate) const LONGEST_STEP: usize = Format::Kem.step_bytes();

const FORWARD_FLAG: u8 = 1;
const FINAL_FLAG: u8 = 2;

/// Sphinx version 260, which we write.
const CURRENT_VERSION: [u8; 3] = [0, 1, 4];
/// Sphinx version 259, whose packets unwrap in the same way.
const PREVIOUS_VERSION: [u8; 3] = [0, 1, 3];

/// Only Sphinx has a version.
const VERSION: Range<usize> = 1..4;

// These count from the end of the flag and the version.
const DESTINATION: Range<usize> = 0..32;
const IDENTIFIER: Range<usize> = 32..48;
const SPHINX_DELAY: Range<usize> = 32..40;
const KEM_DELAY: Range<usize> = 8..12;

/// `kem` counts delays in microseconds.
const KEM_DELAY_UNIT_NS: u64 = 1000;

pub(crate) enum Instruction {
    Forward { address: [u8; 32], delay_ns: u64 },
    Final { destination: [u8; 32], identifier: [u8; 16] },
}

impl Instruction {
    pub(crate) fn parse(format: Format, step: &[u8; LONGEST_STEP]) -> Result<Self, Rejection> {
        let fields = &step[fields_start(format)..];
        let instruction = match step[0] {
            FORWARD_FLAG => Self::Forward {
                address: format.shorten_address(field(fields, 0..32)),
                delay_ns: read_delay(format, fields),
            },
            FINAL_FLAG => Self::Final {
                destination: field(fields, DESTINATION),
                identifier: field(fields, IDENTIFIER),
            },
            _ => return Err(Rejection::Flag),
        };
        match (format, field(step, VERSION)) {
            (Format::Kem, _) | (_, CURRENT_VERSION | PREVIOUS_VERSION) => Ok(instruction),
            _ => Err(Rejection::Version),
        }
    }

    /// Writes over the start of `routing`, and leaves the rest of the step as it is. A delay must
    /// be at most [`longest_delay_ns`].
    pub(crate) fn write(&self, format: Format, routing: &mut [u8]) {
        if format == Format::Sphinx {
            routing[VERSION].copy_from_slice(&CURRENT_VERSION);
        }
        let (front, fields) = routing.split_at_mut(fields_start(format));
        match self {
            Self::Forward { address, delay_ns } => {
                front[0] = FORWARD_FLAG;
                let kept = ..format.address_bytes();
                fields[kept].copy_from_slice(&address[kept]);
                write_delay(format, *delay_ns, fields);
            }
            Self::Final { destination, identifier } => {
                front[0] = FINAL_FLAG;
                fields[DESTINATION].copy_from_slice(destination);
                fields[IDENTIFIER].copy_from_slice(identifier);
            }
        }
    }
}

pub(crate) fn longest_delay_ns(format: Format) -> u64 {
    match format {
        Format::Sphinx => u64::MAX,
        Format::Kem => u64::from(u32::MAX) * KEM_DELAY_UNIT_NS,
    }
}

fn fields_start(format: Format) -> usize {
    match format {
        Format::Sphinx => VERSION.end,
        Format::Kem => VERSION.start,
    }
}

fn read_delay(format: Format, fields: &[u8]) -> u64 {
    match format {
        Format::Sphinx => u64::from_be_bytes(field(fields, SPHINX_DELAY)),
        Format::Kem => u64::from(u32::from_be_bytes(field(fields, KEM_DELAY))) * KEM_DELAY_UNIT_NS,
    }
}

fn write_delay(format: Format, delay_ns: u64, fields: &mut [u8]) {
    match format {
        Format::Sphinx => fields[SPHINX_DELAY].copy_from_slice(&delay_ns.to_be_bytes()),
        Format::Kem => {
            // Rounded up, so that no packet leaves sooner than its sender asked.
            let micros = delay_ns.div_ceil(KEM_DELAY_UNIT_NS) as u32;
            fields[KEM_DELAY].copy_from_slice(&micros.to_be_bytes());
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
