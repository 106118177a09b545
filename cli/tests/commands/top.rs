//! `top`, in a real terminal.

use std::path::PathBuf;

use loopmix_testkit::{Programs, eventually, wait_for};

use crate::support::net::{Net, TINY_NET};
use crate::support::{binary_path, run};

/// A tmux server of the test's own, with one window of 80 by 24.
struct Terminal {
    programs: Programs,
    socket: PathBuf,
}

impl Terminal {
    fn tmux(&self, arguments: &[&str]) -> String {
        let mut tmux = self.programs.command("tmux");
        run(tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(&self.socket).args(arguments), b"")
            .text()
            .into()
    }

    /// Waits for a screen that has all of `parts`.
    #[track_caller]
    fn shows(&self, parts: &[&str]) -> String {
        wait_for(&format!("a screen with {parts:?}"), || {
            let screen = self.tmux(&["capture-pane", "-p", "-J"]);
            parts.iter().all(|part| screen.contains(part)).then_some(screen)
        })
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ =
            self.programs.command("tmux").arg("-S").arg(&self.socket).arg("kill-server").output();
    }
}

#[test]
fn it_shows_a_node_through_a_restart_and_restores_the_terminal() {
    let mut net = Net::init(TINY_NET);
    run(&mut net.verb("top", "mix-1-1"), b"").failed(2, &["terminal", "status"]);
    run(&mut net.verb("top", "authority"), b"").failed(2, &["a mix or a provider"]);
    let Some(programs) = Programs::find("tmux cat sh stty") else { return };
    let top = format!("{:?} top --interval 100ms -c {:?}", binary_path(), net.config("mix-1-1"));
    let terminal = Terminal { programs, socket: net.path("tmux") };
    let pid_file = net.path("top.pid");
    let script = format!(
        "before=$(stty -g); for run in 1 2 3; do
            sh -c 'echo $$ > {pid_file:?}; exec {top}'; status=$?
            [ \"$(stty -g)\" = \"$before\" ] && echo \"run $run left the terminal sane: $status\"
            read line
        done"
    );
    terminal.tmux(&["new-session", "-d", "-x", "80", "-y", "24", "sh", "-c", &script]);
    terminal.shows(&["Waiting for the node", "no process answers"]);

    net.start_all_but(&[]);
    std::net::UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .send_to(b"junk", net.ports.address(1))
        .unwrap();
    terminal.shows(&["serving  mix-1-1", "next in", "filter", "p99", "wrong_size", "provider-1"]);
    net.kill("mix-1-1");
    terminal.shows(&["Waiting for the node"]);
    net.start("mix-1-1");

    for number in 1..=3 {
        terminal.shows(&["serving  mix-1-1"]);
        match number {
            1 => terminal.tmux(&["send-keys", "q"]),
            2 => terminal.tmux(&["send-keys", "C-c"]),
            _ => terminal.tmux(&["run-shell", &format!("kill $(cat {pid_file:?})")]),
        };
        terminal.shows(&[&format!("run {number} left the terminal sane: 0")]);
        let modes = || terminal.tmux(&["display-message", "-p", "#{alternate_on} #{cursor_flag}"]);
        eventually("the main screen and its cursor", || modes() == "0 1\n");
        terminal.tmux(&["send-keys", "Enter"]);
    }
}
