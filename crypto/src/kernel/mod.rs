//! The implementations of Sphinx's primitives, and the choice among them.

mod portable;
mod primitives;

use std::fmt;
use std::str::FromStr;

pub(crate) use primitives::{Direction, Primitives};

/// An implementation of the cryptography. Having a value proves that this CPU can run it.
///
/// All kernels give the same bytes. Parse one from `auto`, `avx512` or `portable`.
#[derive(Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    primitives: &'static dyn Primitives,
}

/// Why a [`Kernel`] cannot be had.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KernelError {
    /// No kernel has this name.
    #[error("there is no kernel named {0:?}; choose auto, avx512 or portable")]
    Unknown(String),
}

impl Kernel {
    /// The fastest kernel that this CPU can run.
    pub fn best() -> Self {
        Self::portable()
    }

    /// Every kernel that this CPU can run, fastest first.
    pub fn available() -> Vec<Self> {
        vec![Self::portable()]
    }

    /// The name that parses to this kernel.
    pub fn name(&self) -> &'static str {
        self.name
    }

    pub(crate) fn primitives(&self) -> &'static dyn Primitives {
        self.primitives
    }

    pub(crate) fn portable() -> Self {
        Self { name: "portable", primitives: &*portable::PORTABLE }
    }
}

impl FromStr for Kernel {
    type Err = KernelError;

    fn from_str(name: &str) -> Result<Self, KernelError> {
        match name {
            "auto" => Ok(Self::best()),
            "portable" => Ok(Self::portable()),
            _ => Err(KernelError::Unknown(name.to_owned())),
        }
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Kernel {}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
