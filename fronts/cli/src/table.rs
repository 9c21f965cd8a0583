//! Tables of what a server reports.

use std::io::{self, Write};

use serde_json::Value;

/// Lines with aligned columns. The first row is the heading.
pub fn lines(rows: &[Vec<String>]) -> Vec<String> {
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, &width)| format!("  {cell:width$}"));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// Prints the fields `columns` of each entry.
pub fn print(out: &mut impl Write, columns: &[&str], entries: &[Value]) -> io::Result<()> {
    let mut rows = vec![columns.iter().map(|name| name.to_uppercase()).collect::<Vec<_>>()];
    rows.extend(entries.iter().map(|entry| columns.iter().map(|it| cell(&entry[it])).collect()));
    lines(&rows).iter().try_for_each(|line| writeln!(out, "{line}"))
}

/// The entries of a list, or none if the server does not report it.
pub fn entries(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// A count with its noun, such as "1 lock" or "2 locks".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Names come from other clients, so none of their characters may steer the terminal.
pub fn cell(value: &Value) -> String {
    let escape = |c: char| match c {
        '"' | '\'' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.chars().map(escape).collect(),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}
