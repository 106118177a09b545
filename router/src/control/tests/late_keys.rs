//! A key that is still waiting when its epoch has begun.

use loopmix_protocol::{KeyAnswer, KeyQuestion};

use super::*;

#[derive(Clone, Copy, PartialEq)]
enum Says {
    Used,
    Unused,
    /// It has restarted since the key became valid.
    Unsure,
    /// That it is unused, under another authority's signature.
    Forged,
    Nothing,
}

fn authorities(they: [Says; 3]) -> impl FnMut(u8, &Request) -> Result<Response> {
    move |number, request| {
        let says = they[usize::from(number)];
        let url = request.url.to_string();
        let question = url.find("/key-use/").and_then(|at| KeyQuestion::from_path(&url[at..]));
        let Some(question) = question.filter(|_| says != Says::Nothing) else {
            return silence(number, request);
        };
        let first_heard = if says == Says::Unsure { EPOCH } else { EPOCH.minus(2) };
        let since = EpochLength::DEFAULT.start_of(first_heard);
        let signer = authority(if says == Says::Forged { 0 } else { number });
        ok(KeyAnswer::new(question, says == Says::Used, since).sign(&signer))
    }
}

#[test]
fn the_threshold_decides_and_after_a_reboot_it_must_vouch() {
    use Says::*;
    const SEEN: Option<&str> = Some("saw it in use");
    const NO_WITNESS: Option<&str> = Some("no authority can say");
    for (boot, they, refusal) in [
        (0, [Used, Used, Unused], SEEN),
        (1, [Used, Nothing, Used], SEEN),
        (0, [Used, Nothing, Nothing], None),
        (0, [Unsure; 3], None),
        (1, [Unused, Used, Unused], None),
        (1, [Unused, Unsure, Unsure], NO_WITNESS),
        (1, [Unused, Forged, Forged], NO_WITNESS),
    ] {
        let mut host = Host::late(boot).served_by(authorities(they));
        host.run(3 * SECOND);
        assert_eq!(host.asked("/key-use/").len(), 1);
        assert_eq!(host.files_in("state/keys") == 0, refusal.is_none(), "a new key replaces it");
        assert_eq!(host.snapshot.epochs.len(), usize::from(refusal.is_none()));
        let problem = host.problem();
        assert!(refusal.map_or(problem.is_empty(), |why| problem.contains(why)), "{problem}");

        let listed = host.control.catalog.documents()[&EPOCH].node(&us().id()).unwrap().keys;
        assert_eq!(host.last_descriptor().keys[&EPOCH] == listed, refusal.is_none());
    }
}

#[test]
fn after_a_reboot_silent_authorities_are_asked_for_fifteen_seconds() {
    let mut host = Host::late(1);
    host.run(20 * SECOND);
    let mut questions = Vec::from_iter(host.asked("/key-use/").iter().map(|it| it.url.to_string()));
    questions.dedup();
    assert_eq!(questions.len(), 16, "each with a nonce of its own");
    assert!(host.problem().contains("no authority can say") && host.snapshot.epochs.is_empty());
}

#[test]
fn a_network_that_comes_up_late_still_saves_the_key() {
    let mut host = Host::late(1);
    host.run(10 * SECOND);
    assert_eq!(host.problem(), "its key is being prepared");
    assert_eq!(host.files_in("run"), 0);
    host.server = Box::new(authorities([Says::Unused; 3]));
    host.run(2 * SECOND);
    assert_eq!(host.snapshot.epochs.len(), 1);
}

#[test]
fn a_key_whose_file_changes_during_the_inquiry_is_judged_again() {
    let mut host = Host::late(1);
    host.run(SECOND);
    std::fs::write(host.folder.path().join(format!("state/keys/{EPOCH}.stamp")), "other").unwrap();
    host.server = Box::new(authorities([Says::Unused; 3]));
    host.run(2 * SECOND);
    assert!(host.problem().contains("restored from a copy") && host.snapshot.epochs.is_empty());
}

#[test]
fn a_key_that_comes_into_use_on_time_needs_no_witness() {
    let mut host = Host::start(1, EpochLength::DEFAULT.start_of(EPOCH) - 60 * SECOND);
    host.run(60 * SECOND);
    assert_eq!((host.snapshot.epochs.len(), host.asked("/key-use/").len()), (1, 0));
}
