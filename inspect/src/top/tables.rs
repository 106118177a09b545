//! The lists of workers, drops and neighbours, which may be longer than the screen.

use loopmix_router::{NodeLoss, Status, WorkerStatus};
use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::Rect;
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Row, Table};

use super::history::History;
use super::units::{bar, count, rate};

/// A worker this busy is about to shed packets.
const OVERWORKED: f64 = 0.9;

struct Entry {
    cells: Vec<String>,
    /// Where there is no room for all, the greatest are shown.
    concern: f64,
    is_alarming: bool,
}

pub(super) struct List {
    /// The first is a name, and the others are figures.
    columns: &'static [(&'static str, Constraint)],
    entries: Vec<Entry>,
}

pub(super) fn workers(history: &History, status: &Status) -> List {
    let entry = |(number, worker): (usize, &WorkerStatus)| {
        let per_second = |counter: fn(&WorkerStatus) -> u64| {
            rate(history.rate(|status| status.workers.get(number).map(counter)))
        };
        let cells = vec![
            number.to_string(),
            worker.core.map_or("-".into(), |core| core.to_string()),
            per_second(|worker| worker.received),
            per_second(|worker| worker.forwarded),
            count(worker.held as f64),
            bar(worker.load, 28),
        ];
        Entry { cells, concern: worker.load, is_alarming: worker.load > OVERWORKED }
    };
    let columns = &[
        ("worker", Fill(1)),
        ("core", Length(5)),
        ("in/s", Length(7)),
        ("out/s", Length(7)),
        ("held", Length(7)),
        ("load", Length(37)),
    ];
    List { columns, entries: status.workers.iter().enumerate().map(entry).collect() }
}

pub(super) fn drops(history: &History, status: &Status) -> List {
    let entry = |(reason, &total): (&String, &u64)| {
        let now = history.rate(|status| status.dropped.get(reason).copied());
        // What is happening now comes before any total.
        let concern = now.filter(|&now| now > 0.0).unwrap_or(-1.0 / total as f64);
        let cells = vec![reason.clone(), rate(now), count(total as f64)];
        Entry { cells, concern, is_alarming: concern > 0.0 }
    };
    let entries = status.dropped.iter().filter(|(_, total)| **total > 0).map(entry).collect();
    List { columns: &[("dropped", Fill(1)), ("/s", Length(6)), ("total", Length(6))], entries }
}

pub(super) fn loops(status: &Status) -> List {
    let entry = |node: &NodeLoss| {
        let loss =
            format!("{}{:.0}%", if node.suspect { "SUSPECT " } else { "" }, 100.0 * node.loss());
        let cells = vec![node.name.clone(), node.layer.to_string(), loss];
        Entry { cells, concern: node.loss() + f64::from(node.suspect), is_alarming: node.suspect }
    };
    let columns = &[("loops through", Fill(1)), ("layer", Length(5)), ("lost", Length(12))];
    List { columns, entries: status.loops.nodes.iter().map(entry).collect() }
}

impl List {
    pub(super) fn draw(mut self, frame: &mut Frame, area: Rect) {
        let room = usize::from(area.height.saturating_sub(1));
        let mut note = None;
        if self.entries.len() > room {
            self.entries.sort_by(|a, b| b.concern.total_cmp(&a.concern));
            let hidden = self.entries.split_off(room.saturating_sub(1));
            note = Some(format!("+{} more", hidden.len()));
        } else if self.entries.is_empty() {
            note = Some("none".into());
        }
        let rows = self.entries.into_iter().map(|Entry { cells, is_alarming, .. }| {
            row(cells).style(if is_alarming { Style::new().red() } else { Style::new() })
        });
        let rows = rows.chain(note.map(|note| row([note]).dim()));
        let table = Table::new(rows, self.columns.iter().map(|(_, width)| *width));
        let header = row(self.columns.iter().map(|(title, _)| title.to_string()));
        frame.render_widget(table.header(header.reversed()), area);
    }
}

fn row<'a>(cells: impl IntoIterator<Item = String>) -> Row<'a> {
    let align = |(column, cell)| {
        if column == 0 { Line::from(cell) } else { Line::from(cell).right_aligned() }
    };
    Row::new(cells.into_iter().enumerate().map(align))
}
