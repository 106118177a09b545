//! Nodes that are put back from a copy of their folder or their disk.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use loopmix_base::config::Role;
use loopmix_base::disk::files;

use crate::support::{Net, says};

/// The path and the content of every file under `folder`.
fn copy(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match fs::read(&path) {
        Ok(content) => vec![(path, content)],
        Err(_) => copy(&path),
    };
    paths.flat_map(read).collect()
}

/// Writes over the files that are still there, as `cp` does.
fn put_back(copy: &[(PathBuf, Vec<u8>)]) {
    // A node tells a copy by the times of its files, which Linux keeps to a few milliseconds.
    std::thread::sleep(Duration::from_millis(20));
    for (path, content) in copy {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(0o600);
        options.open(path).unwrap().write_all(content).unwrap();
    }
}

/// `mix-1-1` is merely down across an epoch's edge, and `mix-1-2` reboots too. The others use that
/// epoch's key, and are then rolled back.
#[test]
fn a_node_that_was_rolled_back_uses_no_key_twice_and_one_that_was_down_comes_straight_back() {
    let mut net =
        Net::init("--layers 1 --mixes-per-layer 5 --providers 1 --mean-delay 5ms --epoch 20s");
    net.edit("authority", "[parameters]", "[parameters]\nclock_skew = '1s' #");
    net.start_all_but(&[]);
    let epoch = net.next_epoch("authority") + 1;
    net.kill("mix-1-1");
    net.cut_power("mix-1-2");
    let before_the_epoch = copy(&net.path("mix-1-3"));
    // Without its stamp a key gives nothing away, just as on a disk that is rolled back.
    let key = net.path("mix-1-4").join(format!("state/keys/{epoch}.key"));
    let rolled_back = fs::read(&key).unwrap();

    net.until("mix-1-5", "the epoch", |s| s["epoch"] == epoch && s["serving"] == true);
    let in_the_epoch = copy(&net.path("mix-1-5"));
    net.see_loops_return("mix-1-4", 2);
    let restored = [
        ("mix-1-3", "its file was restored from a copy"),
        ("mix-1-4", "the authority saw it in use"),
        ("mix-1-5", ".filter was restored from a copy"),
    ];
    for (name, _) in restored {
        net.kill(name);
        let runtime_dir = net.path(name).join("run");
        fs::remove_dir_all(&runtime_dir).unwrap();
        files::private_dir(&runtime_dir).unwrap();
    }
    put_back(&before_the_epoch);
    files::create(&key, &rolled_back).unwrap();
    put_back(&in_the_epoch);

    net.names(&[Role::Mix]).iter().for_each(|name| net.start(name));
    for name in ["mix-1-1", "mix-1-2"] {
        let status = net.until(name, "its key", |s| {
            s["live_epochs"].as_array().unwrap().contains(&epoch.into())
        });
        assert!(!says(&status, "lost"));
        assert!(!net.log(name).iter().any(|line| line.contains("used already")));
    }
    for (name, cause) in restored {
        net.wait_for_log(name, cause);
    }
    for (name, _) in restored {
        assert_eq!(net.until(name, "its return", |s| s["serving"] == true)["epoch"], epoch + 1);
    }
}

#[test]
fn a_node_whose_files_were_only_touched_and_linked_carries_on_in_its_epoch() {
    let mut net = Net::init("--layers 1 --mixes-per-layer 1 --providers 1 --epoch 20s");
    net.start_all_but(&[]);
    let epoch = net.next_epoch("mix-1-1");
    for name in ["mix-1-1", "provider-1"] {
        net.kill(name);
        std::thread::sleep(Duration::from_millis(20));
        for (path, _) in copy(&net.path(name)) {
            fs::File::open(&path).unwrap().set_modified(UNIX_EPOCH).unwrap();
            fs::hard_link(&path, net.path(name).join("link")).unwrap();
            fs::remove_file(net.path(name).join("link")).unwrap();
        }
        net.start(name);
        assert_eq!(net.until(name, "its return", |s| s["serving"] == true)["epoch"], epoch);
    }
}
