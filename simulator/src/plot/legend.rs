//! A panel's legend. It has an area of its own under the axes, so it never covers data.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::plot::{
    Area, DASH, FONT, GREY, MARKER_RADIUS, PANEL_WIDTH, Panel, colour_of, text_width,
};

const ROW_HEIGHT: i32 = 20;
const MARGIN: i32 = 24;
const SYMBOL_WIDTH: i32 = 28;
const SYMBOL_GAP: i32 = 6;
const ENTRY_GAP: i32 = 18;

enum Symbol {
    Marker,
    MarkerOnLine,
    DashedLine,
}

struct Entry<'a> {
    name: &'a str,
    symbol: Symbol,
    colour: RGBColor,
}

impl Entry<'_> {
    fn width(&self) -> i32 {
        SYMBOL_WIDTH + SYMBOL_GAP + text_width(self.name) + ENTRY_GAP
    }

    fn draw(&self, area: &Area, left: i32, y: i32) -> Result<()> {
        let line = [(left, y), (left + SYMBOL_WIDTH, y)];
        let stroke = self.colour.stroke_width(2);
        let marker = Circle::new((left + SYMBOL_WIDTH / 2, y), MARKER_RADIUS, self.colour.filled());
        match self.symbol {
            Symbol::Marker => area.draw(&marker)?,
            Symbol::MarkerOnLine => {
                area.draw(&PathElement::new(line, stroke))?;
                area.draw(&marker)?;
            }
            Symbol::DashedLine => {
                area.draw(&plotters::element::DashedPathElement::new(line, DASH, DASH, stroke))?;
            }
        }
        let style = TextStyle::from(FONT).pos(Pos::new(HPos::Left, VPos::Center));
        Ok(area.draw_text(self.name, &style, (left + SYMBOL_WIDTH + SYMBOL_GAP, y))?)
    }
}

pub(crate) struct Legend<'a> {
    rows: Vec<Vec<Entry<'a>>>,
}

impl<'a> Legend<'a> {
    /// Wraps the entries into as many rows as they need.
    pub(crate) fn new(panel: &'a Panel) -> Self {
        let mut rows: Vec<Vec<Entry>> = Vec::new();
        for entry in entries(panel) {
            match rows.last_mut() {
                Some(row) if row_width(row) + entry.width() <= PANEL_WIDTH - MARGIN => {
                    row.push(entry);
                }
                _ => rows.push(vec![entry]),
            }
        }
        Self { rows }
    }

    /// In pixels.
    pub(crate) fn height(&self) -> i32 {
        self.rows.len() as i32 * ROW_HEIGHT
    }

    pub(crate) fn draw(&self, area: &Area) -> Result<()> {
        let width = self.rows.iter().map(|row| row_width(row)).max().unwrap_or(0);
        for (index, row) in (0..).zip(&self.rows) {
            let mut left = ((PANEL_WIDTH + MARGIN - width) / 2).max(0);
            for entry in row {
                entry.draw(area, left, index * ROW_HEIGHT + ROW_HEIGHT / 2)?;
                left += entry.width();
            }
        }
        Ok(())
    }
}

fn row_width(row: &[Entry]) -> i32 {
    row.iter().map(Entry::width).sum()
}

/// The series, and then their models. Models of the same name share one grey entry.
fn entries(panel: &Panel) -> Vec<Entry<'_>> {
    let mut measured = Vec::new();
    let mut models: Vec<Entry> = Vec::new();
    for (index, series) in panel.series.iter().enumerate() {
        let colour = colour_of(index);
        let symbol = if series.model.is_some() { Symbol::Marker } else { Symbol::MarkerOnLine };
        measured.push(Entry { name: &series.name, symbol, colour });
        let Some(model) = &series.model else { continue };
        match models.iter_mut().find(|entry| entry.name == model.name) {
            Some(shared) => shared.colour = GREY,
            None => models.push(Entry { name: &model.name, symbol: Symbol::DashedLine, colour }),
        }
    }
    measured.into_iter().chain(models).collect()
}
