//! Addresses, reply handles and keys in hex. The input is text; or a zero and five-bit values, which
//! get a valid checksum; or a one and the rest of an address in binary.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use bech32::{Bech32m, ByteIterExt, Fe32, Fe32IterExt, Hrp};
use loopmix_client::ReplyHandle;
use loopmix_protocol::user::AccountKey;
use loopmix_protocol::{Address, NodeId};

const FIXTURE: &str = include_str!("../fixtures/v1.address");

/// Each value has one spelling, apart from letter case and white space.
pub fn check(input: &[u8]) -> bool {
    let text = match input {
        [0, values @ ..] => {
            let values = values.iter().filter_map(|value| Fe32::try_from(value % 32).ok());
            values.with_checksum::<Bech32m>(&Hrp::parse_unchecked("loopmix")).chars().collect()
        }
        [1, ..] => {
            let Some(address) = Address::from_bytes(input) else { return false };
            assert_eq!(address.to_bytes(), input);
            address.to_string()
        }
        _ => String::from_utf8_lossy(input).into_owned(),
    };
    let address = read::<Address>(&text);
    let handle = read::<ReplyHandle>(&text);
    if let Some(address) = address {
        assert!(!address.key.is_weak());
        assert_eq!(Address::from_bytes(&address.to_bytes()), Some(address));
        assert!(handle.is_some(), "an address is a handle too");
    }
    let key = read::<NodeId>(&text);
    assert_eq!(key.is_some(), read::<AccountKey>(&text).is_some());
    handle.is_some() || key.is_some()
}

fn read<T: FromStr + Display + Debug + PartialEq>(text: &str) -> Option<T> {
    let value: T = text.parse().ok()?;
    let spelled = value.to_string();
    assert_eq!(
        text.to_lowercase().replace(|c: char| c.is_whitespace() || c == '\u{feff}', ""),
        spelled
    );
    assert_eq!(format!(" {}\r\n", spelled.to_uppercase()).parse().ok().as_ref(), Some(&value));
    Some(value)
}

/// The fixture in each form, each kind of handle, and a key.
pub fn seeds() -> Vec<Vec<u8>> {
    let binary = FIXTURE.parse::<Address>().expect("the fixture is valid").to_bytes();
    let values = binary.iter().copied().bytes_to_fes().map(Fe32::to_u8);
    vec![
        [0].into_iter().chain(values).collect(),
        binary,
        format!("\u{feff}{FIXTURE}").into(),
        format!("anonymous-{FIXTURE}").into(),
        format!("blocks-{}", "0f".repeat(16)).into(),
        "a1".repeat(32).into(),
    ]
}
