//! Progress bars on standard error. They show only on a terminal, and vanish when dropped.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

pub fn spinner(doing: &'static str) -> ProgressBar {
    start(doing, None, "{spinner} {msg} ({elapsed})")
}

pub fn rows(doing: &'static str, total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{msg} {wide_bar} {human_pos}/{human_len} rows ({eta} left)",
        None => "{spinner} {msg} {human_pos} rows ({elapsed})",
    };
    start(doing, total, template)
}

pub fn bytes(doing: &'static str, total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{msg} {wide_bar} {bytes}/{total_bytes} ({eta} left)",
        None => "{spinner} {msg} {bytes} ({elapsed})",
    };
    start(doing, total, template)
}

fn start(doing: &'static str, total: Option<u64>, template: &str) -> ProgressBar {
    let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::stderr())
        .with_style(ProgressStyle::with_template(template).expect("the templates are valid"))
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}
