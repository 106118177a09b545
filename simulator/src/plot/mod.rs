//! SVG line charts for loopmix's benchmarks and simulations.
//!
//! A [`Panel`] is one pair of axes. It holds [`Series`] of measured [`Point`]s, each of which may
//! have a [`Model`] to compare it with. [`svg`] draws panels side by side.

mod axis;
mod legend;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::plot::axis::{Axis, tick_label};
use crate::plot::legend::Legend;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

// Sizes are in pixels.
const PANEL_WIDTH: i32 = 500;
/// The height of a panel without its legend.
const CHART_HEIGHT: i32 = 360;
const MARGIN: i32 = 12;
/// The room for an axis's title and tick marks.
const AXIS_TITLE_SIZE: i32 = 32;
const MARKER_RADIUS: i32 = 4;
const ERROR_BAR_WIDTH: u32 = 8;
const DASH: i32 = 5;

const FONT: (&str, i32) = ("sans-serif", 16);
const TITLE_FONT: (&str, i32) = ("sans-serif", 19);

/// From Okabe and Ito's palette, which stays distinct for colour-blind readers.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

const GREY: RGBColor = RGBColor(110, 110, 110);

/// One measured value.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    /// Its position on the horizontal axis.
    pub x: f64,
    /// Its position on the vertical axis.
    pub y: f64,
    /// How far its error bar reaches above and below it. Zero draws no bar.
    pub error: f64,
}

/// Measured values, drawn as markers.
#[derive(Clone, Debug)]
pub struct Series {
    /// Its name in the legend.
    pub name: String,
    /// Points that the axes cannot show, such as infinite ones, are left out.
    pub points: Vec<Point>,
    /// With a model, no line joins the markers, since it would hide a model that fits.
    pub model: Option<Model>,
}

/// The values that theory predicts for a series, drawn as a dashed line in the series's colour.
#[derive(Clone, Debug)]
pub struct Model {
    name: String,
    points: Vec<(f64, f64)>,
}

/// One pair of axes.
#[derive(Clone, Debug, Default)]
pub struct Panel {
    /// The heading above the axes.
    pub title: String,
    /// The quantity on the horizontal axis, with its unit.
    pub x_label: String,
    /// The quantity on the vertical axis, with its unit.
    pub y_label: String,
    /// Whether the horizontal axis is logarithmic.
    pub log_x: bool,
    /// Whether the vertical axis is logarithmic. If not, it includes zero.
    pub log_y: bool,
    /// The data.
    pub series: Vec<Series>,
}

impl Series {
    /// A series without error bars.
    pub fn measured(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let points = points.into_iter().map(|(x, y)| Point { x, y, error: 0.0 }).collect();
        Self { name: name.into(), points, model: None }
    }

    /// Adds the values that a model predicts.
    pub fn with_model(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let model = Model { name: name.into(), points: points.into_iter().collect() };
        Self { model: Some(model), ..self }
    }
}

impl Panel {
    /// A panel with linear axes and no data.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            ..Self::default()
        }
    }

    fn can_show(&self, x: f64, y: f64) -> bool {
        let fits = |value: f64, is_log: bool| value.is_finite() && (value > 0.0 || !is_log);
        fits(x, self.log_x) && fits(y, self.log_y)
    }

    fn measured_points(&self, series: &Series) -> Vec<Point> {
        series.points.iter().copied().filter(|point| self.can_show(point.x, point.y)).collect()
    }

    fn model_points(&self, series: &Series) -> Vec<(f64, f64)> {
        let points = series.model.iter().flat_map(|model| &model.points);
        points.copied().filter(|&(x, y)| self.can_show(x, y)).collect()
    }

    /// The horizontal and the vertical axis.
    fn axes(&self) -> (Axis, Axis) {
        let mut points = Vec::new();
        for series in &self.series {
            points.extend(self.model_points(series));
            for Point { x, y, error } in self.measured_points(series) {
                // The error bar of a value that is not negative stops at zero.
                let bottom = if y >= 0.0 { (y - error).max(0.0) } else { y - error };
                points.extend([(x, bottom), (x, y), (x, y + error)]);
            }
        }
        points.retain(|&(x, y)| self.can_show(x, y));
        let (xs, mut ys): (Vec<_>, Vec<_>) = points.into_iter().unzip();
        if !self.log_y {
            ys.push(0.0);
        }
        (Axis::covering(&xs, self.log_x), Axis::covering(&ys, self.log_y))
    }

    fn draw(&self, area: &Area) -> Result<()> {
        let (mut x_axis, y_axis) = self.axes();
        let left_size = AXIS_TITLE_SIZE + y_axis.label_width();
        // The last tick's label may reach beyond the end of the axis.
        let right_margin = MARGIN.max(x_axis.label_width() / 2);
        x_axis.thin_ticks(PANEL_WIDTH - MARGIN - left_size - right_margin);
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, TITLE_FONT)
            .margin(MARGIN)
            .margin_right(right_margin)
            .x_label_area_size(AXIS_TITLE_SIZE + MARGIN)
            .y_label_area_size(left_size)
            .build_cartesian_2d(x_axis, y_axis)?;
        let axis_title = |label: &str, is_log| {
            if is_log { format!("{label}, log scale") } else { label.to_owned() }
        };
        chart
            .configure_mesh()
            .x_desc(axis_title(&self.x_label, self.log_x))
            .y_desc(axis_title(&self.y_label, self.log_y))
            .x_label_formatter(&|&tick| tick_label(tick))
            .y_label_formatter(&|&tick| tick_label(tick))
            .label_style(FONT)
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;

        for (index, series) in self.series.iter().enumerate() {
            let colour = colour_of(index);
            let stroke = colour.stroke_width(2);
            let points = self.measured_points(series);
            let positions = points.iter().map(|point| (point.x, point.y));
            if series.model.is_some() {
                let model = self.model_points(series);
                chart.draw_series(DashedLineSeries::new(model, DASH, DASH, stroke))?;
            } else {
                chart.draw_series(LineSeries::new(positions.clone(), stroke))?;
            }
            let error_bar = |&Point { x, y, error }: &Point| {
                ErrorBar::new_vertical(x, y - error, y, y + error, colour, ERROR_BAR_WIDTH)
            };
            chart.draw_series(points.iter().filter(|point| point.error > 0.0).map(error_bar))?;
            let marker = |position| Circle::new(position, MARKER_RADIUS, colour.filled());
            chart.draw_series(positions.map(marker))?;
        }
        Ok(())
    }
}

/// Draws the panels side by side, each with its legend under it.
pub fn svg(panels: &[Panel]) -> Result<String> {
    let legends = Vec::from_iter(panels.iter().map(Legend::new));
    let columns = panels.len().max(1);
    let width = PANEL_WIDTH as u32 * columns as u32;
    let height = CHART_HEIGHT + legends.iter().map(Legend::height).max().unwrap_or(0) + MARGIN;

    let mut text = String::new();
    let page = SVGBackend::with_string(&mut text, (width, height as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    for ((column, panel), legend) in page.split_evenly((1, columns)).iter().zip(panels).zip(legends)
    {
        let (chart_area, legend_area) = column.split_vertically(CHART_HEIGHT);
        panel.draw(&chart_area)?;
        legend.draw(&legend_area)?;
    }
    page.present()?;
    drop(page);
    Ok(text)
}

fn colour_of(series_index: usize) -> RGBColor {
    COLOURS[series_index % COLOURS.len()]
}

/// A generous estimate of a label's width in pixels. The SVG's viewer chooses the actual font.
fn text_width(text: &str) -> i32 {
    text.chars().count() as i32 * 15 / 2
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The value of `attribute` in each element whose source contains `text`.
    fn attributes(svg: &str, text: &str, attribute: &str) -> Vec<i32> {
        let value = |element: &str| {
            let (_, rest) = element.split_once(&format!(" {attribute}=\"")).unwrap();
            rest.split('"').next().unwrap().parse().unwrap()
        };
        svg.split('<').filter(|element| element.contains(text)).map(value).collect()
    }

    #[test]
    fn only_points_that_the_axes_can_show_get_a_marker() {
        let points = [(0.0, f64::NAN), (1.0, 0.0), (1.0, 25_000.0), (f64::INFINITY, -1.0)];
        for (is_log, given, shown) in [(false, 0, 0), (false, 4, 2), (true, 2, 0), (true, 4, 1)] {
            let points = &points[..given];
            let series = Series::measured("a<b", points.to_vec()).with_model("m", points.to_vec());
            let panel =
                Panel { log_x: is_log, log_y: is_log, series: vec![series], ..Panel::default() };
            let picture = svg(&[panel]).unwrap();
            let markers = attributes(&picture, "circle ", "cy");
            assert_eq!(markers.iter().filter(|&&y| y < CHART_HEIGHT).count(), shown);
            assert!(picture.contains("a&lt;b") && !picture.contains("NaN"));
        }
    }

    #[test]
    fn a_long_legend_fits_between_the_chart_and_the_edges_of_the_page() {
        let series = |n| Series::measured(&format!("series {n:02}"), [(1.0, f64::from(n))]);
        let panel = Panel { series: (0..20).map(series).collect(), ..Panel::default() };
        let picture = svg(&[panel]).unwrap();
        let page_height = attributes(&picture, "viewBox", "height")[0];
        let xs = attributes(&picture, "series ", "x");
        let ys = attributes(&picture, "series ", "y");
        assert_eq!(ys.len(), 20);
        assert!(ys.iter().all(|y| (CHART_HEIGHT..page_height).contains(y)), "{ys:?}");
        assert!(xs.iter().all(|x| x + text_width("series 00") <= PANEL_WIDTH), "{xs:?}");
    }
}
