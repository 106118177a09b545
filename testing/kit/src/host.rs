//! Network namespaces as test hosts.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;

use nix::sched::{CloneFlags, setns, unshare};

/// A network namespace with no name, so it vanishes with the test even if that is killed.
#[derive(Debug)]
pub struct Host(File);

impl Host {
    /// Makes a host with only a loopback interface. Check [`have_root`](crate::have_root) first.
    pub fn create() -> Self {
        let maker = std::thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("a new network namespace");
            File::open("/proc/thread-self/ns/net").expect("the namespace's handle")
        });
        let host = Self(maker.join().expect("the namespace is made"));
        host.ip("link set lo up");
        // Addresses must work at once, not after duplicate detection.
        host.enter(|| std::fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0"))
            .expect("IPv6 is available");
        host
    }

    /// Two hosts that know each other as 192.0.2.1 and 192.0.2.2, each on its `eth0`.
    pub fn pair() -> (Self, Self) {
        let node = Self::create();
        let other = Self::create();
        node.link("eth0", &other, "eth0", 1);
        for (host, us, them) in [(&node, 1, 2), (&other, 2, 1)] {
            host.ip(&format!("link set eth0 address 02:00:00:00:00:0{us}"));
            host.ip(&format!("address add 192.0.2.{us}/24 dev eth0"));
            crate::eventually("a carrier", || host.ip("link show eth0").contains("state UP"));
            host.ip(&format!(
                "neighbour add 192.0.2.{them} lladdr 02:00:00:00:00:0{them} dev eth0"
            ));
        }
        (node, other)
    }

    /// Runs `work` on this host. Sockets, threads and processes that it makes stay here.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        std::thread::scope(|scope| {
            let thread = scope.spawn(|| {
                setns(&self.0, CloneFlags::CLONE_NEWNET).expect("entering the namespace");
                work()
            });
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// A command that runs the file at `path` on this host. For an outside program, use
    /// [`Programs`](crate::Programs) and [`enter`](Self::enter).
    #[track_caller]
    pub fn command(&self, path: impl AsRef<Path>) -> Command {
        assert!(path.as_ref().components().count() > 1, "outside programs must be declared");
        self.nsenter(path.as_ref())
    }

    fn nsenter(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.path())).arg(program);
        command
    }

    /// Runs `ip` with the space-separated `arguments`, and returns what it printed.
    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        let output = self.nsenter("ip").args(arguments.split(' ')).output().expect("ip runs");
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "ip {arguments}: {stderr}");
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Joins two hosts by a veth pair with `queues` queues each way, and brings both ends up.
    pub fn link(&self, ours: &str, peer: &Host, theirs: &str, queues: usize) {
        let queues = format!("numtxqueues {queues} numrxqueues {queues}");
        let far_end = format!("name {theirs} {queues} netns {}", peer.path());
        self.ip(&format!("link add {ours} {queues} type veth peer {far_end}"));
        self.ip(&format!("link set {ours} up"));
        peer.ip(&format!("link set {theirs} up"));
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}
