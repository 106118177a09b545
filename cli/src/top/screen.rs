//! The event loop of `loopmix top`: polls a node, reads the keyboard, and redraws the screen.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use loopmix_base::threads::spawn;
use loopmix_node::Status;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};

use super::history::History;
use super::view;

/// How soon a signal, or a node that has stopped answering, is noticed.
const TICK: Duration = Duration::from_millis(200);

enum Input {
    Answer(Instant, Result<Box<Status>>),
    Terminal(Event),
    Hangup,
}

/// Shows the status from `ask` every `interval`, until the user quits or `interrupted` returns
/// true. It restores the terminal even after an error.
pub(crate) fn run(
    interval: Duration,
    ask: impl Fn() -> Result<Status> + Send + 'static,
    interrupted: impl FnMut() -> bool,
) -> Result<()> {
    // The node and the keyboard can both block, so each has a thread, which ends with the process.
    let (sender, inputs) = mpsc::channel();
    let answers = sender.clone();
    spawn("asking", move || {
        while let answer = ask().map(Box::new)
            && answers.send(Input::Answer(Instant::now(), answer)).is_ok()
        {
            std::thread::sleep(interval);
        }
    })?;

    let shown = ratatui::try_init().context("cannot take over the terminal").and_then(|terminal| {
        spawn("keyboard", move || listen(&sender))?;
        show(terminal, &inputs, History::new(interval), interrupted)
    });
    let restored = ratatui::try_restore();
    shown.and(restored.context("cannot restore the terminal; run `reset`"))
}

fn listen(sender: &Sender<Input>) {
    while event::read().is_ok_and(|event| sender.send(Input::Terminal(event)).is_ok()) {}
    let _ = sender.send(Input::Hangup);
}

fn show(
    mut terminal: DefaultTerminal,
    inputs: &Receiver<Input>,
    mut history: History,
    mut interrupted: impl FnMut() -> bool,
) -> Result<()> {
    while !interrupted() {
        terminal.draw(|frame| view::draw(frame, &history, Instant::now()))?;
        match inputs.recv_timeout(TICK) {
            Ok(Input::Answer(time, answer)) => history.record(time, answer.map(|status| *status)),
            Ok(Input::Terminal(Event::Key(key))) if means_quit(key) => break,
            Ok(Input::Hangup) => break,
            Ok(Input::Terminal(_)) | Err(_) => {}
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
