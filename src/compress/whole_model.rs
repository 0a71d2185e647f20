//! Tunes the scales of a whole model together, towards the float model's outputs, and keeps as much of
//! that as helps on samples that it has not seen.
//!
//! The codes stay. Each makes up for others, and the noisy gradient of one sample would undo that.

use std::ops::Range;
use std::time::Instant;

use candle_core::Result;

use crate::parallel::team::Team;

/// The quarters of the whole change that are tried. A part of it has much less of its noise.
const QUARTERS: [u8; 3] = [4, 2, 1];

/// A quantized model whose scales can learn: one that is in memory, or one that is read a block at a time.
pub(crate) trait WholeModel {
    /// Takes one of so many `steps`.
    fn step(&mut self, step: usize, steps: usize) -> Result<()>;

    /// How many more steps of so many `seconds` there is time for. None keeps to the plan.
    fn steps_left(&self, _seconds: f64) -> Result<Option<usize>> {
        Ok(None)
    }

    /// After the last step, has only this share of what all steps have changed count.
    fn keep(&mut self, share: f64) -> Result<()>;

    /// On samples that no step has seen.
    fn error(&mut self) -> Result<f64>;
}

/// Takes the `steps`, and returns the share of their change that is kept. That may be 0.
pub(crate) fn tune(
    model: &mut impl WholeModel,
    mut steps: Range<usize>,
    team: &Team,
) -> Result<f64> {
    let (first, began) = (steps.start, Instant::now());
    while let Some(step) = steps.next() {
        model.step(step, steps.end)?;
        let each = began.elapsed().as_secs_f64() / (step + 1 - first) as f64;
        if let Some(left) = model.steps_left(each)? {
            steps.end = steps.start + left;
        }
    }
    let mut error_with = |quarters: u8| {
        model.keep(f64::from(quarters) / 4.0)?;
        model.error()
    };
    let mut best = (error_with(0)?, 0);
    for quarters in QUARTERS {
        let error = error_with(quarters)?;
        match error < best.0 {
            true => best = (error, quarters),
            false if best.1 > 0 => break,
            false => {}
        }
    }
    // Every rank takes the first one's word, should they differ in the last bits.
    let agreed = team.first("judging the whole model's tuning", || Ok(vec![best.1]))?;
    let share = agreed
        .first()
        .map_or(0.0, |&quarters| f64::from(quarters) / 4.0);
    model.keep(share).map(|()| share)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its error is least at one share, and it has time for so many steps.
    struct Bowl {
        best: f64,
        share: f64,
        time: Option<usize>,
        taken: Vec<[usize; 2]>,
    }

    impl WholeModel for Bowl {
        fn step(&mut self, step: usize, steps: usize) -> Result<()> {
            self.taken.push([step, steps]);
            Ok(())
        }

        fn steps_left(&self, _: f64) -> Result<Option<usize>> {
            Ok(self.time.map(|time| time - self.taken.len()))
        }

        fn keep(&mut self, share: f64) -> Result<()> {
            self.share = share;
            Ok(())
        }

        fn error(&mut self) -> Result<f64> {
            Ok((self.share - self.best).abs())
        }
    }

    #[test]
    fn it_follows_the_time_and_keeps_the_share_with_the_least_error() -> Result<()> {
        for (best, kept) in [
            (2.0, 1.0),
            (0.6, 0.5),
            (0.3, 0.25),
            (0.1, 0.0),
            (f64::NAN, 0.0),
        ] {
            for (time, taken) in [
                (None, &[[1, 3], [2, 3]][..]),
                (Some(3), &[[1, 3], [2, 4], [3, 4]]),
            ] {
                let mut bowl = Bowl {
                    best,
                    share: 1.0,
                    time,
                    taken: Vec::new(),
                };
                assert_eq!(tune(&mut bowl, 1..3, &Team::alone())?, kept);
                assert_eq!((bowl.share, &bowl.taken[..]), (kept, taken));
            }
        }
        Ok(())
    }
}
