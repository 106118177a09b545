//! When descriptors are posted, and what their answers lead to.

use loopmix_protocol::{Candidates, Parameters, Revision};

use super::*;

/// Every authority gives this answer to a descriptor, and accepts whatever else is posted.
fn answering(answer: String) -> Host {
    Host::late(0).served_by(move |number, request| match request.url.to_string() {
        url if url.ends_with("/descriptors") => ok(answer.clone()),
        url if url.ends_with(Candidates::PATH) => {
            let nodes = [(EPOCH.plus(1), Net::new(EPOCH).topology.nodes().to_vec())].into();
            ok(Candidates { serial: 5, parameters: Parameters::default(), nodes }
                .sign(&authority(number)))
        }
        _ => ok(""),
    })
}

fn posts_in(host: &mut Host, time: Duration) -> usize {
    host.requests.clear();
    host.run(time);
    host.asked("/descriptors").len()
}

#[test]
fn failures_back_off_to_the_polling_interval_and_a_success_ends_that() {
    let mut host = Host::late(0);
    // At 0, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 25.6 and 51.2 s, and then every 30 s.
    assert_eq!(posts_in(&mut host, 60 * SECOND), 10);
    assert_eq!(posts_in(&mut host, 60 * SECOND), 2);
    assert_eq!(host.control.status(host.now).warnings.len(), 3);

    host.server = Box::new(|_, _| ok("accepted"));
    assert_eq!(posts_in(&mut host, 30 * SECOND), 1);
    assert_eq!(host.control.status(host.now).warnings, [""; 0]);
    host.server = Box::new(silence);
    assert_eq!(posts_in(&mut host, 30 * SECOND), 7);
}

#[test]
fn an_authority_sets_the_pace_but_cannot_silence_the_node_or_hold_up_its_news() {
    assert_eq!(posts_in(&mut answering("accepted\nnext 5".into()), 12 * SECOND), 3);

    let mut host = answering("accepted\nnext 999999".into());
    assert_eq!(posts_in(&mut host, 100 * SECOND), 1);
    host.control.handle_link_health(LinkHealth { problem: Some("down".into()), warning: None });
    assert_eq!(posts_in(&mut host, SECOND), 1);
    assert_eq!(host.last_descriptor().health.unwrap().fault.unwrap(), "down");
    let longest = EpochLength::DEFAULT.get() + EpochLength::DEFAULT.polling_interval();
    assert!(host.control.uploaders.poll_timeout() <= Some(host.now.moment.plus(longest)));
}

#[test]
fn a_node_without_a_document_posts_twice_a_second_and_says_that_it_is_not_admitted() {
    let refusal = |_, _: &Request| Ok(Response::new(403, "it is not admitted".into()));
    let mut host = answering("accepted".into());
    host.control.handle_catalog(&Arc::default());
    assert_eq!(posts_in(&mut host, 5 * SECOND), 11);
    host.server = Box::new(refusal);
    host.run(SECOND);
    assert!(host.problem().starts_with("this node is not admitted"));
}

#[test]
fn lost_documents_are_handed_back_if_they_are_in_the_cache() {
    let [first, missing, last] = [0, 1, 2].map(|ahead| Revision::Early.of(EPOCH.plus(ahead)));
    let answer = format!("accepted\nwanted 77 {first} {missing} {last}");
    let mut host = answering(answer.clone());
    host.cache = vec![(first, b"first".into()), (last, b"last".into())];
    host.run(SECOND);
    let bodies = Vec::from_iter(host.asked("/documents/77").iter().flat_map(|it| it.body.clone()));
    assert_eq!(bodies, [&b"first"[..], b"last"]);

    host.server = Box::new(move |number, request| match request.body.as_deref() {
        Some(b"first") => silence(number, request),
        _ => ok(answer.clone()),
    });
    let posts = posts_in(&mut host, 30 * SECOND);
    assert_eq!(host.asked("/documents/77").len(), posts, "a failure ends the round");
    assert!(host.control.status(host.now).warnings[0].starts_with("cannot hand documents back"));
}

#[test]
fn a_list_of_candidates_is_fetched_once() {
    let mut host = answering("accepted\ncandidates 5".into());
    assert_eq!(posts_in(&mut host, 70 * SECOND), 3);
    assert_eq!(host.asked(Candidates::PATH).len(), 1);
    assert_eq!(host.control.views.by_epoch[&EPOCH.plus(1)].candidates.len(), 8);
}

#[test]
fn an_older_list_of_candidates_is_taken_only_in_place_of_one_from_the_future() {
    let mut host = Host::late(0);
    let start = host.now.wall.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_millis() as u64;
    let far = start + 3_600_000;
    for (serial, held) in [(far, far), (start, start), (start - 1, start)] {
        host.server = Box::new(move |number, request| match request.body {
            Some(_) => ok(format!("accepted\ncandidates {serial}")),
            None => {
                let (parameters, nodes) = Default::default();
                ok(Candidates { serial, parameters, nodes }.sign(&authority(number)))
            }
        });
        host.run(31 * SECOND);
        assert_eq!(host.control.uploaders.candidates()[0].serial, held);
    }
}
