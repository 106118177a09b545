//! Addresses that have a valid checksum.

use bech32::{Bech32m, ByteIterExt, Fe32, Fe32IterExt, Hrp};
use loopmix_protocol::{Address, AddressError};

#[test]
fn the_spare_bits_give_no_second_spelling() {
    let address: Address = include_str!("fixtures/v1.address").parse().unwrap();
    let with_spare_bits = |bits| {
        let mut values: Vec<_> = address.to_bytes().into_iter().bytes_to_fes().collect();
        *values.last_mut().unwrap() += bits;
        let prefix = Hrp::parse_unchecked("loopmix");
        values.into_iter().with_checksum::<Bech32m>(&prefix).chars().collect::<String>().parse()
    };
    assert_eq!(with_spare_bits(Fe32::Q), Ok(address));
    for bits in [Fe32::P, Fe32::Z, Fe32::R] {
        assert_eq!(with_spare_bits(bits), Err(AddressError::Unusable));
    }
}
