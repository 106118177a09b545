//! The loopmix node: data plane and control plane.
