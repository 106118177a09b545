//! Values of flags that users write in more than one way.

use std::net::SocketAddr;

use crate::config::Span;

pub(crate) const EXPECTED_ADDRESS: &str = "expected an IP address and a port, such as 192.0.2.1:7400 or \
    [2001:db8::1]:7400; a host name will not do, so look its address up with `getent hosts NAME`";

/// Reads an IP address and a port.
pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.trim().parse().map_err(|_| EXPECTED_ADDRESS)
}

/// Reads a number of seconds, or a duration with its unit.
pub fn parse_seconds(text: &str) -> Result<f64, &'static str> {
    let as_span = || text.parse().ok().map(|Span(duration)| duration.as_secs_f64());
    let seconds = text.trim().parse().ok().or_else(as_span);
    seconds.ok_or("expected a number of seconds, or a duration such as 4s or 2m")
}
