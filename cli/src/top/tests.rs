//! The screen, for nodes that are made up.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use loopmix_node::{NodeLoss, Status, WorkerStatus};
use ratatui::Terminal;
use ratatui::backend::TestBackend;

use super::history::History;
use super::{units, view};

const SECOND: Duration = Duration::from_secs(1);

/// A large mix after `seconds`. Its last worker is the busiest, and its last neighbour a suspect.
fn status(seconds: u64) -> Status {
    let mut status = Status::default();
    status.serving = true;
    status.role = "mix".into();
    status.uptime_seconds = seconds;
    status.received = seconds * 1_250_000;
    status.next_epoch_seconds = 754;
    status.held = 1000;
    status.pool_capacity = 4000;
    status.filter.tags = 63_000_000;
    status.filter.capacity = 126_000_000;
    status.recent_lateness_us.count = 1;
    status.recent_lateness_us.p99 = 1400;
    status.dropped.extend((0..20).map(|n| (format!("earlier_{n}"), 1 << 40)));
    status.dropped.insert("receive_ring_full".into(), 7 * seconds);
    for number in 0..64 {
        let mut worker = WorkerStatus::default();
        let mut node = NodeLoss::default();
        worker.received = seconds * 300 * number;
        worker.load = 1.0;
        worker.capacity_used = number as f64 / 100.0;
        node.name = format!("mix-{number}");
        node.loops = 100;
        node.suspect = number == 63;
        status.workers.push(worker);
        status.loops.nodes.push(node);
    }
    status
}

fn screen(history: &History, now: Instant, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| view::draw(frame, history, now)).unwrap();
    let cells = terminal.backend().buffer().content.chunks(width.max(1).into());
    let lines = cells.map(|line| String::from_iter(line.iter().map(|cell| cell.symbol())));
    Vec::from_iter(Vec::from_iter(lines).join(" ").split_whitespace()).join(" ")
}

#[test]
fn the_worst_of_a_large_node_fits_80_by_24_and_no_size_panics() {
    let mut history = History::new(SECOND);
    let start = Instant::now();
    history.record(start, Ok(status(10)));
    history.record(start + 2 * SECOND, Ok(status(12)));
    let shown = screen(&history, start + 2 * SECOND, 80, 24);
    for part in [
        "next in 12m 34s",
        "1.25M/s in",
        "25% 1000 of 4000",
        "50% 63.0M of 126M",
        "p99 1.4 ms",
        "63 - 18900 0 0 100% [|||||||||||||| ] 63%",
        "receive_ring_full 7 84",
        "mix-63 0 SUSPECT",
        "more",
    ] {
        assert!(shown.contains(part), "{part:?} is not in {shown}");
    }
    for (width, height) in [(0, 0), (1, 1), (80, 2), (3, 24), (20, 10), (300, 100)] {
        screen(&history, start, width, height);
    }
}

#[test]
fn a_node_that_is_not_serving_shows_why_first_and_no_figures_for_its_loops() {
    let mut waiting = Status::default();
    waiting.problem =
        Some(format!("this node is not admitted\u{202e}; {}", "and so on, ".repeat(40)));
    waiting.alarms = vec!["not_serving".into()];
    waiting.loops.returning = 1.0;
    let mut history = History::new(SECOND);
    let now = Instant::now();
    history.record(now, Ok(waiting));
    let shown = screen(&history, now, 80, 24);
    assert!(shown.contains(r"up 0s this node is not admitted\u202e"), "{shown}");
    assert!(shown.contains("loops none are being sent"), "{shown}");
}

#[test]
fn no_rate_spans_a_restart_and_no_stale_figure_is_shown() {
    let mut history = History::new(SECOND);
    let start = Instant::now();
    let mut rate_after = |seconds, answer| {
        history.record(start + seconds * SECOND, answer);
        history.rate(|status| Some(status.received))
    };
    assert_eq!(rate_after(0, Ok(status(5))), None);
    assert_eq!(rate_after(1, Ok(status(6))), Some(1.25e6));
    assert_eq!(rate_after(20, Ok(status(7))), None);
    assert_eq!(rate_after(21, Err(anyhow!("gone"))), None);
    assert_eq!(rate_after(22, Ok(status(9))), None);
    assert!(screen(&history, start + 23 * SECOND, 80, 24).contains("serving"));
    assert!(screen(&history, start + 26 * SECOND, 80, 24).starts_with("Waiting for the node"));
}

#[test]
fn a_count_has_at_most_five_characters() {
    let counts = [0.0, 99_999.0, 99_999.9, 999_600.0, 9_996_000.0, 123e9].map(units::count);
    assert_eq!(counts, ["0", "99999", "100k", "1.00M", "10.0M", "123G"]);
}
