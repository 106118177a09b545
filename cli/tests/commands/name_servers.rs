//! A network whose authorities are named by host, with name servers that are slow or gone.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use loopmix_testkit::{Host, Process, Programs, have_root};

use crate::support::net::{Net, TINY_NET, number};

/// Each lookup loses a second at the first server, which is eight steps of the voting.
const RESOLV_CONF: &str = "nameserver 127.0.0.2\nnameserver 127.0.0.3\noptions timeout:1\n";

/// Says that every name is 127.0.0.1, while it `is_up`.
fn serve_names(socket: &UdpSocket, is_up: &AtomicBool) {
    const HEADER_BYTES: usize = 12;
    const TYPE_A_CLASS_IN: [u8; 4] = [0, 1, 0, 1];
    let mut query = [0; 512];
    while let Ok((length, peer)) = socket.recv_from(&mut query)
        && is_up.load(Ordering::Relaxed)
    {
        let question = &query[HEADER_BYTES..length];
        let has_answer = question.ends_with(&TYPE_A_CLASS_IN);
        let header = [0x81, 0x80, 0, 1, 0, has_answer.into(), 0, 0, 0, 0];
        let mut answer = [&query[..2], &header, question].concat();
        if has_answer {
            answer.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, 1]);
        }
        socket.send_to(&answer, peer).unwrap();
    }
}

#[test]
fn authorities_sign_with_the_first_name_server_silent_and_then_with_both() {
    let programs = Programs::find("ip nsenter unshare sh mount");
    let Some(programs) = programs.filter(|_| have_root()) else { return };
    let host = Host::create();
    let bind = |address| host.enter(|| UdpSocket::bind((address, 53))).unwrap();
    let [_silent, working] = ["127.0.0.2", "127.0.0.3"].map(bind);
    let is_up = Arc::new(AtomicBool::new(true));
    let (socket, flag) = (working.try_clone().unwrap(), Arc::clone(&is_up));
    std::thread::spawn(move || serve_names(&socket, &flag));

    let mut net = Net::init(&format!("{TINY_NET} --authorities 3 --epoch 4s"));
    let files = [("resolv.conf", RESOLV_CONF), ("nsswitch.conf", "hosts: dns\n")];
    let mut script = String::new();
    for (name, text) in files {
        std::fs::write(net.path(name), text).unwrap();
        script += &format!("mount --bind '{}' /etc/{name}\n", net.path(name).display());
    }
    for name in net.names.clone() {
        let config = std::fs::read_to_string(net.config(&name)).unwrap();
        let named = config.replace("http://127.0.0.1", "http://authority.test");
        assert_ne!(named, config);
        std::fs::write(net.config(&name), named).unwrap();
        let run = net.verb("run", &name);
        let mut shell = programs.shell_with_private_mounts(&format!("{script}exec \"$0\" \"$@\""));
        shell.arg(run.get_program()).args(run.get_args());
        net.adopt(&name, host.enter(|| Process::spawn(&mut shell)));
    }
    net.until("mix-1-1", "service", |s| s["serving"] == true);

    is_up.store(false, Ordering::Relaxed);
    let last = number(&net.status("authority")["epoch"]) + 3;
    net.until("mix-1-1", "a further document", |s| number(&s["topology_until"]) > last);
}
