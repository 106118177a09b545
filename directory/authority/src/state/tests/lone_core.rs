//! A lone core: what it asks of its mirrors before it listens, and what it does with a full disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use loopmix_protocol::{KeyAnswer, KeyName, KeyQuestion};

use super::*;
use crate::Record;

const AUTHORITY: u8 = 200;
const NODES: [u8; 2] = [0, 11];

/// Posts the nodes' descriptors, and lets the core sign.
fn sign(core: &mut AuthorityCore, seconds: u64) {
    for node in NODES {
        let descriptor = descriptor(node, identity(AUTHORITY).id(), time(seconds, 0));
        post(core, node, &descriptor, now(seconds));
    }
    for time in [seconds, seconds + 2] {
        assert!(core.poll_action(now(time)).is_none());
    }
}

fn document(core: &mut AuthorityCore, id: DocumentId, seconds: u64) -> Response {
    get(core, &format!("/{}", id.file_name()), now(seconds))
}

/// Starts an authority that has only its identity. Its first mirror refuses everything, and its
/// second is an object store with all that it signed before. Returns the hosts that it asked, too.
fn restore(lines: &str) -> (Result<AuthorityCore>, Vec<String>) {
    let [before, after] = [AUTHORITY; 2].map(folder);
    let mut old = started_core(&config(before.path(), "", &NODES), now(0));
    sign(&mut old, 1);

    let lines = format!("mirrors = ['http://refuses.test', 'http://store.test']\n{lines}");
    let mut core = new_core(&config(after.path(), &lines, &NODES), now(5));
    let mut asked = Vec::new();
    loop {
        match core.poll_action(now(5)).unwrap() {
            AuthorityAction::Request(id, request) => {
                assert_eq!(document(&mut core, early(0), 5).status, 503);
                let host = request.url.host_and_path().0;
                let mut response = old.handle_request(&request, now(5));
                if response.status == 404 || host == "refuses.test" {
                    response.status = 403;
                }
                asked.push(host.into());
                core.handle_response(id, Ok(response), now(5));
            }
            AuthorityAction::Started(outcome) => return (outcome.map(|()| core), asked),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn a_mirror_that_refuses_is_left_and_one_that_hides_missing_files_is_read_to_the_end() {
    let (core, asked) = restore("");
    assert_eq!(core.unwrap().status(now(5)).topology_until, Some(FIRST.plus(3).0));
    assert_eq!(asked.iter().filter(|host| *host == "refuses.test").count(), 1);
}

#[test]
fn a_config_that_contradicts_a_recovered_document_ends_the_start_up() {
    let (core, _) = restore("parameters.payload_bytes = 512");
    assert!(core.err().unwrap().to_string().contains("fixed once a network has published"));
}

#[test]
fn the_pause_after_signing_begins_when_the_disk_has_finished() {
    let dir = folder(AUTHORITY);
    let mut core = started_core(&config(dir.path(), "", &NODES), now(0));
    core.poll_action(now(2));
    assert!(core.poll_timeout() <= Some(now(2).moment));
    core.poll_action(now(60));
    assert!(core.poll_timeout() > Some(now(60).moment));
}

struct Disk {
    folder: StateFolder,
    is_full: Arc<AtomicBool>,
}

impl Storage for Disk {
    fn write(&mut self, record: Record) -> Result<()> {
        ensure!(!self.is_full.load(Ordering::Relaxed), "the disk is full");
        self.folder.write(record)
    }

    fn has_document(&self, id: DocumentId) -> bool {
        self.folder.has_document(id)
    }

    fn remove_before(&mut self, oldest: Epoch) {
        self.folder.remove_before(oldest);
    }
}

#[test]
fn a_document_is_served_only_once_it_is_on_disk() {
    let dir = folder(AUTHORITY);
    let config = config(dir.path(), "", &NODES);
    let (folder, stored) = StateFolder::open(config.state_dir()).unwrap();
    let is_full = Arc::new(AtomicBool::new(true));
    let disk = Disk { folder, is_full: Arc::clone(&is_full) };
    let mut core = AuthorityCore::new(config, stored, disk, &mut rng(), now(0)).unwrap();
    core.poll_action(now(0));
    sign(&mut core, 1);
    assert_eq!(document(&mut core, early(0), 3).status, 404);
    assert!(core.status(now(3)).problem.unwrap().ends_with("the disk is full"));

    is_full.store(false, Ordering::Relaxed);
    sign(&mut core, 4);
    assert_eq!(document(&mut core, early(0), 6).status, 200);
}

#[test]
fn a_clock_that_steps_back_does_not_make_it_a_witness_to_the_time_before_its_start() {
    let dir = folder(AUTHORITY);
    let mut core = started_core(&config(dir.path(), "", &NODES), now(100));
    let question = KeyQuestion { node: identity(0).id(), key: KeyName::of(&keys(1)), nonce: 1 };
    let stepped = now(110).with_wall_offset(-3_600_000);
    let answer = get(&mut core, &question.path(), stepped).body;
    let answer = KeyAnswer::verify(&answer, &question, &[identity(AUTHORITY).id()]).unwrap();
    assert_eq!([50, 101].map(|valid_from| answer.vouches(now(valid_from).wall)), [false, true]);
}

#[test]
fn all_mirrors_are_asked_at_once_and_start_up_ends_though_none_answers() {
    let dir = folder(AUTHORITY);
    let lines = "mirrors = ['http://one.test', 'http://two.test', 'a folder']";
    let mut core = new_core(&config(dir.path(), lines, &NODES), now(0));
    assert_eq!(std::iter::from_fn(|| core.poll_action(now(0))).count(), 3);
    assert_eq!(core.poll_timeout(), Some(now(30).moment));
    assert!(matches!(core.poll_action(now(30)), Some(AuthorityAction::Started(Ok(())))));
}
