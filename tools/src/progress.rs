//! Progress on standard error: a bar on a terminal, and elsewhere only whom a command waits for.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use packmule_agent::{api::printable, client::Progress};

use crate::output::note;

const COUNTING: &str = "{spinner} {prefix} {bytes} {bytes_per_sec} {wide_msg}";
const MEASURED: &str = "{prefix} [{bar:24}] {bytes}/{total_bytes} {bytes_per_sec} {eta} {wide_msg}";

/// A bar that goes away when it is dropped.
pub(crate) struct Bar(ProgressBar);

impl Bar {
    /// For moving bytes.
    pub(crate) fn new(doing: &str) -> Self {
        Self::styled(COUNTING, doing)
    }

    /// For a wait of unknown length.
    pub(crate) fn spinner(doing: &str) -> Self {
        Self::styled("{spinner} {prefix} {elapsed}", doing)
    }

    fn styled(template: &str, doing: &str) -> Self {
        let bar = ProgressBar::no_length().with_style(style(template));
        bar.set_prefix(printable(doing).into_owned());
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(150));
        }
        Self(bar)
    }

    /// What to give the client's transfers.
    pub(crate) fn watcher(&self) -> impl FnMut(Progress) + Send + use<> {
        let (bar, mut told) = (self.0.clone(), false);
        move |progress| match progress {
            Progress::Total(bytes) => {
                bar.set_style(style(MEASURED));
                bar.set_length(bytes);
            }
            Progress::Moved(bytes) => {
                if std::mem::take(&mut told) {
                    bar.set_message("");
                }
                bar.inc(bytes);
            }
            Progress::Waiting(missing) if missing.files > 0 => {
                if bar.is_hidden() && !told {
                    note(missing);
                }
                told = true;
                bar.set_message(printable(&missing.to_string()).into_owned());
            }
            _ => {}
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

fn style(template: &str) -> ProgressStyle {
    let style = ProgressStyle::with_template(template);
    style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ")
}
