//! The SVG charts of loopmix benchmarks and simulations, in one style.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

const PANEL: (u32, u32) = (480, 360);
const FONT: &str = "sans-serif";

/// From Okabe and Ito's palette, which stays distinct for colour-blind readers.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
];

const GREY: RGBColor = RGBColor(110, 110, 110);

/// One value, with the half-length of its error bar.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    /// Along the horizontal axis.
    pub x: f64,
    /// Along the vertical axis.
    pub y: f64,
    /// Zero draws no bar.
    pub error: f64,
}

/// One line of a panel.
#[derive(Clone, Debug)]
pub struct Series {
    /// Its name in the legend.
    pub name: String,
    /// Points that are not finite are left out.
    pub points: Vec<Point>,
    /// A model or an ideal is drawn dashed, without markers.
    pub is_model: bool,
}

/// One pair of axes.
#[derive(Clone, Debug, Default)]
pub struct Panel {
    /// Above it.
    pub title: String,
    /// Under the horizontal axis.
    pub x_label: String,
    /// Beside the vertical axis.
    pub y_label: String,
    /// Whether the horizontal axis is logarithmic.
    pub log_x: bool,
    /// Whether the vertical axis is logarithmic. If not, it includes zero.
    pub log_y: bool,
    /// Its lines.
    pub series: Vec<Series>,
}

impl Panel {
    /// Linear axes without lines.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            ..Self::default()
        }
    }
}

impl Series {
    /// Measured values without error bars.
    pub fn measured(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let points = points.into_iter().map(|(x, y)| Point { x, y, error: 0.0 }).collect();
        Self { name: name.into(), points, is_model: false }
    }

    /// What a model predicts.
    pub fn model(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { is_model: true, ..Self::measured(name, points) }
    }
}

/// Draws the panels side by side.
pub fn svg(panels: &[Panel]) -> Result<String> {
    let mut text = String::new();
    let count = panels.len().max(1);
    let page =
        SVGBackend::with_string(&mut text, (PANEL.0 * count as u32, PANEL.1)).into_drawing_area();
    page.fill(&WHITE)?;
    page.split_evenly((1, count))
        .iter()
        .zip(panels)
        .try_for_each(|(area, panel)| draw(area, panel))?;
    page.present()?;
    drop(page);
    Ok(text)
}

/// A logarithmic axis is drawn as a linear one of the logarithms, so that all charts have one type.
#[derive(Clone, Copy)]
struct Axis {
    log: bool,
}

impl Axis {
    fn place(self, value: f64) -> f64 {
        if self.log { value.log10() } else { value }
    }

    fn range(self, places: impl Iterator<Item = f64>, from_zero: bool) -> Range<f64> {
        let places =
            places.filter(|place| place.is_finite()).chain((from_zero && !self.log).then_some(0.0));
        let (low, high) = places
            .map(|p| (p, p))
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
            .unwrap_or((0.0, 1.0));
        let margin = if high > low { (high - low) * 0.05 } else { 0.5 };
        if low == 0.0 && from_zero && !self.log {
            0.0..high + 4.0 * margin
        } else {
            low - margin..high + margin * if from_zero { 4.0 } else { 1.0 }
        }
    }

    /// Whole decades, where the range has some, so that the labels are round.
    fn labels(self, range: &Range<f64>) -> usize {
        let decades = (range.end.floor() - range.start.ceil()) as usize + 1;
        if self.log && decades >= 2 { decades } else { 7 }
    }

    fn label(self, place: f64) -> String {
        let value = if self.log { 10f64.powf(place) } else { place };
        let value: f64 = format!("{value:.2e}").parse().unwrap_or(value);
        match value.abs() {
            1e6.. => format!("{}M", value / 1e6),
            1e4.. => format!("{}k", value / 1e3),
            ..1e-12 => "0".into(),
            _ => value.to_string(),
        }
    }
}

fn draw(area: &DrawingArea<SVGBackend, Shift>, panel: &Panel) -> Result<()> {
    let across = Axis { log: panel.log_x };
    let up = Axis { log: panel.log_y };
    let all = || panel.series.iter().flat_map(|series| &series.points);
    let x_range = across.range(all().map(|point| across.place(point.x)), false);
    let y_range =
        up.range(all().flat_map(|p| [p.y - p.error, p.y + p.error]).map(|y| up.place(y)), true);
    let mut chart = ChartBuilder::on(area)
        .caption(&panel.title, (FONT, 18))
        .margin(12)
        .x_label_area_size(44)
        .y_label_area_size(58)
        .build_cartesian_2d(x_range.clone(), y_range.clone())?;
    chart
        .configure_mesh()
        .x_desc(&panel.x_label)
        .y_desc(&panel.y_label)
        .x_labels(across.labels(&x_range))
        .y_labels(up.labels(&y_range))
        .x_label_formatter(&|&place| across.label(place))
        .y_label_formatter(&|&place| up.label(place))
        .label_style((FONT, 15))
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .draw()?;

    for (index, series) in panel.series.iter().enumerate() {
        let measured_before = panel.series[..index].iter().filter(|other| !other.is_model).count();
        let colour = if series.is_model { GREY } else { COLOURS[measured_before % COLOURS.len()] };
        let place = |point: &Point| (across.place(point.x), up.place(point.y));
        let shown =
            || series.points.iter().filter(|p| place(p).0.is_finite() && place(p).1.is_finite());
        let line = if series.is_model {
            chart.draw_series(DashedLineSeries::new(
                shown().map(place),
                6,
                5,
                colour.stroke_width(2),
            ))?
        } else {
            let end = |y| up.place(y).max(y_range.start);
            let bar = |p: &Point| {
                ErrorBar::new_vertical(
                    place(p).0,
                    end(p.y - p.error),
                    place(p).1,
                    end(p.y + p.error),
                    colour,
                    7,
                )
            };
            chart.draw_series(shown().filter(|point| point.error > 0.0).map(bar))?;
            chart.draw_series(
                LineSeries::new(shown().map(place), colour.filled().stroke_width(2)).point_size(3),
            )?
        };
        if panel.series[..index].iter().all(|other| other.name != series.name) {
            line.label(&series.name).legend(move |(x, y)| {
                PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2))
            });
        }
    }
    if panel.series.len() > 1 {
        // The legend goes to the upper corner that the first line leaves free.
        let heights = panel.series[0].points.iter().map(|point| point.y);
        let falls = heights.clone().next() > heights.clone().next_back();
        let corner =
            if falls { SeriesLabelPosition::UpperRight } else { SeriesLabelPosition::UpperLeft };
        let mut legend = chart.configure_series_labels();
        legend.position(corner).label_font((FONT, 15)).background_style(WHITE.mix(0.8)).draw()?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awkward_data_still_gives_a_labelled_picture() {
        let points = [(0.0, f64::NAN), (1.0, 0.0), (1.0, 25_000.0), (f64::INFINITY, -1.0)];
        for (log, count) in [(false, 0), (false, 4), (true, 2), (true, 4)] {
            let series =
                vec![Series::measured("a<b", points[..count].to_vec()), Series::model("ideal", [])];
            let picture = svg(&[Panel {
                title: "Speed".into(),
                log_x: log,
                log_y: log,
                series,
                ..Panel::default()
            }])
            .unwrap();
            assert!(
                picture.contains("Speed") && picture.contains("a&lt;b") && !picture.contains("NaN")
            );
        }
    }
}
