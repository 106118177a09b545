//! Loading, trying and attaching an XDP program.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use super::{Command, call, create, object_name};
use crate::InterfaceIndex;

const PROGRAM_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const LICENSE: &CStr = c"MIT OR Apache-2.0";

#[derive(Default)]
#[repr(C)]
struct Load {
    kind: u32,
    instruction_count: u32,
    instructions: u64,
    license: u64,
    log_level: u32,
    log_bytes: u32,
    log: u64,
    kernel_version: u32,
    flags: u32,
    name: [u8; 16],
}

#[derive(Default)]
#[repr(C)]
struct TestRun {
    program: u32,
    returned: u32,
    input_bytes: u32,
    output_bytes: u32,
    input: u64,
    output: u64,
    repeat: u32,
    duration: u32,
}

#[repr(C)]
struct Link {
    program: u32,
    interface: u32,
    attach_type: u32,
    flags: u32,
}

/// Where in the receive path a program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// In the network stack, after a socket buffer is made. Works on any interface.
    Generic = 1 << 1,
    /// In the driver.
    Native = 1 << 2,
}

/// An XDP program that the kernel's verifier has accepted.
#[derive(Debug)]
pub struct Program(OwnedFd);

/// Keeps a program on its interface until it is dropped or the process ends, however it ends.
#[derive(Debug)]
pub struct Attachment {
    _link: OwnedFd,
}

impl Program {
    /// Loads `instructions`. If the verifier refuses them, the error carries its report.
    pub fn load(name: &str, instructions: &[[u8; 8]]) -> io::Result<Self> {
        let mut log = vec![0u8; 1 << 18];
        let mut load = Load {
            kind: PROGRAM_TYPE_XDP,
            instruction_count: instructions.len().try_into().map_err(io::Error::other)?,
            instructions: instructions.as_ptr() as u64,
            license: LICENSE.as_ptr() as u64,
            log_level: 1,
            log_bytes: log.len() as u32,
            log: log.as_mut_ptr() as u64,
            name: object_name(name),
            ..Load::default()
        };
        // SAFETY: each address comes with its buffer's length or is a C string, the log is
        // writable, and the command yields a descriptor.
        unsafe { create(Command::LoadProgram, &mut load) }.map(Self).map_err(|error| {
            match CStr::from_bytes_until_nul(&log).map(CStr::to_string_lossy) {
                Ok(report) if !report.is_empty() => {
                    io::Error::other(format!("{error}; the verifier says:\n{report}"))
                }
                _ => error,
            }
        })
    }

    /// Runs the program on `frame` as if it came in on queue 0, and returns its XDP action.
    pub fn test_run(&self, frame: &[u8]) -> io::Result<u32> {
        let mut run = TestRun {
            program: self.0.as_raw_fd() as u32,
            input_bytes: frame.len().try_into().map_err(io::Error::other)?,
            input: frame.as_ptr() as u64,
            ..TestRun::default()
        };
        // SAFETY: the kernel only reads the frame, and is given nowhere to write one.
        unsafe { call(Command::TestRun, &mut run) }?;
        Ok(run.returned)
    }

    /// Runs the program on everything that `interface` receives. Never displaces another program.
    pub fn attach(&self, interface: InterfaceIndex, hook: Hook) -> io::Result<Attachment> {
        let mut link = Link {
            program: self.0.as_raw_fd() as u32,
            interface: interface.0,
            attach_type: ATTACH_TYPE_XDP,
            flags: hook as u32,
        };
        // SAFETY: the layout is the command's, holds no address, and yields a descriptor.
        unsafe { create(Command::CreateLink, &mut link) }.map(|link| Attachment { _link: link })
    }
}
