//! Figures in rows and columns.

use std::fmt;

use serde::Serialize;

/// How a table is drawn.
#[derive(Clone, Copy, Debug)]
pub struct Chart {
    /// What the vertical axis shows.
    pub unit: &'static str,
    /// How many of the first columns are drawn.
    pub columns: usize,
    pub style: Style,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Bars,
    Lines,
    LogLines,
}

#[derive(Debug, Serialize)]
pub struct Table {
    /// Also the name of its plot's file.
    pub id: String,
    pub title: String,
    /// What the rows' labels are.
    pub axis: String,
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
    #[serde(skip)]
    pub chart: Option<Chart>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub label: String,
    /// Not a number where there is no figure, which is `null` in JSON.
    pub values: Vec<f64>,
}

impl Table {
    pub fn new(id: &str, title: impl Into<String>, axis: &str, columns: &[&str]) -> Self {
        Self {
            id: id.to_owned(),
            title: title.into(),
            axis: axis.to_owned(),
            columns: columns.iter().map(|&name| name.to_owned()).collect(),
            rows: Vec::new(),
            chart: None,
        }
    }

    pub fn drawn(self, style: Style, unit: &'static str, columns: usize) -> Self {
        Self { chart: Some(Chart { unit, columns, style }), ..self }
    }

    pub fn row(&mut self, label: impl ToString, values: impl Into<Vec<f64>>) {
        self.rows.push(Row { label: label.to_string(), values: values.into() });
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let head = [&self.axis].into_iter().chain(&self.columns).cloned().collect();
        let body = self.rows.iter().map(|row| {
            [row.label.clone()].into_iter().chain(row.values.iter().copied().map(figure)).collect()
        });
        writeln!(out, "\n{}", self.title)?;
        grid(out, 1, &[head].into_iter().chain(body).collect::<Vec<_>>())
    }
}

/// Aligns cells: the first `text` columns to the left, the others to the right.
pub fn grid(out: &mut fmt::Formatter<'_>, text: usize, lines: &[Vec<String>]) -> fmt::Result {
    let width = |column: usize| {
        lines.iter().filter_map(|line| line.get(column)).map(|cell| cell.chars().count()).max()
    };
    for line in lines {
        for (column, cell) in line.iter().enumerate() {
            let width = width(column).unwrap_or(0);
            if column < text {
                write!(out, "  {cell:<width$}")
            } else {
                write!(out, "  {cell:>width$}")
            }?;
        }
        writeln!(out)?;
    }
    Ok(())
}

/// About three significant digits; a whole number as it is.
pub fn figure(value: f64) -> String {
    let decimals = match value.abs() {
        size if !size.is_finite() => return "-".to_owned(),
        size if size >= 100.0 || size.fract() == 0.0 => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}
