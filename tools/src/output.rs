//! What a command prints. Names come from other people, so nothing reaches a terminal unescaped.

use std::{
    fmt::{Display, Write as _},
    io::{self, BufWriter, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::Result;
use packmule_agent::{
    api::{Error, is_unprintable, printable},
    client::Listing,
};
use serde::{Serialize, de::DeserializeOwned};

/// Standard output, as text or as one JSON value.
#[derive(Clone)]
pub(crate) struct Output {
    json: bool,
    used: Arc<AtomicBool>,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        Self { json, used: Arc::default() }
    }

    pub(crate) fn is_json(&self) -> bool {
        self.json
    }

    /// Standard output itself. No JSON is added once it has been taken.
    pub(crate) fn take(&self) -> io::Stdout {
        self.used.store(true, Ordering::Relaxed);
        io::stdout()
    }

    /// Prints `value`, or what `describe` says of it.
    pub(crate) fn show<T: Serialize>(
        &self,
        value: &T,
        describe: impl FnOnce(&mut Text),
    ) -> Result<()> {
        let mut text = Text::default();
        if self.json {
            text.0 = json(value)? + "\n";
        } else {
            describe(&mut text);
        }
        Ok(self.take().write_all(text.0.as_bytes())?)
    }

    /// Prints a list of any length as it comes, and returns its length.
    pub(crate) async fn list<T: Serialize + DeserializeOwned>(
        &self,
        mut listing: Listing<T>,
        mut describe: impl FnMut(&mut Text, &T),
    ) -> Result<u64> {
        let (mut next, mut count) = (Ok(listing.next().await?), 0);
        let mut out = BufWriter::new(self.take());
        while let Ok(Some(item)) = &next {
            if self.json {
                write!(out, "{}{}", if count == 0 { "[" } else { ",\n" }, json(item)?)?;
            } else {
                let mut text = Text::default();
                describe(&mut text, item);
                out.write_all(text.0.as_bytes())?;
            }
            count += 1;
            next = listing.next().await;
        }
        if self.json {
            writeln!(out, "{}]", if count == 0 { "[" } else { "" })?;
        }
        out.flush()?;
        Ok(next.map(|_| count)?)
    }

    /// Gives a script the error as its one JSON value, unless it has had one.
    pub(crate) fn failure(&self, error: &Error) {
        if self.json && !self.used.load(Ordering::Relaxed) {
            _ = self.show(&serde_json::json!({ "error": error }), |_| {});
        }
    }
}

/// JSON leaves some characters as they are that a terminal acts on.
fn json(value: &impl Serialize) -> Result<String> {
    let text = serde_json::to_string(value)?;
    if !text.contains(is_unprintable) {
        return Ok(text);
    }
    let escape = |c| if is_unprintable(c) { format!("\\u{:04x}", c as u32) } else { c.into() };
    Ok(text.chars().map(escape).collect())
}

/// Says something on standard error.
pub(crate) fn note(line: impl Display) {
    _ = writeln!(io::stderr(), "{}", printable(&line.to_string()));
}

/// Lines for people.
#[derive(Default)]
pub(crate) struct Text(String);

impl Text {
    pub(crate) fn line(&mut self, line: impl Display) {
        _ = writeln!(self.0, "{}", printable(line.to_string().trim_end_matches(' ')));
    }

    /// A labelled line.
    pub(crate) fn field(&mut self, label: &str, value: impl Display) {
        self.line(format_args!("{label:<10} {value}"));
    }

    /// Rows in columns as wide as they need to be.
    pub(crate) fn table<const N: usize>(
        &mut self,
        head: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) {
        let rows = [head.map(String::from)].into_iter().chain(rows);
        let rows: Vec<_> = rows.map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
        let widths: [usize; N] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or_default()
        });
        for row in rows {
            let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:<width$}  "));
            self.line(cells.collect::<String>());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_can_steer_a_terminal() {
        let name = "a\u{1b}[2J\u{9b}\u{202e}\nb";
        let (mut text, json) = (Text::default(), json(&name).unwrap());
        text.line(name);
        assert!(!text.0.trim_end().contains(is_unprintable) && !json.contains(is_unprintable));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), name);
    }
}
