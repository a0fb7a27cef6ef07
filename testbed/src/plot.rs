//! Line charts as self-contained SVG.

use std::fmt;

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 420.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = 600.0;
const TOP: f64 = 45.0;
const BOTTOM: f64 = 365.0;
/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];

/// A chart whose axes start at zero. `Display` writes it as SVG.
pub(crate) struct Plot {
    title: String,
    x_label: String,
    y_label: String,
    lines: Vec<(String, Vec<(f64, f64)>)>,
}

impl Plot {
    pub(crate) fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: escape(title),
            x_label: escape(x_label),
            y_label: escape(y_label),
            lines: Vec::new(),
        }
    }

    /// Adds a named line through `points`, leaving out those that are not finite.
    pub(crate) fn line(&mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        let finite = points.into_iter().filter(|(x, y)| x.is_finite() && y.is_finite());
        self.lines.push((escape(name), finite.collect()));
    }
}

impl fmt::Display for Plot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        let across = Axis::over(points().map(|point| point.0), LEFT, RIGHT);
        let up = Axis::over(points().map(|point| point.1), BOTTOM, TOP);
        let (middle_x, middle_y) = ((LEFT + RIGHT) / 2.0, (TOP + BOTTOM) / 2.0);
        let Self { title, x_label, y_label, lines } = self;

        write!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" "#)?;
        writeln!(f, r#"font-family="sans-serif" font-size="13" text-anchor="middle">"#)?;
        writeln!(f, r#"<title>{title}</title><rect width="100%" height="100%" fill="white"/>"#)?;
        writeln!(f, r#"<text x="{middle_x}" y="26" font-size="16">{title}</text>"#)?;
        writeln!(f, r#"<text x="{middle_x}" y="{}">{x_label}</text>"#, BOTTOM + 42.0)?;
        writeln!(f, r#"<text transform="translate(20 {middle_y}) rotate(-90)">{y_label}</text>"#)?;
        for (x, label) in across.ticks() {
            writeln!(f, r##"<path d="M{x:.1} {TOP}V{BOTTOM}" stroke="#ddd"/>"##)?;
            writeln!(f, r#"<text x="{x:.1}" y="{}">{label}</text>"#, BOTTOM + 19.0)?;
        }
        for (y, label) in up.ticks() {
            writeln!(f, r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##)?;
            writeln!(
                f,
                r#"<text x="{}" y="{:.1}" text-anchor="end">{label}</text>"#,
                LEFT - 8.0,
                y + 4.0
            )?;
        }
        for (row, ((name, points), colour)) in lines.iter().zip(COLOURS.iter().cycle()).enumerate()
        {
            write!(f, r#"<polyline fill="none" stroke="{colour}" stroke-width="2" points=""#)?;
            for &(x, y) in points {
                write!(f, "{:.1},{:.1} ", across.place(x), up.place(y))?;
            }
            writeln!(f, r#""/>"#)?;
            let (x, y) = (RIGHT + 15.0, TOP + 10.0 + 22.0 * row as f64);
            writeln!(f, r#"<path d="M{x} {y}h20" stroke="{colour}" stroke-width="3"/>"#)?;
            writeln!(
                f,
                r#"<text x="{}" y="{}" text-anchor="start">{name}</text>"#,
                x + 27.0,
                y + 4.0
            )?;
        }
        writeln!(f, "</svg>")
    }
}

/// A scale from zero to a round number, with ticks 1, 2 or 5 times a power of ten apart.
pub(crate) struct Axis {
    step: f64,
    steps: u32,
    from: f64,
    to: f64,
}

impl Axis {
    pub(crate) fn over(values: impl Iterator<Item = f64>, from: f64, to: f64) -> Self {
        let largest = values.filter(|value| *value > 0.0).reduce(f64::max).unwrap_or(1.0);
        let power = 10_f64.powf((largest / 8.0).log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|m| m * power * 8.0 >= largest).unwrap_or(10.0)
            * power;
        Self { step, steps: (largest / step).ceil() as u32, from, to }
    }

    pub(crate) fn place(&self, value: f64) -> f64 {
        self.from + (self.to - self.from) * value / (self.step * f64::from(self.steps))
    }

    pub(crate) fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = (-self.step.log10().floor()).max(0.0) as usize;
        let values = (0..=self.steps).map(|tick| f64::from(tick) * self.step);
        values.map(move |value| (self.place(value), format!("{value:.decimals$}")))
    }
}

pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_spans_the_frame_and_text_is_escaped() {
        let mut plot = Plot::new("a < b & c", "x", "y");
        plot.line("one", [(0.0, 0.0), (f64::NAN, 1.0), (40.0, 0.6)]);
        let svg = plot.to_string();
        assert!(svg.contains(r#"points="70.0,365.0 600.0,"#), "{svg}");
        assert!(svg.contains("a &lt; b &amp; c") && svg.contains(">0.3<") && svg.contains(">35<"));
    }

    #[test]
    fn an_empty_plot_has_finite_axes() {
        let svg = Plot::new("nothing", "x", "y").to_string();
        assert!(!svg.contains("NaN") && !svg.contains("inf") && svg.ends_with("</svg>\n"));
    }
}
