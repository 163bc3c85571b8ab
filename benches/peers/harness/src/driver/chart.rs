//! The SVG chart of the main suite: a group of bars for each workload, on a logarithmic axis.

use anyhow::{Result, ensure};

use super::compare::RatioRow;

const TITLE: &str = "Pentimento over the best peer of each row";
const SUBTITLE: &str = "Commits a second, serializable; medians of interleaved rounds";

const WIDTH: f64 = 760.0;
const PLOT_LEFT: f64 = 190.0;
const PLOT_RIGHT: f64 = WIDTH - 130.0;
const PLOT_TOP: f64 = 92.0;
const BAR_PITCH: f64 = 14.0;
const GROUP_GAP: f64 = 9.0;

const INK: &str = "#1f2933";
const FAINT_INK: &str = "#66727f";
const GRID: &str = "#e1e5ea";

/// One colour for each number of threads, in rising order.
const BAR_COLOURS: [&str; 3] = ["#86b3dc", "#23629f", "#d08a2e"];

/// One bar.
struct Bar<'a> {
    row: &'a RatioRow,
    ratio: f64,
    peer: &'a str,
}

pub(super) fn draw(rows: &[RatioRow]) -> Result<String> {
    let bars: Vec<_> = rows
        .iter()
        .filter_map(|row| {
            let peer = &row.baseline.as_ref()?.name;
            let ratio = row.ratio?.median;
            ratio.is_normal().then_some(Bar { row, ratio, peer })
        })
        .collect();
    ensure!(!bars.is_empty(), "there is nothing to chart: run the main suite with a peer");
    let groups: Vec<_> = bars
        .chunk_by(|a, b| (a.row.workload, a.row.mode) == (b.row.workload, b.row.mode))
        .collect();
    let mut threads: Vec<_> = bars.iter().map(|bar| bar.row.threads).collect();
    threads.sort_unstable();
    threads.dedup();
    let colour =
        |count| BAR_COLOURS[threads.partition_point(|&less| less < count) % BAR_COLOURS.len()];

    let doublings = bars.iter().map(|bar| bar.ratio.log2());
    let least = doublings.clone().fold(0.0, f64::min).floor();
    let most = doublings.fold(1.0, f64::max).ceil();
    let x =
        |ratio: f64| PLOT_LEFT + (ratio.log2() - least) / (most - least) * (PLOT_RIGHT - PLOT_LEFT);
    let bottom = PLOT_TOP + bars.len() as f64 * BAR_PITCH + groups.len() as f64 * GROUP_GAP;

    let height = bottom + 34.0;
    // The chart has its own background, so that it can be read on a dark page.
    let mut svg = rect(0.0, 0.0, WIDTH, height, "#fff");
    let (bold, faint) = ("font-size='17' font-weight='600'", format!("fill='{FAINT_INK}'"));
    svg += &text(20.0, 30.0, bold, TITLE);
    svg += &text(20.0, 50.0, &faint, SUBTITLE);
    for (place, &count) in threads.iter().enumerate() {
        let left = PLOT_LEFT + place as f64 * 100.0;
        let label = format!("{count} thread{}", if count == 1 { "" } else { "s" });
        svg += &rect(left, 67.0, 11.0, 11.0, colour(count));
        svg += &text(left + 16.0, 77.0, "", &label);
    }
    let centred = format!("{faint} text-anchor='middle'");
    for doubling in least as i32..=most as i32 {
        let ratio = 2_f64.powi(doubling);
        let line = if doubling == 0 { INK } else { GRID };
        svg += &rect(x(ratio) - 0.5, PLOT_TOP - 4.0, 1.0, bottom - PLOT_TOP + 4.0, line);
        svg += &text(x(ratio), bottom + 16.0, &centred, &format!("{ratio}×"));
    }

    let mut top = PLOT_TOP;
    for group in groups {
        let RatioRow { workload, mode, .. } = group[0].row;
        let label = format!("{workload}, {mode}");
        let middle = top + group.len() as f64 * BAR_PITCH / 2.0;
        svg += &text(PLOT_LEFT - 12.0, middle + 3.0, "text-anchor='end'", &label);
        for &Bar { row, ratio, peer } in group {
            let (left, right) = (x(ratio.min(1.0)), x(ratio.max(1.0)));
            svg += &rect(left, top, right - left, BAR_PITCH - 2.0, colour(row.threads));
            let decimals = if ratio < 1.5 { 2 } else { 1 };
            let label = format!("{ratio:.decimals$}× <tspan {faint}>{peer}</tspan>");
            svg += &text(right + 5.0, top + 10.0, "font-size='11'", &label);
            top += BAR_PITCH;
        }
        top += GROUP_GAP;
    }
    Ok(format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         viewBox='0 0 {WIDTH} {height}' font-family='Helvetica, Arial, sans-serif' \
         font-size='13' fill='{INK}'>\n{svg}</svg>\n"
    ))
}

fn rect(x: f64, y: f64, width: f64, height: f64, fill: &str) -> String {
    format!("<rect x='{x:.1}' y='{y:.1}' width='{width:.1}' height='{height:.1}' fill='{fill}'/>\n")
}

fn text(x: f64, y: f64, attributes: &str, markup: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' {attributes}>{markup}</text>\n")
}
