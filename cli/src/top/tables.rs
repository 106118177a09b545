//! Draws the tables of workers, drops and loop loss, cut down to the rows that matter most.

use loopmix_node::{NodeLoss, Status, WorkerStatus};
use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::Rect;
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Row, Table};

use super::history::History;
use super::units::{bar, count, rate};

/// A worker this busy is about to drop packets.
const HIGH_LOAD: f64 = 0.9;

struct Entry {
    cells: Vec<String>,
    /// If not all rows fit, those with the highest priority are shown.
    priority: f64,
    is_alarming: bool,
}

pub(super) struct List {
    /// Each column's title and width. The first column holds names, and the others figures.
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
            format!("{:.0}%", 100.0 * worker.load),
            bar(worker.capacity_used, 22),
        ];
        Entry {
            cells,
            priority: worker.capacity_used,
            is_alarming: worker.capacity_used > HIGH_LOAD,
        }
    };
    let columns = &[
        ("worker", Fill(1)),
        ("core", Length(5)),
        ("in/s", Length(7)),
        ("out/s", Length(7)),
        ("held", Length(7)),
        ("busy", Length(5)),
        ("share of capacity in use", Length(31)),
    ];
    List { columns, entries: status.workers.iter().enumerate().map(entry).collect() }
}

pub(super) fn drops(history: &History, status: &Status) -> List {
    let entry = |(reason, &total): (&String, &u64)| {
        let now = history.rate(|status| status.dropped.get(reason).copied());
        // Reasons that are occurring now rank first, by rate. The rest follow, by total.
        let priority = now.filter(|&now| now > 0.0).unwrap_or(-1.0 / total as f64);
        let cells = vec![reason.clone(), rate(now), count(total as f64)];
        Entry { cells, priority, is_alarming: priority > 0.0 }
    };
    let entries = status.dropped.iter().filter(|(_, total)| **total > 0).map(entry).collect();
    let columns = &[("drop reason", Fill(1)), ("drops/s", Length(7)), ("total", Length(6))];
    List { columns, entries }
}

pub(super) fn loops(status: &Status) -> List {
    let entry = |node: &NodeLoss| {
        let loss =
            format!("{}{:.0}%", if node.suspect { "SUSPECT " } else { "" }, 100.0 * node.loss());
        let cells = vec![node.name.clone(), node.layer.to_string(), loss];
        Entry { cells, priority: node.loss() + f64::from(node.suspect), is_alarming: node.suspect }
    };
    let columns = &[("loops through", Fill(1)), ("layer", Length(5)), ("lost", Length(12))];
    List { columns, entries: status.loops.nodes.iter().map(entry).collect() }
}

impl List {
    pub(super) fn draw(mut self, frame: &mut Frame, area: Rect) {
        let room = usize::from(area.height.saturating_sub(1));
        let mut note = None;
        if self.entries.len() > room {
            self.entries.sort_by(|a, b| b.priority.total_cmp(&a.priority));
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
