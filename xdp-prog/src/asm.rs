//! An assembler for the few eBPF instructions that the filter uses (RFC 9669).

use std::fmt::Debug;
use std::os::fd::{AsRawFd, BorrowedFd};

/// Arguments go in `R1` to `R5`, which a call clobbers. `R0` is the result; `R6` survives calls.
#[derive(Clone, Copy)]
pub(crate) enum Register {
    R0,
    R1,
    R2,
    R3,
    R4,
    R5,
    R6,
}

/// The size of a memory access.
#[derive(Clone, Copy)]
pub(crate) enum Width {
    U32 = 0x00,
    U16 = 0x08,
    U8 = 0x10,
}

/// 64-bit arithmetic.
#[derive(Clone, Copy)]
pub(crate) enum Operation {
    Add = 0x00,
    Multiply = 0x20,
    And = 0x50,
    Set = 0xb0,
}

/// Unsigned comparisons.
#[derive(Clone, Copy)]
pub(crate) enum Condition {
    Equal = 0x10,
    Above = 0x20,
    NotEqual = 0x50,
    Below = 0xa0,
}

/// The kernel functions that the filter calls.
#[derive(Clone, Copy)]
pub(crate) enum Helper {
    MonotonicNanos = 5,
    RedirectMap = 51,
}

/// The right-hand side of an instruction.
#[derive(Clone, Copy)]
pub(crate) enum Operand {
    Register(Register),
    Constant(u32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<u32> for Operand {
    fn from(constant: u32) -> Self {
        Self::Constant(constant)
    }
}

mod opcode {
    pub(super) const LOAD_CONSTANT_64: u8 = 0x18;
    pub(super) const LOAD: u8 = 0x61;
    pub(super) const STORE: u8 = 0x63;
    pub(super) const ATOMIC_ADD_64: u8 = 0xdb;
    pub(super) const ARITHMETIC_64: u8 = 0x07;
    pub(super) const BIG_ENDIAN: u8 = 0xdc;
    pub(super) const JUMP: u8 = 0x05;
    pub(super) const JUMP_32: u8 = 0x06;
    pub(super) const CALL: u8 = 0x85;
    pub(super) const EXIT: u8 = 0x95;
    pub(super) const FROM_REGISTER: u8 = 0x08;
}

/// What the kernel puts in place of a map's descriptor.
#[derive(Clone, Copy)]
pub(crate) enum MapPart {
    Handle = 1,
    FirstValue = 2,
}

/// A program under construction, with labels of type `L`.
pub(crate) struct Assembler<L> {
    code: Vec<[u8; 8]>,
    labels: Vec<(L, usize)>,
    jumps: Vec<(L, usize)>,
}

impl<L: Copy + Debug + PartialEq> Assembler<L> {
    pub(crate) fn new() -> Self {
        Self { code: Vec::new(), labels: Vec::new(), jumps: Vec::new() }
    }

    /// Names the next instruction.
    pub(crate) fn label(&mut self, label: L) {
        self.labels.push((label, self.code.len()));
    }

    pub(crate) fn compute(&mut self, to: Register, operation: Operation, by: impl Into<Operand>) {
        self.emit_with(opcode::ARITHMETIC_64 | operation as u8, to, by.into());
    }

    pub(crate) fn load(&mut self, to: Register, width: Width, base: Register, offset: i16) {
        self.emit(opcode::LOAD | width as u8, to as u8, base as u8, offset, 0);
    }

    pub(crate) fn store(&mut self, from: Register, width: Width, base: Register, offset: i16) {
        self.emit(opcode::STORE | width as u8, base as u8, from as u8, offset, 0);
    }

    /// Turns a 16-bit field from network order into a number.
    pub(crate) fn decode_u16(&mut self, register: Register) {
        self.emit(opcode::BIG_ENDIAN, register as u8, 0, 0, 16);
    }

    pub(crate) fn load_map(&mut self, to: Register, map: BorrowedFd<'_>, part: MapPart) {
        self.emit(opcode::LOAD_CONSTANT_64, to as u8, part as u8, 0, map.as_raw_fd() as u32);
        self.emit(0, 0, 0, 0, 0);
    }

    pub(crate) fn atomic_add(&mut self, address: Register, amount: Register) {
        self.emit(opcode::ATOMIC_ADD_64, address as u8, amount as u8, 0, 0);
    }

    pub(crate) fn jump(&mut self, to: L) {
        self.jumps.push((to, self.code.len()));
        self.emit(opcode::JUMP, 0, 0, 0, 0);
    }

    /// Registers are compared whole. A constant is compared with the low 32 bits, since a 64-bit
    /// comparison would extend its sign.
    pub(crate) fn jump_if(
        &mut self,
        left: Register,
        is: Condition,
        right: impl Into<Operand>,
        to: L,
    ) {
        let right = right.into();
        let class = match right {
            Operand::Register(_) => opcode::JUMP,
            Operand::Constant(_) => opcode::JUMP_32,
        };
        self.jumps.push((to, self.code.len()));
        self.emit_with(class | is as u8, left, right);
    }

    pub(crate) fn call(&mut self, helper: Helper) {
        self.emit(opcode::CALL, 0, 0, 0, helper as u32);
    }

    pub(crate) fn exit(&mut self) {
        self.emit(opcode::EXIT, 0, 0, 0, 0);
    }

    /// Points every jump at its label.
    pub(crate) fn finish(mut self) -> Vec<[u8; 8]> {
        for (wanted, jump) in self.jumps {
            let Some(&(_, target)) = self.labels.iter().find(|(label, _)| *label == wanted) else {
                unreachable!("the program jumps to {wanted:?} and never places it");
            };
            let distance = target as i16 - jump as i16 - 1;
            self.code[jump][2..4].copy_from_slice(&distance.to_ne_bytes());
        }
        self.code
    }

    fn emit_with(&mut self, opcode: u8, left: Register, right: Operand) {
        match right {
            Operand::Register(right) => {
                self.emit(opcode | opcode::FROM_REGISTER, left as u8, right as u8, 0, 0);
            }
            Operand::Constant(constant) => self.emit(opcode, left as u8, 0, 0, constant),
        }
    }

    fn emit(&mut self, opcode: u8, destination: u8, source: u8, offset: i16, constant: u32) {
        let registers = if cfg!(target_endian = "little") {
            source << 4 | destination
        } else {
            destination << 4 | source
        };
        let mut instruction = [opcode, registers, 0, 0, 0, 0, 0, 0];
        instruction[2..4].copy_from_slice(&offset.to_ne_bytes());
        instruction[4..].copy_from_slice(&constant.to_ne_bytes());
        self.code.push(instruction);
    }
}
