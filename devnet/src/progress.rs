//! Progress on standard error. Nothing is drawn unless that is a terminal.

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// Rare enough to cost a running load nothing.
const DRAWS_PER_SECOND: u8 = 4;

/// A bar that clears itself when dropped.
pub fn bar(activity: &'static str, len: usize) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg:>9} [{bar:40}] {human_pos}/{human_len}, {eta} left");
    let target = ProgressDrawTarget::stderr_with_hz(DRAWS_PER_SECOND);
    ProgressBar::with_draw_target(Some(len as u64), target)
        .with_style(style.expect("the template is valid").progress_chars("=> "))
        .with_message(activity)
        .with_finish(ProgressFinish::AndClear)
}

/// A count with commas between its thousands.
pub fn grouped(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}
