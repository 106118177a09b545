//! The mail verbs, on a [`Net`].

use serde_json::Value;

use super::net::Net;
use super::{Ran, run};

/// One layer and two providers: client 1 is with provider 1, client 2 with provider 2.
pub(crate) const MAIL_NET: &str =
    "--layers 1 --mixes-per-layer 1 --clients 2 --mean-delay 10ms --loop-rate 2";

impl Net {
    pub(crate) fn address(&self, client: &str) -> String {
        run(&mut self.verb("address", client), b"").text().trim().into()
    }

    /// Runs `send` or `reply`, with flags and a recipient.
    pub(crate) fn submit(&self, verb: &str, client: &str, body: &[u8]) -> Ran {
        run(&mut self.verb(verb, client), body)
    }

    #[track_caller]
    pub(crate) fn send(&self, from: &str, to: &str, body: &[u8]) {
        self.submit(&format!("send {}", self.address(to)), from, body).text();
    }

    #[track_caller]
    pub(crate) fn recv(&self, client: &str) -> Vec<u8> {
        let ran = run(&mut self.verb("recv --timeout 90s", client), b"");
        assert_eq!(ran.code, Some(0), "{}", ran.stderr);
        ran.stdout
    }

    #[track_caller]
    pub(crate) fn recv_json(&self, client: &str) -> Value {
        run(&mut self.verb("recv --json --timeout 90s", client), b"").json()
    }

    /// Waits until the client has been through its mailbox, and checks that nothing more came.
    #[track_caller]
    pub(crate) fn expect_nothing_more(&self, client: &str) {
        self.see_loops_return(client, 4);
        run(&mut self.verb("recv --timeout 0s", client), b"").failed(1, &["timed out"]);
    }

    pub(crate) fn stored_for(&self, provider: &str, client: &str) -> u64 {
        let list = run(&mut self.verb("user list --json", provider), b"").json();
        let user = list["users"].as_array().unwrap().iter().find(|user| user["name"] == client);
        user.unwrap()["stored"].as_u64().unwrap()
    }
}

/// Bytes of every value, in an order that depends on `seed`.
pub(crate) fn binary(length: usize, seed: usize) -> Vec<u8> {
    (0..length).map(|at| (at * 7 + at / 251 + seed) as u8).collect()
}
