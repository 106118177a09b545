//! How keys and durations are spelled in documents.

/// Why a piece of text is not a key. It never quotes the text, which may be secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HexError {
    /// Too few or too many digits.
    #[error("expected {expected} hex digits, found {found}")]
    Length {
        /// How many there should be.
        expected: usize,
        /// How many there are.
        found: usize,
    },
    /// Something other than a digit, at this place counted from 1.
    #[error("character {0} is not a hex digit")]
    Digit(usize),
    /// A mail address, in place of a key.
    #[error("that is a mail address; `loopmix identity` prints the key that is needed here")]
    Address,
}

/// Reads `N` bytes from hex digits of either case, ignoring white space around them.
pub fn parse_hex<const N: usize>(text: &str) -> Result<[u8; N], HexError> {
    let text = text.trim();
    if text.starts_with("loopmix1") {
        return Err(HexError::Address);
    }
    if let Some(index) = text.chars().position(|c| !c.is_ascii_hexdigit()) {
        return Err(HexError::Digit(index + 1));
    }
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes)
        .map_err(|_| HexError::Length { expected: 2 * N, found: text.len() })?;
    Ok(bytes)
}

/// An X25519 public key as hex.
pub(crate) mod public_key {
    use loopmix_crypto::PublicKey;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(crate) fn serialize<S: Serializer>(key: &PublicKey, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&hex::encode(key.as_bytes()))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<PublicKey, D::Error> {
        let text = String::deserialize(input)?;
        super::parse_hex(&text).map(PublicKey::from_bytes).map_err(D::Error::custom)
    }
}

/// A 64-bit number as 16 hex digits, since many JSON readers keep only 53 bits of a number.
pub(crate) mod hex_number {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(crate) fn serialize<S: Serializer>(number: &u64, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&format_args!("{number:016x}"))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
        let text = String::deserialize(input)?;
        super::parse_hex(&text).map(u64::from_be_bytes).map_err(D::Error::custom)
    }
}

/// A duration as whole microseconds.
pub(crate) mod micros {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer, ser::Error};

    pub(crate) fn serialize<S: Serializer>(value: &Duration, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_u64(value.as_micros().try_into().map_err(S::Error::custom)?)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
        u64::deserialize(input).map(Duration::from_micros)
    }
}

/// A packet geometry as its two numbers.
pub(crate) mod geometry {
    use loopmix_crypto::Geometry;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

    #[derive(Serialize, Deserialize)]
    struct Sizes {
        header_hops: usize,
        payload_bytes: usize,
    }

    pub(crate) fn serialize<S: Serializer>(value: &Geometry, out: S) -> Result<S::Ok, S::Error> {
        Sizes { header_hops: value.hops(), payload_bytes: value.payload_bytes() }.serialize(out)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Geometry, D::Error> {
        let sizes = Sizes::deserialize(input)?;
        Geometry::new(sizes.header_hops, sizes.payload_bytes).map_err(D::Error::custom)
    }
}

/// A packet format as its name.
pub(crate) mod format {
    use loopmix_crypto::Format;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(crate) fn serialize<S: Serializer>(format: &Format, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(format.name())
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Format, D::Error> {
        String::deserialize(input)?.parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_is_read_as_people_type_it() {
        assert_eq!(parse_hex(" 0aFf\r\n"), Ok([0x0a, 0xff]));
        assert_eq!(parse_hex::<2>("0aé0"), Err(HexError::Digit(3)));
        assert_eq!(parse_hex::<2>("0a0"), Err(HexError::Length { expected: 4, found: 3 }));
    }
}
