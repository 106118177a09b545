//! What the last hop does with a packet.

const VERSION: u8 = 1;

/// The meaning of the 32-byte destination field in a final Sphinx routing block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    /// Cover traffic, which a provider discards.
    Drop,
    /// A loop, back at the node that sent it.
    Loop,
}

impl Destination {
    /// The field's bytes.
    pub fn encode(self) -> [u8; 32] {
        let mut field = [0; 32];
        field[0] = VERSION;
        field[1] = match self {
            Self::Drop => 1,
            Self::Loop => 2,
        };
        field
    }

    /// Reads the field. `None` is an unknown version or kind.
    pub fn decode(field: &[u8; 32]) -> Option<Self> {
        match field {
            [VERSION, 1, ..] => Some(Self::Drop),
            [VERSION, 2, ..] => Some(Self::Loop),
            _ => None,
        }
    }
}
