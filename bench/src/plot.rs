//! SVG plots.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::report::Ratio;
use crate::table::{Chart, Style, Table, figure};

const FONT: &str = "sans-serif";
const WIDTH: u32 = 860;
const LEGEND_WIDTH: u32 = 190;
const GRID: RGBColor = RGBColor(225, 225, 225);
/// Okabe and Ito's colours, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

fn text(across: HPos) -> TextStyle<'static> {
    TextStyle::from((FONT, 16)).pos(Pos::new(across, VPos::Center))
}

/// One series for each column, over the rows' labels.
pub fn table(table: &Table, Chart { unit, columns, style }: Chart) -> Result<String> {
    let log = style == Style::LogLines;
    let series = |column: usize| {
        let values = table.rows.iter().map(move |row| row.values[column]);
        let heights = values.map(move |value| if log { value.log10() } else { value });
        (0..).map(f64::from).zip(heights).filter(|(_, height)| height.is_finite())
    };
    let heights = || (0..columns).flat_map(series).map(|(_, height)| height);
    let (low, high) = (heights().fold(0.0, f64::min), heights().fold(1e-9, f64::max));
    let range = if log { low.floor()..high.ceil() } else { low..high * 1.05 };
    let ticks = if log { (range.end - range.start) as usize + 1 } else { 8 };

    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, (WIDTH, 400)).into_drawing_area();
    page.fill(&WHITE)?;
    let (area, legend) =
        page.titled(&table.title, (FONT, 20))?.split_horizontally(WIDTH - LEGEND_WIDTH);
    let mut chart = ChartBuilder::on(&area)
        .margin(12)
        .x_label_area_size(48)
        .y_label_area_size(84)
        .build_cartesian_2d(-0.5..table.rows.len() as f64 - 0.5, range)?;
    let label = |&at: &f64| {
        let row = table.rows.get(at as usize).filter(|_| at >= 0.0 && at.fract() == 0.0);
        row.map_or(String::new(), |row| row.label.clone())
    };
    let value = |&at: &f64| figure(if log { 10_f64.powf(at) } else { at });
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh().max_light_lines(0).bold_line_style(GRID).label_style((FONT, 15));
    mesh.x_desc(&table.axis).x_labels(table.rows.len()).x_label_formatter(&label);
    mesh.y_desc(unit).y_labels(ticks).y_label_formatter(&value).draw()?;
    for (column, colour) in (0..columns).zip(COLOURS) {
        if style == Style::Bars {
            let width = 0.8 / columns as f64;
            chart.draw_series(series(column).map(|(at, height)| {
                let left = at - 0.4 + width * column as f64;
                Rectangle::new([(left, 0.0), (left + width, height)], colour.filled())
            }))?;
        } else {
            chart.draw_series(LineSeries::new(series(column), colour.stroke_width(2)))?;
            chart.draw_series(series(column).map(|at| Circle::new(at, 3, colour.filled())))?;
        }
        let y = 24 + 24 * column as i32;
        legend.draw(&Rectangle::new([(0, y - 6), (12, y + 6)], colour.filled()))?;
        legend.draw_text(&table.columns[column], &text(HPos::Left), (18, y))?;
    }
    drop((chart, area, legend, page));
    Ok(svg)
}

/// A bar for each ratio on a logarithmic scale, with a mark at its goal.
pub fn ratios(ratios: &[Ratio]) -> Result<String> {
    const LEFT: i32 = 470;
    const ROW: i32 = 24;
    let speeds = || ratios.iter().flat_map(|ratio| [ratio.speed, ratio.goal.unwrap_or(1.0)]);
    let low = speeds().fold(0.5, f64::min).max(1e-3).log2().floor();
    let high = speeds().fold(2.0, f64::max).min(1e6).log2().ceil();
    let room = f64::from(WIDTH as i32 - LEFT - 80);
    let x =
        |speed: f64| LEFT + ((speed.log2().clamp(low, high) - low) / (high - low) * room) as i32;
    let bottom = 44 + ROW * ratios.len() as i32;

    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, (WIDTH, bottom as u32 + 30)).into_drawing_area();
    page.fill(&WHITE)?;
    page.titled("Speed of dafs beside its peers; a black mark is the goal", (FONT, 20))?;
    for power in (low as i32..=high as i32).filter(|power| high - low < 9.0 || power % 2 == 0) {
        let speed = 2_f64.powi(power);
        page.draw(&PathElement::new([(x(speed), 40), (x(speed), bottom)], GRID))?;
        let label = if speed < 1.0 { format!("1/{}", 1.0 / speed) } else { format!("{speed}x") };
        page.draw_text(&label, &text(HPos::Center), (x(speed), bottom + 14))?;
    }
    for (ratio, y) in ratios.iter().zip((54..).step_by(ROW as usize)) {
        let colour = COLOURS[usize::from(ratio.is_missed())];
        let name = format!("{}, beside {}", ratio.work, ratio.beside);
        page.draw_text(&name, &text(HPos::Right), (LEFT - 10, y))?;
        page.draw(&Rectangle::new([(x(1.0), y - 7), (x(ratio.speed), y + 7)], colour.filled()))?;
        if let Some(goal) = ratio.goal.map(x) {
            page.draw(&PathElement::new([(goal, y - 10), (goal, y + 10)], BLACK.stroke_width(2)))?;
        }
        page.draw_text(&(figure(ratio.speed) + "x"), &text(HPos::Right), (WIDTH as i32 - 16, y))?;
    }
    drop(page);
    Ok(svg)
}
