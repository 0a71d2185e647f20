//! Times pieces of work against each other.

use std::hint::black_box;
use std::time::{Duration, Instant};

use candle_core::{Device, Result};

pub type Work<'a> = (String, Box<dyn FnMut() -> Result<()> + 'a>);

pub const CPU: &Device = &Device::Cpu;

pub fn work<'a, R>(name: impl Into<String>, mut run: impl FnMut() -> Result<R> + 'a) -> Work<'a> {
    (
        name.into(),
        Box::new(move || run().map(|result| drop(black_box(result)))),
    )
}

/// Prints each work's median time in nanoseconds over `per`. They take turns, so that a slow
/// spell of the machine falls on all alike.
pub fn race(section: &str, per: usize, mut works: Vec<Work>) -> Result<()> {
    let mut times = vec![Vec::new(); works.len()];
    for _ in 0..9 {
        for ((_, run), times) in works.iter_mut().zip(&mut times) {
            run()?;
            let (start, mut count) = (Instant::now(), 0);
            while start.elapsed() < Duration::from_millis(15) {
                run()?;
                count += 1;
            }
            times.push(start.elapsed().as_nanos() as f64 / (count * per) as f64);
        }
    }
    for ((name, _), mut times) in works.into_iter().zip(times) {
        times.sort_by(f64::total_cmp);
        println!("{section}/{name}\t{:.4}", times[times.len() / 2]);
    }
    Ok(())
}
