//! Catching what the hosts log. Several networks may run at once, each on its own thread.

use std::cell::RefCell;

use log::{LevelFilter, Log, Metadata, Record};

thread_local! {
    static LINES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

struct Catcher;

impl Log for Catcher {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let line = format!("{} {}", record.level(), record.args());
        LINES.with_borrow_mut(|lines| lines.push(line));
    }

    fn flush(&self) {}
}

pub(crate) fn install() {
    if log::set_logger(&Catcher).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

/// What this thread has logged since the last call.
pub(crate) fn take() -> Vec<String> {
    LINES.take()
}
