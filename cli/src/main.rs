//! The `loopmix` command.

fn main() {}
