//! A live view of one node in a terminal.

mod history;
mod tables;
#[cfg(test)]
mod tests;
mod units;
mod view;

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use loopmix_router::Status;
use loopmix_threads::spawn;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};

use self::history::History;

/// How soon a signal, or a node that has stopped answering, is noticed.
const TICK: Duration = Duration::from_millis(200);

enum News {
    Answer(Instant, Result<Box<Status>>),
    Terminal(Event),
    Hangup,
}

/// Shows what `ask` says every `interval`, until the user quits or `interrupted` says so. However
/// it ends, the terminal is left as it was found.
pub fn run(
    interval: Duration,
    ask: impl Fn() -> Result<Status> + Send + 'static,
    interrupted: impl FnMut() -> bool,
) -> Result<()> {
    // Both sources can block for long, and neither may hold up the other. They end with the process.
    let (sender, news) = mpsc::channel();
    let answers = sender.clone();
    spawn("asking", move || {
        while let answer = ask().map(Box::new)
            && answers.send(News::Answer(Instant::now(), answer)).is_ok()
        {
            std::thread::sleep(interval);
        }
    })?;

    let shown = ratatui::try_init().context("cannot take over the terminal").and_then(|terminal| {
        spawn("keyboard", move || listen(&sender))?;
        show(terminal, &news, History::new(interval), interrupted)
    });
    let restored = ratatui::try_restore();
    shown.and(restored.context("cannot restore the terminal; run `reset`"))
}

fn listen(sender: &Sender<News>) {
    while event::read().is_ok_and(|event| sender.send(News::Terminal(event)).is_ok()) {}
    let _ = sender.send(News::Hangup);
}

fn show(
    mut terminal: DefaultTerminal,
    news: &Receiver<News>,
    mut history: History,
    mut interrupted: impl FnMut() -> bool,
) -> Result<()> {
    while !interrupted() {
        terminal.draw(|frame| view::draw(frame, &history, Instant::now()))?;
        match news.recv_timeout(TICK) {
            Ok(News::Answer(time, answer)) => history.record(time, answer.map(|status| *status)),
            Ok(News::Terminal(Event::Key(key))) if means_quit(key) => break,
            Ok(News::Hangup) => break,
            Ok(News::Terminal(_)) | Err(_) => {}
        }
    }
    Ok(())
}

/// The terminal is raw, so Ctrl-C comes as a key.
fn means_quit(key: KeyEvent) -> bool {
    match key.code {
        KeyCode::Char('c' | 'd') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q' | 'Q') | KeyCode::Esc),
    }
}
