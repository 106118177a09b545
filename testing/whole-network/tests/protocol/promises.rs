//! The simulation notices a broken promise. Each case is one in which the manual promises nothing.

use std::time::Duration;

use loopmix_whole_network::Promise;

use crate::support::Net;

const SMALL: &str = "--layers 1 --mixes-per-layer 1 --providers 1 --loop-rate 1";

fn first_violation(net: &mut Net) -> Promise {
    net.run_for(Duration::from_secs(60)).unwrap_err().promise
}

#[test]
fn an_authority_whose_documents_are_gone_everywhere_serves_a_second_one() {
    let mut net = Net::init(SMALL);
    let names = ["authority", "mix-1-1", "provider-1"];
    let new_folders = names.map(|name| net.copy_state(name).unwrap());
    net.start_all_but(&[]);
    for (name, copy) in names.iter().zip(&new_folders) {
        net.restore_state(name, copy).unwrap();
    }
    names.iter().for_each(|name| net.start(name));
    assert_eq!(first_violation(&mut net), Promise::OneDocument);
}

#[test]
fn a_client_that_has_forgotten_a_message_gets_it_twice() {
    let mut net = Net::init(&format!("{SMALL} --clients 2"));
    let new_folder = net.copy_state("client-2").unwrap();
    net.start_all_but(&[]);
    net.post("client-1", "client-2", b"its spares come later");
    net.recv("client-2");
    net.restore_state("client-2", &new_folder).unwrap();
    net.start("client-2");
    assert_eq!(first_violation(&mut net), Promise::MailIntact);
}
