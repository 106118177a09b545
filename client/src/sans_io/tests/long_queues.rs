//! What each operation costs with 900 of everything, and with 9,000, which is nearly a full inbox.
//!
//! The cost is counted in steps of SQLite's virtual machine, and in looks at outgoing messages.

use std::sync::atomic::{AtomicU64, Ordering};

use super::*;

/// As seconds, they take in one expiry.
const ROUNDS: usize = 61;

/// Steps and looks in all rounds.
type Cost = [u64; 2];

struct Meter {
    host: Host,
    steps: Arc<AtomicU64>,
    costs: Vec<(&'static str, Cost)>,
}

impl Meter {
    fn new(size: u32) -> Self {
        let mut host = Host::new();
        let path = host.dir.path().join("config.toml");
        let config = std::fs::read_to_string(&path).unwrap();
        std::fs::write(path, format!("incomplete_after = \"1h\"\n{config}")).unwrap();
        host.core = open(&host.dir, host.now);
        host.execute("PRAGMA synchronous = OFF");
        let time = start().wall.duration_since(UNIX_EPOCH).unwrap().as_secs();
        let name = "CAST(printf('%016d', n) AS BLOB)";
        let long_name = "CAST(printf('%032d', n) AS BLOB)";
        host.fill_inbox(size);
        // Half of them are overdue.
        let partial = format!("{name}, 9, 1, {time} - n % 2 * 86400");
        host.fill("partials (name, count, have, updated)", &partial, size);
        host.fill("fragments", &format!("{name}, 0, x'00'"), size);
        host.fill("finished", &format!("{long_name}, {time}"), size);
        host.fill("slots", &format!("{name}, {}, x'00'", EPOCH.0 + 2), size);
        host.fill("stubs", &format!("{name}, {name}, x'', x'', x'', {time}, {}", EPOCH.0), size);
        host.fill("outgoing (purpose, state, time)", &format!("3, 1, {time}"), size);
        (0..size).for_each(|_| _ = write(&host));
        host.run(5);
        assert_eq!(host.core.status(host.now).incomplete, u64::from(size / 2));

        let steps = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&steps);
        let count = move || counter.fetch_add(1, Ordering::Relaxed) == u64::MAX;
        lock(&host.core.mail)
            .store()
            .database
            .with(|db| db.progress_handler(1, Some(count)))
            .unwrap();
        Self { host, steps, costs: Vec::new() }
    }

    fn counts(&self) -> Cost {
        let looks = lock(&self.host.core.mail).store().transfers.visits.get();
        [self.steps.load(Ordering::Relaxed), looks]
    }

    fn measure(&mut self, name: &'static str, mut operation: impl FnMut(&mut Host)) {
        let before = self.counts();
        (0..ROUNDS).for_each(|_| operation(&mut self.host));
        let after = self.counts();
        self.costs.push((name, [after[0] - before[0], after[1] - before[1]]));
    }
}

fn write(host: &Host) -> OutboxId {
    let options = SendOptions::default().anonymous(0).time_limit(86_400 * SECOND);
    host.core.send(&host.core.address(), &[1; 100], options, host.now).unwrap()
}

fn receive(host: &Host) -> MessageId {
    host.core.receive(|| host.now).unwrap().unwrap().id
}

fn costs(size: u32) -> Vec<(&'static str, Cost)> {
    let mut meter = Meter::new(size);
    // It sends, receives, saves its progress and looks for what has expired.
    meter.measure("a second's work", |host| host.run(1));
    meter.measure("send", |host| _ = write(host));
    meter.measure("recv", |host| host.core.confirm(receive(host)).unwrap());
    meter.measure("status", |host| _ = host.core.status(host.now));
    let id = write(&meter.host);
    meter.measure("outcome", |host| _ = host.core.outbox(Some(id), host.now).unwrap());
    (0..size / 2).for_each(|_| _ = receive(&meter.host));
    meter.measure("recv behind leases", |host| host.core.release(receive(host)));
    meter.costs
}

#[test]
fn ten_times_the_queue_costs_no_operation_half_as_much_again() {
    for ((name, short), (_, long)) in costs(900).into_iter().zip(costs(9000)) {
        let is_flat = (0..2).all(|count| 2 * long[count] <= 3 * short[count]);
        assert!(is_flat, "{name}: {short:?} and {long:?}");
    }
}
