//! Mail, on a [`Net`].

use loopmix_base::config::FILE_NAME;
use loopmix_client::{Delivery, Message};
use loopmix_node::NodeConfig;

use super::Net;

/// One layer and two providers: Ann is with provider 1, and Ben with provider 2.
pub(crate) const MAIL_NET: &str =
    "--layers 1 --mixes-per-layer 1 --clients 2 --mean-delay 10ms --loop-rate 2";
pub(crate) const ANN: &str = "client-1";
pub(crate) const BEN: &str = "client-2";

impl Net {
    /// Has Ann queue a message of each of these `sizes` for Ben.
    #[track_caller]
    pub(crate) fn post_each(&mut self, sizes: &[usize]) -> Vec<Vec<u8>> {
        let bodies = Vec::from_iter(sizes.iter().zip(0..).map(|(&size, seed)| binary(size, seed)));
        bodies.iter().for_each(|body| self.post(ANN, BEN, body));
        bodies
    }

    /// Waits until a client calls all of its messages sent.
    #[track_caller]
    pub(crate) fn see_all_sent(&mut self, client: &str) {
        self.wait_for("all to be sent", |net| {
            net.outbox(client).iter().all(|entry| entry.state == Delivery::Sent).then_some(())
        });
    }

    /// Waits for a client's next message.
    #[track_caller]
    pub(crate) fn recv_message(&mut self, client: &str) -> Message {
        self.wait_for(&format!("mail for {client}"), |net| net.receive(client))
    }

    /// Waits for each of `bodies`, in any order, and checks that nothing more comes.
    #[track_caller]
    pub(crate) fn expect_once(&mut self, client: &str, mut bodies: Vec<Vec<u8>>) {
        let mut received = Vec::from_iter(bodies.iter().map(|_| self.recv(client)));
        received.sort();
        bodies.sort();
        assert!(received == bodies);
        self.expect_nothing_more(client);
    }

    /// Waits until the client has been through its mailbox, and checks that nothing more came.
    #[track_caller]
    pub(crate) fn expect_nothing_more(&mut self, client: &str) {
        self.see_loops_return(client, 4);
        assert_eq!(self.receive(client), None);
    }

    /// How many packets a provider has in its store.
    pub(crate) fn stored_at(&self, provider: &str) -> u64 {
        let config = NodeConfig::load(self.path(provider).join(FILE_NAME)).unwrap();
        let users = config.store().open().unwrap().users("", 100).unwrap();
        users.iter().map(|user| user.stored).sum()
    }
}

/// Bytes of every value, in an order that depends on `seed`.
pub(crate) fn binary(length: usize, seed: usize) -> Vec<u8> {
    (0..length).map(|at| (at * 7 + at / 251 + seed) as u8).collect()
}
