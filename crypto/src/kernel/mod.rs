//! The implementations of Sphinx's primitives, and the choice among them.

#[cfg(any(test, target_arch = "x86_64"))]
mod lanes;
mod portable;
mod primitives;
mod self_test;
#[cfg(feature = "_stand-in")]
mod stand_in;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

#[cfg(test)]
pub(crate) use lanes::plain::kernels as plain_kernels;
pub(crate) use primitives::{Primitives, TwoProducts};

/// An implementation of the cryptography. Having a value proves that this CPU can run it, and that
/// it has passed a self-test.
///
/// All kernels give the same bytes. Parse one from `auto`, `avx512`, `avx2` or `portable`.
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
    #[error("there is no kernel named {0:?}; choose auto, avx512, avx2 or portable")]
    Unknown(String),
    /// This CPU cannot run the kernel.
    #[error(
        "the {kernel} kernel needs the CPU feature {feature}, which this CPU lacks; choose auto"
    )]
    MissingFeature {
        /// The kernel's name.
        kernel: &'static str,
        /// The feature's name in /proc/cpuinfo.
        feature: &'static str,
    },
    /// The kernel of this name gave a wrong answer on this CPU.
    #[error(
        "the {0} kernel failed its self-test and will not be used; \
         choose auto, and report this with your CPU model"
    )]
    SelfTest(&'static str),
}

static AVX512: LazyLock<Result<Kernel, KernelError>> = LazyLock::new(|| {
    #[cfg(target_arch = "x86_64")]
    let detected = lanes::avx512::detect();
    #[cfg(not(target_arch = "x86_64"))]
    let detected = Err("avx512f");
    Kernel::admit("avx512", detected)
});

static AVX2: LazyLock<Result<Kernel, KernelError>> = LazyLock::new(|| {
    #[cfg(target_arch = "x86_64")]
    let detected = lanes::avx2::detect();
    #[cfg(not(target_arch = "x86_64"))]
    let detected = Err("avx2");
    Kernel::admit("avx2", detected)
});

impl Kernel {
    /// The fastest kernel that this CPU can run.
    pub fn best() -> Self {
        AVX512.clone().or_else(|_| AVX2.clone()).unwrap_or_else(|_| Self::portable())
    }

    /// Every kernel that this CPU can run, fastest first.
    pub fn available() -> Vec<Self> {
        AVX512.iter().chain(&*AVX2).copied().chain([Self::portable()]).collect()
    }

    /// The name that parses to this kernel.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// How many packets share one vector in the curve arithmetic.
    #[doc(hidden)]
    pub fn lanes(&self) -> usize {
        self.primitives.lanes()
    }

    /// For simulations: a kernel whose packets hide nothing, and suit no other kernel. No name
    /// parses to it.
    #[cfg(feature = "_stand-in")]
    #[doc(hidden)]
    pub fn insecure_stand_in() -> Self {
        Self { name: "stand-in", primitives: &stand_in::StandIn }
    }

    pub(crate) fn primitives(&self) -> &'static dyn Primitives {
        self.primitives
    }

    pub(crate) fn portable() -> Self {
        Self { name: "portable", primitives: &*portable::PORTABLE }
    }

    /// Makes a kernel of what CPU detection found, if that passes the self-test.
    fn admit(
        name: &'static str,
        detected: Result<&'static dyn Primitives, &'static str>,
    ) -> Result<Self, KernelError> {
        let primitives =
            detected.map_err(|feature| KernelError::MissingFeature { kernel: name, feature })?;
        let kernel = Self { name, primitives };
        if self_test::passes(kernel) {
            return Ok(kernel);
        }
        // `best` falls back without an error, and the operator should know why it is slow.
        log::warn!("{}", KernelError::SelfTest(name));
        Err(KernelError::SelfTest(name))
    }
}

impl FromStr for Kernel {
    type Err = KernelError;

    fn from_str(name: &str) -> Result<Self, KernelError> {
        match name {
            "auto" => Ok(Self::best()),
            "avx512" => AVX512.clone(),
            "avx2" => AVX2.clone(),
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
