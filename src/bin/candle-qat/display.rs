//! The progress of a run.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::Result;
use candle_qat::llm::{Progress, Stage};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

use crate::log::say;

/// A log gets a line at least this often, as long as the run moves.
const QUIET: Duration = Duration::from_secs(30);

/// A bar on a terminal, and lines anywhere else.
pub struct Display {
    pub bar: ProgressBar,
    /// The last stage and block shown, and whether they were from an earlier run.
    shown: Option<(Stage, Option<usize>, bool)>,
    /// When this run's own work began, and at which step.
    start: Option<(Instant, usize)>,
    /// The time of the whole run, as expected and then at its pace so far.
    whole: Duration,
    last_line: Instant,
}

impl Display {
    pub fn new(expected: Duration) -> Result<Self> {
        let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(
            "{bar:30} {percent:>3}%  {msg}",
        )?);
        Ok(Self {
            bar,
            shown: None,
            start: None,
            whole: expected,
            last_line: Instant::now(),
        })
    }

    pub fn show(&mut self, progress: Progress) {
        let Progress {
            done,
            total,
            stage,
            block,
            resumed,
            ..
        } = progress;
        let now = (stage, block, resumed);
        let is_new = self.shown.replace(now) != Some(now);
        let is_due = is_new || self.last_line.elapsed() >= QUIET;
        if !resumed && (is_due || stage == Stage::Writing) {
            // Only long stretches give the pace: much of a block's time lies outside its steps.
            let (time, step) = *self.start.get_or_insert((Instant::now(), done));
            if done - step > total / 50 {
                self.whole = time.elapsed().mul_f64(total as f64 / (done - step) as f64);
            }
        }
        let status = match resumed {
            true => "taken from the earlier run".to_owned(),
            false => format!(
                "about {} left",
                HumanDuration(
                    self.whole
                        .mul_f64((total - done) as f64 / total.max(1) as f64)
                )
            ),
        };
        let message = match (stage, block) {
            (_, Some(block)) => format!("block {block}, {status}"),
            (Stage::Writing, _) => format!("the model's own text, {status}"),
            (Stage::Survey, _) => format!("the sensitivity of its tensors, {status}"),
            (Stage::Embedding, _) => format!("the embedding, {status}"),
            (Stage::Report, _) => "reading the output back".to_owned(),
            _ => format!("last pass, {status}"),
        };
        if is_due {
            self.last_line = Instant::now();
            if !std::io::stderr().is_terminal() {
                say(format_args!("{:>3}%  {message}", 100 * done / total.max(1)));
            }
        }
        self.bar.set_length(total as u64);
        self.bar.set_position(done as u64);
        self.bar.set_message(message);
    }
}
