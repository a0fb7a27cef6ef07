//! Figures in rows and columns, for a person or as JSON.

use std::io::{self, Write};

use serde_json::{Map, Value};

pub(crate) struct Table {
    title: String,
    columns: Vec<&'static str>,
    rows: Vec<(String, Vec<f64>)>,
}

impl Table {
    pub(crate) fn new(title: impl Into<String>, columns: &[&'static str]) -> Self {
        Self { title: title.into(), columns: columns.to_vec(), rows: Vec::new() }
    }

    pub(crate) fn row(&mut self, name: impl Into<String>, cells: impl IntoIterator<Item = f64>) {
        self.rows.push((name.into(), cells.into_iter().collect()));
    }

    pub(crate) fn print(tables: &[Self], json: bool) -> anyhow::Result<()> {
        let mut out = io::stdout().lock();
        if json {
            let all = tables.iter().map(|table| (table.title.clone(), table.to_json()));
            return Ok(writeln!(out, "{}", Value::Object(all.collect()))?);
        }
        Ok(tables.iter().try_for_each(|table| table.write(&mut out))?)
    }

    fn to_json(&self) -> Value {
        let row = |(name, cells): &(String, Vec<f64>)| {
            let named = self.columns.iter().zip(cells);
            let cells: Map<_, _> = named.map(|(&key, &cell)| (key.into(), cell.into())).collect();
            (name.clone(), Value::Object(cells))
        };
        Value::Object(self.rows.iter().map(row).collect())
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let first = self.rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        let width = |column: &str| column.len().max(9) + 2;
        write!(out, "{}\n{:first$}", self.title, "")?;
        for column in &self.columns {
            write!(out, "{column:>0$}", width(column))?;
        }
        for (name, cells) in &self.rows {
            write!(out, "\n{name:first$}")?;
            for (column, cell) in self.columns.iter().zip(cells) {
                // A mean over no runs, as when one seed has only two edges.
                let cell = if cell.is_nan() { "-".to_owned() } else { format!("{cell:.3}") };
                write!(out, "{cell:>0$}", width(column))?;
            }
        }
        writeln!(out, "\n")
    }
}
