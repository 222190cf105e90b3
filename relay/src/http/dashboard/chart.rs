//! The dashboard's charts, as SVG of the size that the page asks for.
//!
//! They hold no words, so that one serves every language: the page has the legends.

use axum::extract::{Path, State};
use axum::response::Response;
use coopmint_protocol::Timestamp;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;
use serde::Deserialize;

use super::response::{SVG, serve};
use crate::http::request::{Failure, Params, Shared};
use crate::meters::{SAMPLES, Sample};

/// A young node's charts widen by this many seconds at a time.
const SPAN_STEP: usize = 30;

// The style sheet knows each line by its colour, and gives it the theme's.
const FIRST: RGBColor = RGBColor(0x0f, 0x8b, 0x6d);
const SECOND: RGBColor = RGBColor(0x4f, 0x5b, 0xd5);
const BAD: RGBColor = RGBColor(0xc8, 0x3a, 0x3a);
const GRID: RGBColor = RGBColor(0xe0, 0xe0, 0xe0);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Size {
    width: u32,
    height: u32,
}

struct Line {
    colour: RGBColor,
    width: u32,
    /// `None` leaves a gap.
    value: fn(&Sample) -> Option<f64>,
}

const THROUGHPUT: &[Line] = &[
    Line { colour: BAD, width: 1, value: |it| Some(it.rejected_per_s) },
    Line { colour: FIRST, width: 2, value: |it| Some(it.accepted_per_s) },
];

const LATENCY: &[Line] = &[
    Line { colour: FIRST, width: 1, value: |it| Some(it.to_accepted?.p99_us as f64 / 1e3) },
    Line { colour: SECOND, width: 1, value: |it| Some(it.to_final?.p99_us as f64 / 1e3) },
    Line { colour: FIRST, width: 2, value: |it| Some(it.to_accepted?.p50_us as f64 / 1e3) },
    Line { colour: SECOND, width: 2, value: |it| Some(it.to_final?.p50_us as f64 / 1e3) },
];

pub(super) async fn chart(
    State(node): Shared,
    Path(name): Path<String>,
    size: Params<Size>,
) -> Result<Response, Failure> {
    let Size { width, height } = size?.0;
    let (size, samples) =
        ((width.clamp(160, 4000), height.clamp(80, 2000)), node.history.samples());
    let values =
        |lines: &'static [Line]| lines.iter().flat_map(|it| samples.iter().filter_map(it.value));
    let drawn = match name.as_str() {
        "throughput" => {
            let top = 1.1 * values(THROUGHPUT).fold(4.0, f64::max);
            draw(size, 0.0..top, THROUGHPUT, &samples)
        }
        // On an even scale, the one slow second of a failover would flatten all the others.
        "latency" => {
            let least = values(LATENCY).reduce(f64::min).unwrap_or(1.0).max(0.01);
            let floor = 10f64.powf(least.log10().floor());
            let top = 1.2 * values(LATENCY).fold(100.0 * floor, f64::max);
            draw(size, (floor..top).log_scale(), LATENCY, &samples)
        }
        _ => return Err(Failure::not_found("the charts are throughput and latency")),
    };
    Ok(serve(SVG, drawn.map_err(Failure::bad_request)?))
}

fn draw<Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>>(
    size: (u32, u32),
    scale: Y,
    lines: &[Line],
    samples: &[Sample],
) -> Result<String, DrawingAreaErrorKind<std::io::Error>> {
    let span = samples.len().next_multiple_of(SPAN_STEP).clamp(SPAN_STEP, SAMPLES) as f64;
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    let mut chart = ChartBuilder::on(&area)
        .margin_top(8)
        .margin_right(14)
        .x_label_area_size(22)
        .y_label_area_size(44)
        .build_cartesian_2d(-span..0.0, scale)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .axis_style(TRANSPARENT)
        .label_style(("sans-serif", 14))
        .x_labels(7)
        .y_labels(7)
        .x_label_formatter(&|seconds| format!("{:.0}", seconds + 0.0).replace('-', "−"))
        .y_label_formatter(&|&value| short(value))
        .draw()?;

    let Timestamp(end) = samples.last().map(|last| last.time).unwrap_or_default();
    let at = |sample: &Sample| -(end.saturating_sub(sample.time.0) as f64) / 1e6;
    for Line { colour, width, value } in lines {
        let point = |sample| Some((at(sample), value(sample)?)).filter(|it| it.0 >= -span);
        let points: Vec<_> = samples.iter().map(point).collect();
        for run in points.split(Option::is_none) {
            let run: Vec<_> = run.iter().flatten().copied().collect();
            match run[..] {
                [] => continue,
                [alone] => chart.draw_series([Circle::new(alone, *width, colour.filled())])?,
                _ => chart.draw_series(LineSeries::new(run, colour.stroke_width(*width)))?,
            };
        }
    }
    area.present()?;
    drop((chart, area));
    Ok(svg)
}

fn short(value: f64) -> String {
    let (scale, prefix) =
        [(1e6, "M"), (1e3, "k")].into_iter().find(|it| value >= it.0).unwrap_or((1.0, ""));
    format!("{}{prefix}", (100.0 * value / scale).round() / 100.0)
}
