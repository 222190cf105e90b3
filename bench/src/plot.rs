//! Latency plots, as SVG.

use std::path::Path;

use anyhow::{Context, Result};
use coopmint_devnet::{Tally, grouped};
use plotters::prelude::*;

const SIZE: (u32, u32) = (760, 440);
const FONT: &str = "sans-serif";
/// Told apart with any colour vision.
const COLOURS: [RGBColor; 3] = [RGBColor(0, 114, 178), RGBColor(230, 159, 0), RGBColor(213, 94, 0)];

/// A name, and points whose second part is in milliseconds.
type Line = (&'static str, Vec<(f64, f64)>);

struct Plot<'a> {
    title: &'a str,
    x_name: &'a str,
    x_label: fn(&f64) -> String,
    lines: Vec<Line>,
}

/// Latency by percentile. Each step to the right is one more nine.
pub(crate) fn percentiles(path: &Path, title: &str, tally: &Tally) -> Result<()> {
    let most_nines = (tally.acked().max(10) as f64).log10();
    let point = |step: u32| {
        let nines = most_nines * f64::from(step) / 200.0;
        (nines, tally.latency_ms(1.0 - 0.1f64.powf(nines)))
    };
    let x_label = |nines: &f64| match nines.fract() {
        0.0 => {
            format!("{:.*}%", (nines - 2.0).max(0.0) as usize, 100.0 - 100.0 * 0.1f64.powf(*nines))
        }
        _ => String::new(),
    };
    let lines = vec![("ack", (0..=200).map(point).collect())];
    Plot { title, x_name: "percentile", x_label, lines }.save(path)
}

/// Latency against the rate offered.
pub(crate) fn against_load(path: &Path, title: &str, steps: &[(f64, Tally)]) -> Result<()> {
    let line = |(name, quantile)| {
        (name, steps.iter().map(|(rate, tally)| (*rate, tally.latency_ms(quantile))).collect())
    };
    let lines = [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)].map(line).into();
    let x_label = |rate: &f64| grouped(*rate as u64);
    Plot { title, x_name: "payments offered per second", x_label, lines }.save(path)
}

impl Plot<'_> {
    fn save(&self, path: &Path) -> Result<()> {
        let mut svg = String::new();
        self.draw(&mut svg)?;
        std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
    }

    fn draw(&self, svg: &mut String) -> Result<()> {
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        let right = points().map(|point| point.0).fold(1.0, f64::max) * 1.02;
        let lowest = points().map(|point| point.1).fold(1.0, f64::min).max(0.001);
        let highest = points().map(|point| point.1).fold(10.0, f64::max);
        let decades = 10f64.powf(lowest.log10().floor())..10f64.powf(highest.log10().ceil());

        let area = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(self.title, (FONT, 20))
            .margin(16)
            .x_label_area_size(48)
            .y_label_area_size(64)
            .build_cartesian_2d(0.0..right, decades.log_scale())?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style((FONT, 15))
            .x_desc(self.x_name)
            .x_label_formatter(&self.x_label)
            .y_desc("time to receipt, ms")
            .y_label_formatter(&|ms| format!("{}", (ms * 1e3).round() / 1e3))
            .draw()?;
        for ((name, points), colour) in self.lines.iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            let sample = move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style);
            chart.draw_series(LineSeries::new(points.clone(), style))?.label(*name).legend(sample);
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::UpperLeft).background_style(WHITE);
        legend.label_font((FONT, 15)).draw()?;
        Ok(area.present()?)
    }
}
