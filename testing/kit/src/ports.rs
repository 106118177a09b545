//! Loopback ports that no other test is using.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

const BLOCK: u16 = 128;

/// A run of ports below the ephemeral range, reserved until dropped, across processes too.
#[derive(Debug)]
pub struct PortBlock {
    base: u16,
    _claim: TcpListener,
}

impl PortBlock {
    /// Claims a block by listening on its last port.
    pub fn reserve() -> Self {
        let blocks: Vec<u16> = (12_000..32_000).step_by(BLOCK.into()).collect();
        let first = std::process::id() as usize % blocks.len();
        let claim = |&base: &u16| {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, base + BLOCK - 1)).ok()?;
            Some(Self { base, _claim: listener })
        };
        blocks[first..].iter().chain(&blocks[..first]).find_map(claim).expect("a free port block")
    }

    /// The first port.
    pub fn base(&self) -> u16 {
        self.base
    }

    /// The IPv4 loopback address with the block's port number `offset`.
    pub fn address(&self, offset: u16) -> SocketAddr {
        assert!(offset < BLOCK - 1);
        (Ipv4Addr::LOCALHOST, self.base + offset).into()
    }
}
