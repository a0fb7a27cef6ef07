//! A report as an SVG timeline: a row for each device, changing link and step.

use std::{
    collections::BTreeMap,
    fmt::{self, Formatter, Write},
};

use bytesize::ByteSize;

use super::{report::Report, watch::Glance};
use crate::plot::{Axis, escape};

const WIDTH: f64 = 1200.0;
const LEFT: f64 = 400.0;
const RIGHT: f64 = 1085.0;
const TOP: f64 = 96.0;
const ROW: f64 = 18.0;
/// What fits left of the rows.
const LABEL_CHARS: usize = 62;
const MAX_LINK_ROWS: usize = 40;

const SAFE: &str = "#7fcfb5";
const AT_RISK: &str = "#f3cf7f";
const LOCAL_ONLY: &str = "#e58f5c";
const NO_FILES: &str = "#e2e2e2";
const QUEUE: &str = "#333";
const LINK: &str = "#56b4e9";
const ONE_WAY: &str = "#cc79a7";
const STEP: &str = "#0072b2";
const FAILED: &str = "#c00000";
const LEGEND: [(&str, &str); 7] = [
    (NO_FILES, "knows no file"),
    (LOCAL_ONLY, "a file is local only"),
    (AT_RISK, "a file is at risk"),
    (SAFE, "all files are safe"),
    (QUEUE, "bundles queued"),
    (LINK, "link is up"),
    (ONE_WAY, "up one way only"),
];

pub(super) struct Picture<'a>(pub(super) &'a Report);

impl fmt::Display for Picture<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let report = self.0;
        let sampled = report.devices.iter().filter_map(|device| device.samples.last());
        // A little more, so that the last state has some width.
        let end = 1.01 * sampled.map(|sample| sample.at_s).fold(report.seconds.max(0.1), f64::max);
        let axis = Axis::over([end].into_iter(), LEFT, RIGHT);
        let mut rows = Rows { svg: String::new(), axis, end, y: TOP };
        rows.devices(report)?;
        rows.links(report)?;
        rows.steps(report)?;

        let (bottom, height) = (rows.y + 4.0, rows.y + 34.0);
        let (verdict, colour) =
            if report.passed { ("passed", "#00785a") } else { ("failed", FAILED) };
        let (name, setting) = (escape(&report.name), report.setting());
        write!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" "#)?;
        writeln!(f, r#"font-family="sans-serif" font-size="11"><title>{name}</title>"#)?;
        writeln!(f, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        write!(f, r#"<text x="12" y="26" font-size="17" font-weight="bold" fill="{colour}">"#)?;
        writeln!(f, "{name} {verdict} after {:.1} s</text>", report.seconds)?;
        writeln!(f, r#"<text x="{}" y="26" text-anchor="end">{setting}</text>"#, WIDTH - 12.0)?;
        let remark = shorten(report.failure.as_ref().unwrap_or(&report.about), 180);
        writeln!(f, r#"<text x="12" y="46" font-size="12">{remark}</text>"#)?;
        for (nth, (colour, meaning)) in LEGEND.into_iter().enumerate() {
            let x = 12 + 140 * nth;
            write!(f, r#"<rect x="{x}" y="60" width="14" height="11" fill="{colour}"/>"#)?;
            writeln!(f, r#"<text x="{}" y="70">{meaning}</text>"#, x + 19)?;
        }
        for (x, seconds) in rows.axis.ticks() {
            write!(f, r##"<path d="M{x:.1} {TOP}V{bottom}" stroke="#ddd"/>"##)?;
            for y in [TOP - 4.0, bottom + 14.0] {
                writeln!(f, r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{seconds} s</text>"#)?;
            }
        }
        writeln!(f, "{}</svg>", rows.svg)
    }
}

struct Rows {
    svg: String,
    axis: Axis,
    end: f64,
    /// The top of the next row.
    y: f64,
}

impl Rows {
    fn heading(&mut self, text: &str) -> fmt::Result {
        self.y += ROW + 4.0;
        writeln!(self.svg, r#"<text x="12" y="{}" font-weight="bold">{text}</text>"#, self.y - 5.0)
    }

    /// Ends a row.
    fn label(&mut self, text: &str, colour: &str) -> fmt::Result {
        self.y += ROW;
        let (y, whole, short) = (self.y - 5.0, escape(text), shorten(text, LABEL_CHARS));
        writeln!(
            self.svg,
            r#"<text x="20" y="{y}" fill="{colour}"><title>{whole}</title>{short}</text>"#
        )
    }

    /// `fill` is the share of the row's height.
    fn bar(&mut self, (from, to): (f64, f64), fill: f64, colour: &str) -> fmt::Result {
        let (x, height) = (self.axis.place(from), fill * (ROW - 3.0));
        let (y, width) = (self.y + ROW - 1.0 - height, (self.axis.place(to) - x + 0.5).max(1.5));
        write!(
            self.svg,
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" "#
        )?;
        writeln!(self.svg, r#"fill="{colour}" shape-rendering="crispEdges"/>"#)
    }

    fn devices(&mut self, report: &Report) -> fmt::Result {
        let samples = report.devices.iter().flat_map(|device| &device.samples);
        let longest =
            samples.filter_map(|sample| Some(sample.status?.queued_bytes)).max().unwrap_or(0);
        self.heading(&format!("Devices (blank: not running; longest queue: {})", size(longest)))?;
        for device in &report.devices {
            for (nth, sample) in device.samples.iter().enumerate() {
                let Some(status) = sample.status else { continue };

                let span =
                    (sample.at_s, device.samples.get(nth + 1).map_or(self.end, |next| next.at_s));
                self.bar(span, 1.0, colour(status))?;
                if status.queued_bytes > 0 {
                    self.bar(
                        span,
                        (0.7 * status.queued_bytes as f64 / longest as f64).max(0.07),
                        QUEUE,
                    )?;
                }
            }
            self.label(&device.name, "black")?;
            let (x, y, sent) = (WIDTH - 12.0, self.y - 5.0, size(device.traffic.sent));
            writeln!(self.svg, r#"<text x="{x}" y="{y}" text-anchor="end">sent {sent}</text>"#)?;
        }
        Ok(())
    }

    fn links(&mut self, report: &Report) -> fmt::Result {
        // For each pair, how many of its two ways are up from when on.
        let mut pairs: BTreeMap<_, Vec<(f64, i32)>> = BTreeMap::new();
        for flip in &report.links {
            let course = pairs.entry((flip.from.min(flip.to), flip.from.max(flip.to))).or_default();
            let ways = course.last().map_or(0, |last| last.1) + if flip.up { 1 } else { -1 };
            course.pop_if(|last| last.0 == flip.at_s);
            course.push((flip.at_s, ways));
        }
        let steady = pairs.extract_if(.., |_, course| *course == [(0.0, 2)]).count();
        let (changing, shown) = (pairs.len(), pairs.len().min(MAX_LINK_ROWS));
        let part = if shown < changing { format!("{shown} shown of ") } else { String::new() };
        self.heading(&format!("Links ({steady} always up; {part}{changing} that change)"))?;
        for ((a, b), course) in pairs.into_iter().take(shown) {
            for (nth, &(from, ways)) in course.iter().enumerate() {
                let to = course.get(nth + 1).map_or(self.end, |next| next.0).min(self.end);
                if ways > 0 && from <= to {
                    self.bar((from, to), 0.7, if ways == 2 { LINK } else { ONE_WAY })?;
                }
            }
            self.label(
                &format!("{} – {}", report.devices[a].name, report.devices[b].name),
                "black",
            )?;
        }
        Ok(())
    }

    fn steps(&mut self, report: &Report) -> fmt::Result {
        self.heading("Steps")?;
        for step in &report.steps {
            let (bar, text) = if step.passed { (STEP, "black") } else { (FAILED, FAILED) };
            self.bar((step.start_s, step.end_s), 0.7, bar)?;
            self.label(&step.title, text)?;
        }
        Ok(())
    }
}

fn colour(status: Glance) -> &'static str {
    let counts = [(status.local_only, LOCAL_ONLY), (status.at_risk, AT_RISK), (status.safe, SAFE)];
    counts.into_iter().find(|(files, _)| *files > 0).map_or(NO_FILES, |(_, colour)| colour)
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

fn shorten(text: &str, chars: usize) -> String {
    let dots = if text.chars().count() > chars { "…" } else { "" };
    escape(&format!("{text:.chars$}{dots}"))
}
