//! Line charts as SVG.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

const COLOURS: [RGBColor; 3] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(120, 120, 120),
];

pub struct Chart {
    pub title: String,
    pub axes: [&'static str; 2],
    /// Up to three named lines.
    pub lines: Vec<(&'static str, Vec<(f64, f64)>)>,
}

/// Draws charts side by side.
pub fn save(path: &Path, charts: &[Chart]) -> Result<()> {
    let mut svg = String::new();
    {
        let root =
            SVGBackend::with_string(&mut svg, (460 * charts.len() as u32, 380)).into_drawing_area();
        root.fill(&WHITE)?;
        for (area, chart) in root.split_evenly((1, charts.len())).iter().zip(charts) {
            draw(area, chart)?;
        }
        root.present()?;
    }
    let write = || {
        let staged = path.with_extension("svg.tmp");
        std::fs::File::create(&staged)?.write_all(svg.as_bytes())?;
        std::fs::rename(staged, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

fn draw(area: &DrawingArea<SVGBackend, plotters::coord::Shift>, chart: &Chart) -> Result<()> {
    let span = |pick: fn(&(f64, f64)) -> f64, [below, above]: [f64; 2]| {
        let values = chart.lines.iter().flat_map(|(_, points)| points).map(pick);
        let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), value| {
            (low.min(value), high.max(value))
        });
        let size = (high - low).max(0.1);
        low - below * size..low + (1.0 + above) * size
    };
    let mut plot = ChartBuilder::on(area)
        .caption(&chart.title, ("sans-serif", 19))
        .margin(14)
        .x_label_area_size(40)
        .y_label_area_size(52)
        .build_cartesian_2d(
            span(|point| point.0, [0.0; 2]),
            span(|point| point.1, [0.05, 0.42]),
        )?;
    plot.configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .label_style(("sans-serif", 15))
        .x_desc(chart.axes[0])
        .y_desc(chart.axes[1])
        .draw()?;
    for ((name, points), colour) in chart.lines.iter().zip(COLOURS) {
        let style = colour.stroke_width(2);
        plot.draw_series(LineSeries::new(points.iter().copied(), style))?
            .label(*name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    let mut legend = plot.configure_series_labels();
    Ok(legend
        .position(SeriesLabelPosition::UpperLeft)
        .background_style(WHITE.mix(0.8))
        .label_font(("sans-serif", 15))
        .draw()?)
}
