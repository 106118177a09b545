//! Giving up privileges after start-up, by becoming a [`UnixUser`], and [keeping secrets in
//! memory](protect_secrets).

#![forbid(unsafe_code)]

use anyhow::{Context, Result, ensure};
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::prctl;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::unistd::{self, Gid, Uid, User};

/// Forbids core dumps and debuggers, and locks memory where that cannot make a later allocation
/// fail. `will_drop` says that capabilities are about to go. Returns whether memory is locked.
pub fn protect_secrets(will_drop: bool) -> Result<bool> {
    prctl::set_dumpable(false).context("cannot forbid core dumps")?;
    setrlimit(Resource::RLIMIT_CORE, 0, 0).context("cannot forbid core dumps")?;

    let unlimited = setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY).is_ok();
    let exempt = !will_drop && real_capabilities().contains(&Capability::CAP_IPC_LOCK);
    // Pages are locked as they are first used, so an idle pool costs nothing.
    let on_fault = MlockAllFlags::from_bits_retain(nix::libc::MCL_ONFAULT);
    let flags = MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_fault;
    Ok((unlimited || exempt) && mlockall(flags).is_ok())
}

/// The calling thread's capabilities over the host. Those of a user namespace do not lift the limit
/// on locked memory, nor allow XDP.
pub fn real_capabilities() -> CapsHashSet {
    let map = std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    let is_first_namespace = map.split_whitespace().eq(["0", "0", "4294967295"]);
    caps::read(None, CapSet::Effective).ok().filter(|_| is_first_namespace).unwrap_or_default()
}

/// Raises the limit on open files as far as it goes, and checks that a node can start with that.
pub fn allow_open_files() -> Result<()> {
    const LEAST: u64 = 256;
    let read_limits =
        || getrlimit(Resource::RLIMIT_NOFILE).context("cannot read the limit on open files");
    let (_, most) = read_limits()?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    let (limit, _) = read_limits()?;
    ensure!(
        limit >= LEAST,
        "the limit on open files is {limit}; raise it to at least {LEAST} with `ulimit -n`, or \
         LimitNOFILE= in a systemd unit"
    );
    Ok(())
}

/// The user that a process is to end up as.
#[derive(Clone, Copy, Debug)]
pub struct UnixUser {
    uid: Uid,
    gid: Gid,
    /// If not, the process is that user already and has only capabilities to lose.
    from_root: bool,
}

impl UnixUser {
    /// Looks `name` up, and checks that this process can become that user.
    pub fn named(name: &str) -> Result<Self> {
        let user = User::from_name(name).ok().flatten();
        let User { uid, gid, .. } = user.with_context(|| {
            format!("there is no user {name:?}; add one with `useradd --system {name}`")
        })?;
        ensure!(!uid.is_root(), "`user` must not be root; leave it out to keep all privileges");
        let from_root = unistd::geteuid().is_root();
        ensure!(
            from_root || unistd::geteuid() == uid,
            "only root can become {name:?}; start it as root or as that user"
        );
        Ok(Self { uid, gid, from_root })
    }

    /// The user's number, and that of the user's group.
    pub fn ids(self) -> (u32, u32) {
        (self.uid.as_raw(), self.gid.as_raw())
    }

    /// Runs `work` with that user's rights to files, so that what it makes is the user's.
    pub fn borrow<T>(unix_user: Option<Self>, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let Some(Self { uid, gid, from_root: true }) = unix_user else { return work() };
        let group = unistd::getegid();
        unistd::setegid(gid).and_then(|()| unistd::seteuid(uid)).context(NEEDS)?;
        let result = work();
        unistd::seteuid(Uid::from_raw(0)).and_then(|()| unistd::setegid(group)).context(NEEDS)?;
        result
    }

    /// For a thread that is started before [`become_for_good`](Self::become_for_good), once it has
    /// done with its privileges. Root's go with the change of user, which every thread must be able
    /// to make.
    pub fn confine_this_thread(self) -> Result<()> {
        prctl::set_no_new_privs().context("cannot give up privileges")?;
        if self.from_root { Ok(()) } else { drop_capabilities() }
    }

    /// Makes the whole process that user. Threads started from this one will have no capabilities.
    pub fn become_for_good(self) -> Result<()> {
        let Self { uid, gid, from_root } = self;
        self.confine_this_thread()?;
        if from_root {
            unistd::setgroups(&[])
                .and_then(|()| unistd::setresgid(gid, gid, gid))
                .context(NEEDS)?;
            unistd::setresuid(uid, uid, uid).context(NEEDS)?;
        }
        drop_capabilities()?;
        // A change of user resets this to the host's default.
        prctl::set_dumpable(false).context("cannot forbid core dumps")
    }
}

const NEEDS: &str = "cannot change user; that needs CAP_SETUID and CAP_SETGID";

/// Affects the calling thread, and the threads that it starts later.
pub fn drop_capabilities() -> Result<()> {
    let sets = [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted];
    sets.into_iter().try_for_each(|set| caps::clear(None, set)).context("cannot drop capabilities")
}
