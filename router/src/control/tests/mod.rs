//! A control plane on a virtual clock, with a real key store and three scripted authorities.

mod descriptors;
mod late_keys;
mod lifecycle;

use std::path::Path;
use std::time::SystemTime;

use anyhow::bail;
use loopmix_base::config::ConfigFile;
use loopmix_crypto::Kernel;
use loopmix_directory::{NetworkSection, Request};
use loopmix_os::Doorbell;
use loopmix_protocol::{Descriptor, DocumentId, EpochLength, Rate, Topology, link};
use tempfile::TempDir;

use super::*;
use crate::dataplane::loop_channel::loop_channel;
use crate::dataplane::packet_channel::Paging;
use crate::dataplane::test_network::{EPOCH, Net};
use crate::key_store::{BootId, KeyOperation, KeyStore};

const SECOND: Duration = Duration::from_secs(1);

/// What the authority with this number makes of a request.
type Server = Box<dyn FnMut(u8, &Request) -> Result<Response>>;

fn authority(number: u8) -> Identity {
    Identity::from_seed(&[number; 32])
}

fn us() -> Identity {
    Identity::from_seed(&[9; 32])
}

fn ok(body: impl Into<Vec<u8>>) -> Result<Response> {
    Ok(Response::new(200, body.into()))
}

fn silence(_: u8, _: &Request) -> Result<Response> {
    bail!("it does not answer")
}

fn config() -> ControlConfig {
    let entry =
        |n| format!("{{ url = \"http://127.0.0.1:1/{n}\", key = \"{}\" }}", authority(n).id());
    let text = format!("authorities = [{}]", [0, 1, 2].map(entry).join(","));
    let file = ConfigFile::draft(Path::new("node.toml"), &text);
    ControlConfig {
        role: Role::Mix,
        address: Net::new(EPOCH).address(4),
        network: file.parse::<NetworkSection>().unwrap().check(&file).unwrap(),
        kernel: Kernel::best(),
        loops: Default::default(),
        max_rate: 1,
    }
}

fn open_store(folder: &TempDir, boot: u8) -> KeyStore {
    let [state, run] = ["state", "run"].map(|name| folder.path().join(name));
    KeyStore::open(&state, &run, BootId([boot; 32])).unwrap()
}

/// A mix, and all that its driver would do.
struct Host {
    control: Control,
    channels: [ControlLoopChannel; 1],
    store: KeyStore,
    folder: TempDir,
    rng: SecureRng,
    now: Now,
    server: Server,
    /// Each with the number of its authority.
    requests: Vec<(u8, Request)>,
    cache: Vec<(DocumentId, Vec<u8>)>,
    /// Operations that this picks wait in `postponed`.
    postpones: fn(&KeyOperation) -> bool,
    postponed: Vec<KeyOperation>,
    snapshot: Snapshot,
    is_worker_stuck: bool,
    end: Option<Result<()>>,
}

impl Host {
    /// Starts ten seconds into [`EPOCH`], whose listed key it made in boot 0 and has not used.
    fn late(boot: u8) -> Self {
        Self::start(boot, EpochLength::DEFAULT.start_of(EPOCH) + 10 * SECOND)
    }

    fn start(boot: u8, wall: SystemTime) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut rng = SecureRng::from_seed([1; 32]);
        let net = Net::new(EPOCH).with(|parameters| parameters.loop_rate = Rate::ZERO);
        let mut nodes = net.topology.nodes().to_vec();
        nodes[4].id = us().id();
        nodes[4].keys = open_store(&folder, 0).prepare(EPOCH, &mut rng).unwrap();
        let topology = Topology::new(EPOCH, net.topology.parameters().clone(), nodes).unwrap();

        let doorbell = Doorbell::new().unwrap().into();
        let (_, channel) =
            loop_channel(link::datagram_bytes(net.geometry()), doorbell, Paging::OnDemand);
        let now = Now { moment: Moment::default(), wall };
        let mut control = Control::new(config(), us(), &[Arc::default()], &mut rng, now);
        control.handle_catalog(&Catalog::holding([topology], EPOCH).into());
        Self {
            control,
            channels: [channel],
            store: open_store(&folder, boot),
            folder,
            rng,
            now,
            server: Box::new(silence),
            requests: Vec::new(),
            cache: Vec::new(),
            postpones: |_| false,
            postponed: Vec::new(),
            snapshot: Snapshot::default(),
            is_worker_stuck: false,
            end: None,
        }
    }

    fn served_by(self, server: impl FnMut(u8, &Request) -> Result<Response> + 'static) -> Self {
        Self { server: Box::new(server), ..self }
    }

    fn run(&mut self, time: Duration) {
        let end = self.now.moment.plus(time);
        while self.end.is_none() {
            self.control.workers[0].heartbeat.add((!self.is_worker_stuck).into());
            if let Some(action) = self.control.poll_action(&mut self.channels, self.now) {
                self.perform(action);
            } else if self.now.moment < end {
                let next = self.control.poll_timeout().min(end);
                self.now = self.now.plus(next.since(self.now.moment));
            } else {
                break;
            }
        }
    }

    fn perform(&mut self, action: ControlAction) {
        match action {
            ControlAction::Request(ticket, request) => {
                let url = request.url.to_string();
                let number = url.split('/').nth(3).unwrap().parse().unwrap();
                let response = (self.server)(number, &request);
                self.requests.push((number, request));
                self.control.handle_response(ticket, response, self.now);
            }
            ControlAction::ReadDocument(ticket, wanted) => {
                let found = self.cache.iter().find(|(id, _)| *id == wanted);
                self.control.handle_document(ticket, Ok(found.map(|it| it.1.clone())), self.now);
            }
            ControlAction::Keys(it) if (self.postpones)(&it) => self.postponed.push(it),
            ControlAction::Keys(operation) => self.perform_on_keys(operation),
            ControlAction::Publish(snapshot) => self.snapshot = snapshot,
            ControlAction::Stop(end) => self.end = Some(end),
        }
    }

    fn perform_on_keys(&mut self, operation: KeyOperation) {
        let outcome = operation.perform(&self.store, None, &mut self.rng);
        self.control.handle_key_outcome(outcome, self.now);
    }

    /// The requests to the first authority whose URL has this `part`.
    fn asked(&self, part: &str) -> Vec<&Request> {
        let first = self.requests.iter().filter(|(number, _)| *number == 0);
        first.map(|(_, it)| it).filter(|it| it.url.to_string().contains(part)).collect()
    }

    fn last_descriptor(&self) -> Descriptor {
        let body = self.asked("/descriptors").pop().unwrap().body.as_ref().unwrap();
        Descriptor::verify(body, |_| true).unwrap().1
    }

    fn problem(&mut self) -> String {
        self.control.status(self.now).problem.unwrap_or_default()
    }

    /// The files of [`EPOCH`] in `state/keys` or `run`.
    fn files_in(&self, folder: &str) -> usize {
        let files = loopmix_base::disk::files::by_epoch(&self.folder.path().join(folder));
        files.iter().filter(|(epoch, _)| *epoch == EPOCH).count()
    }
}
