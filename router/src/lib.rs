//! The loopmix node: data plane and control plane.

#![forbid(unsafe_code)]

mod dataplane;
