//! Line charts, as SVG.

use std::ops::Range;

use plotters::{
    coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter},
    prelude::*,
};

const SIZE: (u32, u32) = (760, 380);
/// From Okabe and Ito's set, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 5] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167), BLACK];
/// A line with more points has no dots on them.
const DOTS: usize = 30;

/// A chart.
pub struct Chart {
    /// What it shows.
    pub title: &'static str,
    /// The horizontal axis.
    pub x: Axis,
    /// The vertical one.
    pub y: Axis,
    /// Its lines. A point that an axis has no place for is left out.
    pub lines: Vec<Line>,
}

/// One line of a chart.
pub struct Line {
    /// Its name in the legend.
    pub name: String,
    /// Its points, as x and y.
    pub points: Vec<(f64, f64)>,
}

/// A kind of axis, with its caption.
#[derive(Clone, Copy)]
pub enum Axis {
    /// From zero.
    Linear(&'static str),
    /// Over whole powers of ten.
    Logarithmic(&'static str),
    /// Even steps, one for each value that a point has.
    Steps(&'static str),
    /// A value of *n* stands for the percentile that one in *n* lies beyond.
    Percentiles,
}

/// The colour of a chart's line, by its place.
pub(crate) fn css_colour(line: usize) -> String {
    let RGBColor(red, green, blue) = COLOURS[line % COLOURS.len()];
    format!("#{red:02x}{green:02x}{blue:02x}")
}

impl Chart {
    /// The whole image.
    pub fn svg(&self) -> anyhow::Result<String> {
        let fits = |&&(x, y): &&(f64, f64)| self.x.fits(x) && self.y.fits(y);
        let all = self.lines.iter().flat_map(|line| &line.points).filter(fits);
        let x = Scale::new(self.x, all.clone().map(|point| point.0).collect());
        let y = Scale::new(self.y, all.map(|point| point.1).collect());

        let mut svg = String::new();
        {
            let (area, font) =
                (SVGBackend::with_string(&mut svg, SIZE).into_drawing_area(), ("sans-serif", 17));
            area.fill(&WHITE)?;
            area.draw(&Text::new(self.title, (16, 12), ("sans-serif", 21, FontStyle::Bold)))?;
            let mut frame = ChartBuilder::on(&area);
            frame.margin(12).margin_top(72).margin_right(44).x_label_area_size(48).y_label_area_size(72);
            let mut chart = frame.build_cartesian_2d(x, y)?;
            let mut mesh = chart.configure_mesh();
            mesh.x_desc(self.x.caption()).y_desc(self.y.caption()).label_style(font).axis_desc_style(font);
            mesh.light_line_style(TRANSPARENT).bold_line_style(RGBColor(225, 225, 225)).draw()?;

            let mut left = 16;
            for (Line { name, points }, colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
                let dots = if points.len() <= DOTS { 3 } else { 0 };
                let line =
                    LineSeries::new(points.iter().filter(fits).copied(), colour.filled().stroke_width(2));
                chart.draw_series(line.point_size(dots))?;
                area.draw(&Rectangle::new([(left, 47), (left + 18, 51)], colour.filled()))?;
                area.draw(&Text::new(name.as_str(), (left + 24, 43), font))?;
                left += 44 + 7 * name.chars().count() as i32;
            }
            area.present()?;
        }
        Ok(svg)
    }
}

impl Axis {
    /// What is written along it.
    pub fn caption(self) -> &'static str {
        match self {
            Self::Linear(caption) | Self::Logarithmic(caption) | Self::Steps(caption) => caption,
            Self::Percentiles => "percentile",
        }
    }

    fn fits(self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || matches!(self, Self::Linear(_) | Self::Steps(_)))
    }
}

/// An axis that is fitted to its values. It runs from its first tick to its last.
struct Scale {
    axis: Axis,
    ticks: Vec<f64>,
}

impl Scale {
    fn new(axis: Axis, mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        values.dedup();
        let (low, high) = (values.first().copied().unwrap_or(1.0), values.last().copied().unwrap_or(1.0));
        let ticks = match axis {
            Axis::Steps(_) if values.len() > 1 => values,
            Axis::Linear(_) | Axis::Steps(_) => {
                let high = if high > 0.0 { high } else { 1.0 };
                let unit = 10f64.powf((high / 6.0).log10().floor());
                let steps = [1.0, 2.0, 5.0].map(|factor| factor * unit);
                let step = steps.into_iter().find(|step| high / step <= 6.0).unwrap_or(10.0 * unit);
                (0..=(high / step).ceil() as u32).map(|index| f64::from(index) * step).collect()
            }
            Axis::Logarithmic(_) | Axis::Percentiles => {
                let first = low.log10().floor() as i32;
                (first..=(high.log10().ceil() as i32).max(first + 1)).map(|power| 10f64.powi(power)).collect()
            }
        };
        Self { axis, ticks }
    }
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let place = |value: f64| match self.axis {
            Axis::Linear(_) => value,
            Axis::Steps(_) => self.ticks.partition_point(|&tick| tick < value) as f64,
            Axis::Logarithmic(_) | Axis::Percentiles => value.ln(),
        };
        let (first, last) = (place(self.range().start), place(self.range().end));
        from + (f64::from(to - from) * (place(*value) - first) / (last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> Range<f64> {
        self.ticks[0]..self.ticks[self.ticks.len() - 1]
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, &value: &f64) -> String {
        let (number, suffix) = match (self.axis, value) {
            (Axis::Percentiles, _) => (100.0 - 100.0 / value, "%"),
            (Axis::Steps(_), _) | (_, ..1e3) => (value, ""),
            (_, ..1e6) => (value / 1e3, "k"),
            _ => (value / 1e6, "M"),
        };
        format!("{}{suffix}", (number * 1e9).round() / 1e9)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_covers_its_values_with_round_ticks() {
        let labels = |axis, values: &[f64]| {
            let scale = Scale::new(axis, values.into());
            Vec::from_iter(scale.ticks.iter().map(|tick| scale.format_ext(tick))).join(" ")
        };
        assert_eq!(labels(Axis::Linear(""), &[410_000.0]), "0 100k 200k 300k 400k 500k");
        assert_eq!(labels(Axis::Linear(""), &[0.0]), "0 0.2 0.4 0.6 0.8 1");
        assert_eq!(labels(Axis::Logarithmic(""), &[0.4, 12.0]), "0.1 1 10 100");
        assert_eq!(labels(Axis::Logarithmic(""), &[]), "1 10");
        assert_eq!(labels(Axis::Steps(""), &[4096.0, 1.0, 64.0, 1.0]), "1 64 4096");
        assert_eq!(labels(Axis::Percentiles, &[1.0, 900.0]), "0% 90% 99% 99.9%");
    }

    #[test]
    fn a_name_stays_text_and_a_point_with_no_place_is_left_out() {
        let lines = vec![Line { name: "<b>&".into(), points: vec![(1.0, 0.0), (2.0, f64::NAN), (3.0, 5.0)] }];
        let svg = Chart { title: "", x: Axis::Linear(""), y: Axis::Logarithmic(""), lines }.svg().unwrap();
        assert!(svg.contains("&lt;b&gt;&amp;") && !svg.contains("<b>"), "{svg}");
        assert_eq!(svg.matches("<circle").count(), 1);
    }
}
