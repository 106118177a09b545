//! Lays out the screen, and draws its heading, problems and summary lines.

use std::time::Instant;

use loopmix_node::Status;
use loopmix_protocol::printable;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length, Max};
use ratatui::layout::Layout;
use ratatui::style::Stylize;
use ratatui::text::{Line, Span, Text};
use ratatui::widgets::{Paragraph, Wrap};

use super::history::History;
use super::tables;
use super::units::{bar, count, micros, rate, seconds};

const GAUGE: usize = 20;

pub(super) fn draw(frame: &mut Frame, history: &History, now: Instant) {
    let [screen, footer] = Layout::vertical([Fill(1), Length(1)]).areas(frame.area());
    frame.render_widget("q quits".dim(), footer);
    let status = match history.status(now) {
        Ok(status) => status,
        Err(reason) => {
            let text =
                Text::from(vec!["Waiting for the node".yellow().bold().into(), reason.into()]);
            frame.render_widget(Paragraph::new(text).wrap(Wrap::default()), screen);
            return;
        }
    };

    let problem_line = problem_line(status);
    let summary = summary(history, status);
    let problem_height =
        problem_line.width().div_ceil(usize::from(screen.width.max(1)) * 9 / 10 + 1);
    let [title, notice, figures, rest] = Layout::vertical([
        Length(1),
        Length(problem_height.clamp(1, 3) as u16),
        Length(summary.len() as u16 + 1),
        Fill(1),
    ])
    .areas(screen);
    frame.render_widget(heading(status), title);
    frame.render_widget(Paragraph::new(problem_line).wrap(Wrap::default()), notice);
    frame.render_widget(Text::from(summary), figures);

    let worker_lines = (status.workers.len() as u16).saturating_add(2).min(rest.height / 2 + 1);
    let [workers, below] = Layout::vertical([Max(worker_lines), Fill(1)]).areas(rest);
    let [drops, loops] = Layout::horizontal([Fill(1), Fill(1)]).spacing(3).areas(below);
    let [workers, _] = Layout::vertical([Fill(1), Length(1)]).areas(workers);
    tables::workers(history, status).draw(frame, workers);
    tables::drops(history, status).draw(frame, drops);
    tables::loops(status).draw(frame, loops);
}

fn heading(status: &Status) -> Line<'_> {
    let Status { role, backend, kernel, .. } = status;
    let state = match (status.serving, status.alarms.is_empty()) {
        (true, true) => "serving".green(),
        (true, false) => "ALARM".red(),
        (false, _) => "NOT SERVING".red(),
    };
    let layer = status.layer.filter(|&layer| layer > 0).map(|layer| format!(" in layer {layer}"));
    let mode = status.xdp_mode.as_ref().map(|mode| format!(" {mode}"));
    let details = format!(
        "  {role}{}, {backend}{}, {kernel} crypto, up {}",
        layer.unwrap_or_default(),
        mode.unwrap_or_default(),
        seconds(status.uptime_seconds)
    );
    let name = status.name.as_deref().unwrap_or("unlisted");
    Line::from(vec![state.bold(), "  ".into(), name.bold(), details.into()])
}

fn problem_line(status: &Status) -> Line<'_> {
    let store = status.mail.as_ref().and_then(|mail| mail.problem.as_ref());
    let alarms =
        (!status.alarms.is_empty()).then(|| format!("alarms: {}", status.alarms.join(", ")));
    let problems = status.problem.iter().chain(store).chain(&alarms).cloned();
    match Vec::from_iter(problems).join("; ") {
        none if none.is_empty() => printable(&status.warnings.join("; ")).yellow().into(),
        problems => printable(&problems).red().into(),
    }
}

fn summary<'a>(history: &History, status: &Status) -> Vec<Line<'a>> {
    let line =
        |label: &str, text: String| Line::from(vec![format!("{label:15}").bold(), Span::raw(text)]);
    let per_second =
        |counter: fn(&Status) -> u64| rate(history.rate(|status| Some(counter(status))));
    let fill = |used: u64, capacity: u64, unit: &str| {
        let gauge = bar(used as f64 / capacity as f64, GAUGE);
        format!("{gauge}  {} of {} {unit}", count(used as f64), count(capacity as f64))
    };
    let late = &status.recent_lateness_us;
    let loops = &status.loops;
    let packets = format!(
        "{}/s in, {}/s out, {}/s delivered, {}/s dropped",
        per_second(|status| status.received),
        per_second(|status| status.forwarded),
        per_second(|status| status.delivered),
        per_second(|status| status.dropped.values().sum()),
    );
    let lateness = match [late.p50, late.p99, late.p999].map(micros) {
        _ if late.count == 0 => "nothing was sent in the last second".into(),
        [p50, p99, p999] => format!("median {p50}, p99 {p99}, p99.9 {p999} in the last second"),
    };
    let returning = match (loops.summary.returned, loops.summary.lost) {
        _ if loops.rate == 0.0 => "none are being sent".into(),
        (0, 0) => format!("none is due back yet, sending {:.0}/s", loops.rate),
        (0, _) => format!("none has returned, sending {:.0}/s", loops.rate),
        _ => format!(
            "{:.0}% are returning, median time {}, sending {:.0}/s",
            100.0 * loops.returning,
            micros(loops.summary.latency_us.p50),
            loops.rate
        ),
    };
    let pooled = status.held.saturating_sub(status.waiting);
    let mut lines = vec![
        line("epoch", format!("{}, next in {}", status.epoch, seconds(status.next_epoch_seconds))),
        line("packets", packets),
        line("pool", fill(pooled, status.pool_capacity, "packets held")),
        line("replay filter", fill(status.filter.tags, status.filter.capacity, "packets recorded")),
        line("sent late by", lateness),
        line("loops", returning),
    ];
    lines.extend(status.mail.as_ref().map(|mail| {
        let pulls = rate(history.rate(|status| Some(status.mail.as_ref()?.pulls)));
        let [accounts, stored] = [mail.accounts, mail.stored].map(|n| count(n as f64));
        line("mailboxes", format!("{accounts} accounts, {stored} packets stored, {pulls} pulls/s"))
    }));
    lines
}
