//! A benchmark's figures. The table and the JSON are two views of the same list.

use std::fmt;

use coopmint_devnet::grouped;
use serde_json::{Map, Value};

/// Figures in the order that they were added. It displays as a table.
#[derive(Debug, Default)]
pub struct Report {
    figures: Vec<Figure>,
    faults: Vec<String>,
}

#[derive(Debug)]
struct Figure {
    key: &'static str,
    label: &'static str,
    value: Value,
}

impl Report {
    /// Adds a figure. An array of objects is shown as a table of its own.
    pub fn add(&mut self, key: &'static str, label: &'static str, value: impl Into<Value>) {
        self.figures.push(Figure { key, label, value: rounded(value.into()) });
    }

    /// Notes something that makes the figures unfit to quote.
    pub(crate) fn fault(&mut self, fault: impl fmt::Display) {
        self.faults.push(fault.to_string());
    }

    /// An error if payments were lost or rejected, or the benchmark missed its own premise.
    pub fn verdict(&self) -> anyhow::Result<()> {
        anyhow::ensure!(self.faults.is_empty(), "{}", self.faults.join("; "));
        Ok(())
    }

    /// One object, with a field for each figure.
    pub fn to_json(&self) -> Value {
        self.figures.iter().map(|figure| (figure.key, figure.value.clone())).collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let labels = self.figures.iter().map(|figure| figure.label.chars().count());
        let width = labels.max().unwrap_or(0);
        for Figure { label, value, .. } in &self.figures {
            match value {
                Value::Array(rows) => write_table(f, label, rows)?,
                value => writeln!(f, "{label:width$}  {:>12}", cell(value))?,
            }
        }
        Ok(())
    }
}

fn write_table(f: &mut fmt::Formatter<'_>, label: &str, rows: &[Value]) -> fmt::Result {
    let rows: Vec<&Map<_, _>> = rows.iter().filter_map(Value::as_object).collect();
    let Some(first) = rows.first() else { return Ok(()) };
    let head = first.keys().cloned().collect::<Vec<_>>();
    writeln!(f, "\n{label}")?;
    let body = rows.iter().map(|row| row.values().map(cell).collect());
    for cells in [head.clone()].into_iter().chain(body) {
        for (cell, name) in cells.iter().zip(&head) {
            write!(f, "  {cell:>0$}", name.len().max(9))?;
        }
        writeln!(f)?;
    }
    writeln!(f)
}

/// Keeps three decimals, which is more than any of these measurements can repeat.
fn rounded(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(rounded).collect(),
        Value::Object(fields) => {
            fields.into_iter().map(|(key, item)| (key, rounded(item))).collect()
        }
        Value::Number(number) if number.is_f64() => {
            number.as_f64().map(|float| (float * 1e3).round() / 1e3).into()
        }
        value => value,
    }
}

fn cell(value: &Value) -> String {
    match (value.as_str(), value.as_u64(), value.as_f64()) {
        (Some(text), ..) => text.into(),
        (_, Some(count), _) => grouped(count),
        (.., Some(float)) if float >= 1000.0 => grouped(float.round() as u64),
        (.., Some(float)) if float.abs() >= 1.0 => format!("{float:.2}"),
        (.., Some(float)) => format!("{float:.3}"),
        _ => value.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn table_and_json_show_the_same_figures() {
        let mut report = Report::default();
        report.add("acked", "acked", 1_234_567);
        report.add("p99_ms", "p99, ms", 2.34567);
        assert_eq!(report.to_json(), json!({ "acked": 1_234_567, "p99_ms": 2.346 }));
        assert_eq!(report.to_string(), "acked       1,234,567\np99, ms          2.35\n");
    }
}
