//! Carrying datagrams, and sending them again as an attacker would.

use std::collections::{BTreeMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};

use loopmix_base::config::Role;
use loopmix_router::DropReason;

use super::{Event, Network};
use crate::host::HostId;
use crate::process::{Input, Process, Socket};
use crate::promises::Promise;
use crate::wire::{Impairment, ImpairmentId, Transport};

/// How many of the latest datagrams to each node the attacker keeps.
const RECORDED: usize = 64;

/// How far a clock can be off without its host's missing the edge of an epoch.
const AGREEING_CLOCKS_MS: i64 = 1000;

#[derive(Clone)]
pub(super) struct Datagram {
    sender: HostId,
    from: SocketAddr,
    to: SocketAddr,
    bytes: Vec<u8>,
}

/// By the node that they went to.
pub(super) type Recording = BTreeMap<HostId, VecDeque<Datagram>>;

/// The address of a host whose config names none.
pub(super) fn unlisted_address(host: HostId) -> SocketAddr {
    (Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 0).to_bits() + host as u32), 40_000).into()
}

fn echo_address(main: SocketAddr) -> SocketAddr {
    (main.ip(), main.port() + 1).into()
}

impl Network {
    /// Makes `impairment` hit all that is sent from now on.
    pub fn impair(&mut self, impairment: Impairment) -> ImpairmentId {
        self.wire.impair(impairment)
    }

    /// Ends an impairment.
    pub fn mend(&mut self, impairment: ImpairmentId) {
        self.wire.mend(impairment);
    }

    /// Gives a client another port, as a NAT may.
    pub fn rebind(&mut self, client: &str) {
        let id = self.id(client);
        let address = &mut self.hosts[id].address;
        address.set_port(address.port() + 2);
    }

    /// Sends a node the last datagrams that it got once more. Those from other nodes also come under
    /// a new seal, as from a corrupt neighbour, so that only the replay filter can know them.
    pub fn replay_to(&mut self, node: &str) {
        for copy in self.recording.get(&self.id(node)).cloned().unwrap_or_default() {
            let resealed = self.with_process(copy.sender, |process, _| match process {
                Process::Node(sender) => sender.reseal(copy.to, &copy.bytes),
                _ => None,
            });
            let resealed = resealed.flatten().map(|bytes| Datagram { bytes, ..copy.clone() });
            for datagram in resealed.into_iter().chain([copy]) {
                self.agenda.add(self.time, Event::Datagram(datagram));
            }
        }
    }

    pub(super) fn transmit(&mut self, id: HostId, socket: Socket, to: SocketAddr, bytes: Vec<u8>) {
        self.digest.add(self.time, id, &bytes);
        let Some((receiver, _)) = self.listener(to) else {
            return self.promises.mail.see_loss(self.time);
        };
        let sender = &self.hosts[id];
        let from = match socket {
            Socket::Main => sender.address,
            Socket::Echo => echo_address(sender.address),
        };
        let datagram = Datagram { sender: id, from, to, bytes };
        let transit = self.wire.transit(&sender.name, &self.hosts[receiver].name, Transport::Udp);
        if self.hosts[receiver].is_node() {
            let recorded = self.recording.entry(receiver).or_default();
            if recorded.len() == RECORDED {
                recorded.pop_front();
            }
            recorded.push_back(datagram.clone());
        }
        match transit {
            Some(transit) => {
                _ = self.agenda.add(self.time.plus(transit), Event::Datagram(datagram))
            }
            None => self.lose(id, receiver),
        }
    }

    pub(super) fn deliver(&mut self, Datagram { sender, from, to, bytes }: Datagram) {
        let Some((id, socket)) = self.listener(to) else { return };
        let host = &self.hosts[id];
        match &host.running {
            Some(running) if running.backlog.is_none() => {}
            // A frozen process takes it late, or never.
            Some(_) => self.lose(sender, id),
            None => {
                if host.has_power && from == echo_address(self.hosts[sender].address) {
                    self.give_turn(sender, Some(Input::EchoRefused));
                }
                return self.lose(sender, id);
            }
        }
        self.give_turn(id, Some(Input::Datagram { from, socket, bytes }));
    }

    pub(super) fn check_forwarded(&mut self, id: HostId, mac: [u8; 16]) {
        if !self.promises.forwarded.insert((id, mac)) {
            let detail =
                format!("{} has sent a packet that it had sent before", self.hosts[id].name);
            self.violate(Promise::ForwardedOnce, detail);
        }
    }

    pub(super) fn see_drop(
        &mut self,
        node: HostId,
        reason: DropReason,
        source: Option<SocketAddr>,
    ) {
        let clocks_agree =
            self.hosts.iter().all(|host| host.clock_offset_ms.abs() <= AGREEING_CLOCKS_MS);
        // Clients' cover does that by design, and mail only by a wrong clock.
        if reason != DropReason::EpochEdge || !clocks_agree {
            self.note(&self.hosts[node].name, format_args!("drops a packet: {}", reason.name()));
            self.see_loss(source.and_then(|source| self.listener(source)).map(|(id, _)| id));
        }
    }

    /// What goes to a client is still at its provider, so only the rest can cost mail.
    fn lose(&mut self, sender: HostId, receiver: HostId) {
        if self.hosts[receiver].is_node() {
            self.see_loss(Some(sender));
        }
    }

    /// A client's datagram can have only that client's mail, and a node's anybody's.
    fn see_loss(&mut self, sender: Option<HostId>) {
        match sender.filter(|&id| self.hosts[id].role == Role::Client) {
            Some(client) => self.promises.mail.see_loss_of(client, self.time),
            None => self.promises.mail.see_loss(self.time),
        }
    }

    fn listener(&self, address: SocketAddr) -> Option<(HostId, Socket)> {
        self.hosts.iter().enumerate().find_map(|(id, host)| match host.role {
            Role::Authority => None,
            _ if host.address == address => Some((id, Socket::Main)),
            Role::Client if echo_address(host.address) == address => Some((id, Socket::Echo)),
            _ => None,
        })
    }
}
