//! Progress bars on standard error. They show only on a terminal, and vanish when dropped.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

const REDRAW_INTERVAL: Duration = Duration::from_millis(100);

/// Runs `work`, and meanwhile shows how many bytes are done, and out of how many.
pub fn polling<T>(
    doing: &'static str,
    done_bytes: impl Fn() -> u64 + Send,
    total_bytes: impl Fn() -> u64 + Send,
    work: impl FnOnce() -> T,
) -> T {
    let (bar, (working, ended)) = (bytes(doing, Some(total_bytes().max(1))), mpsc::channel::<()>());
    thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(REDRAW_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let done_bytes = done_bytes();
                bar.set_length(total_bytes().max(done_bytes));
                bar.set_position(done_bytes);
            }
        });
        let _working = working;
        work()
    })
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
        bar.enable_steady_tick(REDRAW_INTERVAL);
    }
    bar
}
