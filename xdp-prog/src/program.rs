//! The filter's instructions.
//!
//! It takes only plain UDP. Nodes send no IPv4 options, no IPv6 extension headers and no fragments,
//! and a later fragment has no port to judge it by, so all of those are left to the kernel.

use std::net::IpAddr;
use std::os::fd::BorrowedFd;

use crate::asm::Condition::{Above, Below, Equal, NotEqual};
use crate::asm::Operation::{Add, And, Multiply, Set};
use crate::asm::Register::{self, R0, R1, R2, R3, R4, R5, R6};
use crate::asm::Width::{U8, U16, U32};
use crate::asm::{Assembler, Helper, MapPart};
use crate::layout::{ethernet, ipv4, ipv6, udp};
use crate::{Traffic, stamp};

/// Queues count on separate cache lines, so that a flood of junk does not make cores contend.
pub(crate) const COUNTER_ROWS: u32 = 64;
pub(crate) const ROW_BYTES: u32 = 64;

/// The offset of each counter in a row.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    WrongSize = 0,
    NoSocket = 8,
}

const DROP: u32 = 1;
const PASS: u32 = 2;
const REDIRECT: u32 = 4;

/// Offsets in the kernel's `xdp_md`.
const CONTEXT_DATA: i16 = 0;
const CONTEXT_DATA_END: i16 = 4;
const CONTEXT_QUEUE: i16 = 16;

const CONTEXT: Register = R6;
/// The start of the header being read.
const HEADER: Register = R2;
const END: Register = R3;
const FIELD: Register = R4;
const SCRATCH: Register = R5;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Label {
    Tagged,
    Network,
    NotIpv4,
    Udp,
    WrongSize,
    Pass,
    Exit,
}

type Code = Assembler<Label>;

pub(crate) fn emit(
    traffic: &Traffic,
    sockets: BorrowedFd<'_>,
    counters: BorrowedFd<'_>,
) -> Vec<[u8; 8]> {
    let mut code = Code::new();
    code.compute(CONTEXT, Set, R1);
    code.load(HEADER, U32, CONTEXT, CONTEXT_DATA);
    code.load(END, U32, CONTEXT, CONTEXT_DATA_END);

    skip_ethernet(&mut code);
    let address = traffic.listen.ip().to_canonical();
    if address.is_ipv4() || address.is_unspecified() {
        match_ipv4(&mut code, address);
    }
    if address.is_ipv6() {
        match_ipv6(&mut code, address);
    } else {
        code.jump(Label::Pass);
    }
    match_udp(&mut code, traffic);

    stamp_arrival(&mut code);
    redirect(&mut code, sockets);
    count_and_drop(&mut code, counters, Counter::NoSocket);

    code.label(Label::WrongSize);
    count_and_drop(&mut code, counters, Counter::WrongSize);

    code.label(Label::Pass);
    code.compute(R0, Set, PASS);
    code.label(Label::Exit);
    code.exit();
    code.finish()
}

/// Steps over the Ethernet header and at most one tag, and leaves the EtherType in `FIELD`.
fn skip_ethernet(code: &mut Code) {
    // An untagged frame that is too short for a tag is also too short for IP.
    require_bytes(code, ethernet::BYTES + ethernet::TAG_BYTES);
    load_number(code, ethernet::TYPE);
    code.jump_if(FIELD, Equal, u32::from(ethernet::VLAN), Label::Tagged);
    code.jump_if(FIELD, NotEqual, u32::from(ethernet::SERVICE_VLAN), Label::Network);
    code.label(Label::Tagged);
    code.compute(HEADER, Add, ethernet::TAG_BYTES as u32);
    load_number(code, ethernet::TYPE);
    code.label(Label::Network);
    code.compute(HEADER, Add, ethernet::BYTES as u32);
}

fn match_ipv4(code: &mut Code, address: IpAddr) {
    code.jump_if(FIELD, NotEqual, u32::from(ethernet::IPV4), Label::NotIpv4);
    require_bytes(code, ipv4::BYTES + udp::BYTES);
    require_byte(code, 0, ipv4::NO_OPTIONS);
    require_byte(code, ipv4::PROTOCOL, udp::PROTOCOL);
    load_number(code, ipv4::FRAGMENT);
    code.compute(FIELD, And, u32::from(ipv4::IS_FRAGMENT));
    code.jump_if(FIELD, NotEqual, 0, Label::Pass);
    require_address(code, ipv4::DESTINATION, address);
    code.compute(HEADER, Add, ipv4::BYTES as u32);
    code.jump(Label::Udp);
    code.label(Label::NotIpv4);
}

fn match_ipv6(code: &mut Code, address: IpAddr) {
    code.jump_if(FIELD, NotEqual, u32::from(ethernet::IPV6), Label::Pass);
    require_bytes(code, ipv6::BYTES + udp::BYTES);
    require_byte(code, ipv6::NEXT_HEADER, udp::PROTOCOL);
    require_address(code, ipv6::DESTINATION, address);
    code.compute(HEADER, Add, ipv6::BYTES as u32);
}

fn match_udp(code: &mut Code, traffic: &Traffic) {
    let with_header = |bytes: usize| bytes.saturating_add(udp::BYTES).min(1 << 16) as u32;
    code.label(Label::Udp);
    load_number(code, udp::DESTINATION);
    code.jump_if(FIELD, NotEqual, u32::from(traffic.listen.port()), Label::Pass);
    load_number(code, udp::LENGTH);
    code.jump_if(FIELD, Below, with_header(*traffic.datagram_bytes.start()), Label::WrongSize);
    code.jump_if(FIELD, Above, with_header(*traffic.datagram_bytes.end()), Label::WrongSize);
}

fn stamp_arrival(code: &mut Code) {
    code.call(Helper::MonotonicNanos);
    code.load(HEADER, U32, CONTEXT, CONTEXT_DATA);
    code.load(END, U32, CONTEXT, CONTEXT_DATA_END);
    require_bytes(code, ethernet::BYTES);
    code.store(R0, U32, HEADER, stamp::OFFSET as i16);
}

/// Exits if the queue has a socket, and falls through if not.
fn redirect(code: &mut Code, sockets: BorrowedFd<'_>) {
    code.load_map(R1, sockets, MapPart::Handle);
    code.load(R2, U32, CONTEXT, CONTEXT_QUEUE);
    code.compute(R3, Set, DROP);
    code.call(Helper::RedirectMap);
    code.jump_if(R0, Equal, REDIRECT, Label::Exit);
}

fn count_and_drop(code: &mut Code, counters: BorrowedFd<'_>, counter: Counter) {
    code.load(SCRATCH, U32, CONTEXT, CONTEXT_QUEUE);
    code.compute(SCRATCH, And, COUNTER_ROWS - 1);
    code.compute(SCRATCH, Multiply, ROW_BYTES);
    code.load_map(R1, counters, MapPart::FirstValue);
    code.compute(R1, Add, SCRATCH);
    code.compute(R1, Add, counter as u32);
    code.compute(SCRATCH, Set, 1);
    code.atomic_add(R1, SCRATCH);
    code.compute(R0, Set, DROP);
    code.exit();
}

fn load_number(code: &mut Code, offset: usize) {
    code.load(FIELD, U16, HEADER, offset as i16);
    code.decode_u16(FIELD);
}

fn require_bytes(code: &mut Code, bytes: usize) {
    code.compute(SCRATCH, Set, HEADER);
    code.compute(SCRATCH, Add, bytes as u32);
    code.jump_if(SCRATCH, Above, END, Label::Pass);
}

fn require_byte(code: &mut Code, offset: usize, value: u8) {
    code.load(FIELD, U8, HEADER, offset as i16);
    code.jump_if(FIELD, NotEqual, u32::from(value), Label::Pass);
}

fn require_address(code: &mut Code, offset: usize, address: IpAddr) {
    let octets = match address {
        _ if address.is_unspecified() => return,
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    for (index, word) in octets.as_chunks().0.iter().enumerate() {
        code.load(FIELD, U32, HEADER, (offset + 4 * index) as i16);
        code.jump_if(FIELD, NotEqual, u32::from_ne_bytes(*word), Label::Pass);
    }
}
