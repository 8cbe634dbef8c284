//! Showing how far a long command has got: as a bar on a terminal, and elsewhere as lines.

use std::time::{Duration, Instant};

use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use loggos_client::admin::{Admin, Goal, Step};

use crate::logs::say;

const POLL: Duration = Duration::from_millis(100);
/// How often a count is told where there is no terminal.
const REPORT_EVERY: Duration = Duration::from_secs(5);

/// Shows the progress towards `goal`. Returns false if a new node does not answer within `patience`.
pub(crate) async fn pursue(admin: &mut Admin, goal: &Goal, patience: Duration) -> anyhow::Result<bool> {
    let bar =
        ProgressBar::new(0).with_style(ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len} groups")?);
    let (start, mut shown) = (Instant::now(), None);
    loop {
        match admin.pursue(goal).await.inspect_err(|_| bar.finish_and_clear())? {
            Step::NotStarted if start.elapsed() >= patience => return Ok(false),
            Step::Done => break,
            Step::Wait { task, left, .. } => {
                if bar.is_hidden() && shown.as_ref() != Some(&(task.clone(), left)) {
                    say!("{task}{}", if left > 0 { format!(": {left} groups to go") } else { String::new() });
                }
                let before = if bar.message() == task { bar.length().unwrap_or(0) } else { 0 };
                bar.set_length(before.max(left as u64));
                bar.set_position(before.saturating_sub(left as u64));
                bar.set_message(task.clone());
                shown = Some((task, left));
            }
            _ => {}
        }
        tokio::time::sleep(POLL).await;
    }
    bar.finish_and_clear();
    Ok(true)
}

/// Says what the cluster is still left to do about, once a command has succeeded.
pub(crate) async fn show_warnings(admin: &mut Admin) {
    for warning in admin.status().await.iter().flat_map(|status| status.warnings()) {
        say!("Warning: {warning}.");
    }
}

/// Shows how many `things` are done, of how many.
pub(crate) fn counter(things: &'static str) -> impl FnMut(u64, u64) {
    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} {msg}").expect("it is valid");
    let bar =
        ProgressBar::new(0).with_style(style).with_message(things).with_finish(ProgressFinish::AndClear);
    let mut told = Instant::now();
    move |done, total| {
        bar.set_length(total);
        bar.set_position(done);
        if bar.is_hidden() && told.elapsed() >= REPORT_EVERY {
            told = Instant::now();
            say!("{} of {} {things}", HumanCount(done), HumanCount(total));
        }
    }
}
