//! What a run expects to take, and how it fits itself to its memory and its time.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use candle_qat::llm::{Estimate, Progress};

use super::*;

fn settings() -> Quantize {
    Quantize::new(Format::Q4_0).context(32)
}

fn estimate(tiny: &Tiny, settings: &Quantize) -> Result<Estimate> {
    settings.estimate(
        &open(&tiny.path),
        &Text::generated(),
        tiny.beside("out.gguf"),
    )
}

fn effort(estimate: &Estimate) -> [usize; 3] {
    [estimate.steps, estimate.distil_steps, estimate.windows]
}

fn bytes_in(path: &Path) -> u64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |about| about.len()),
    }
}

#[test]
fn an_estimate_writes_nothing_and_has_room_for_the_work_and_the_output() -> Result<()> {
    let (tiny, settings) = (
        Tiny::sized("llama", 256),
        settings().steps(8).windows(8).distil_steps(0),
    );
    let (expected, mut kept) = (estimate(&tiny, &settings)?, 0);
    assert_eq!(tiny.root.path().read_dir()?.count(), 1);
    assert_eq!(effort(&expected), [8, 0, 8]);
    let watch = |_| kept = kept.max(bytes_in(&tiny.beside("out.gguf.partial")));
    settings.run(
        &open(&tiny.path),
        &Text::generated(),
        tiny.beside("out.gguf"),
        watch,
    )?;
    let ratio = expected.disk as f64 / (kept + bytes_in(&tiny.beside("out.gguf"))) as f64;
    assert!((0.95..1.05).contains(&ratio), "{ratio}");
    Ok(())
}

#[test]
fn less_memory_takes_fewer_windows_and_too_little_is_refused_before_the_work() -> Result<()> {
    let (tiny, settings) = (Tiny::sized("llama", 256), settings().context(128));
    let free = estimate(&tiny, &settings)?;
    assert!(free.windows == 128 && free.notes.is_empty());
    let limit = free.memory * 3 / 4;
    let fitted = estimate(&tiny, &settings.clone().memory(limit))?;
    assert!(fitted.memory <= limit && fitted.windows < 128 && fitted.steps == free.steps);
    assert!(fitted.notes[0].contains(&format!("on {} windows", fitted.windows)));
    for settings in [
        settings.clone().memory(limit).windows(128),
        settings.memory(1 << 20),
    ] {
        let run = settings.run(
            &open(&tiny.path),
            &Text::generated(),
            tiny.beside("out.gguf"),
            |_| panic!("work began"),
        );
        assert_refused(
            run,
            &["needs about", "of memory", "fewer or shorter windows"],
        );
    }
    Ok(())
}

#[test]
fn more_time_buys_steps_and_text_but_leaves_what_is_set() -> Result<()> {
    let tiny = Tiny::sized("llama", 256);
    // A thousand times apart, so that no load on the machine can turn them round.
    let [short, long] = [20, 20_000].map(|seconds| settings().time(Duration::from_secs(seconds)));
    let [less, more] = [&short, &long].map(|settings| effort(&estimate(&tiny, settings).unwrap()));
    assert!(
        less[0] < more[0] && less[1] < more[1] && less[2] <= more[2],
        "{less:?} {more:?}"
    );
    let set = estimate(&tiny, &long.steps(5).windows(7))?;
    assert_eq!([set.steps, set.windows], [5, 7]);
    assert_refused(
        estimate(&tiny, &settings().time(Duration::from_nanos(1))),
        &["shortest run", "more time"],
    );
    Ok(())
}

#[test]
fn a_wide_model_takes_steps_only_if_they_are_many_or_set_and_says_so() -> Result<()> {
    let tiny = Tiny::sized("llama", 1024);
    let plain = estimate(&tiny, &settings())?;
    assert_eq!(effort(&plain), [0, 32, 128]);
    assert!(
        plain.notes[0].contains("fewer than 512"),
        "{:?}",
        plain.notes
    );
    let set = estimate(&tiny, &settings().steps(16))?;
    assert!(effort(&set) == [16, 2, 128] && set.notes.is_empty());
    let long = estimate(&tiny, &settings().time(Duration::from_secs(200_000)))?;
    assert!(long.steps >= 512 && long.notes.is_empty());
    Ok(())
}

#[test]
fn a_resumed_run_keeps_its_plan_with_more_memory() -> Result<()> {
    let (tiny, settings) = (
        Tiny::sized("llama", 256),
        settings().context(128).time(Duration::from_secs(20_000)),
    );
    let free = estimate(&tiny, &settings)?;
    let planned = estimate(&tiny, &settings.clone().memory(free.memory / 2))?;
    assert!(planned.windows < free.windows);
    let (first, stop) = (settings.clone().following(&planned), |_: Progress| {
        panic!("stopping on purpose")
    });
    let run = || {
        first.run(
            &open(&tiny.path),
            &Text::generated(),
            tiny.beside("out.gguf"),
            stop,
        )
    };
    assert!(catch_unwind(AssertUnwindSafe(run)).is_err());
    assert_eq!(effort(&estimate(&tiny, &settings)?), effort(&planned));
    Ok(())
}

#[cfg(feature = "cli")]
#[test]
fn the_command_starts_with_its_estimate_and_a_dry_run_stops_there() -> Result<()> {
    let tiny = Tiny::new("llama");
    let run = |more: &str| {
        let flags = format!(
            "quantize model --format q4_0 --steps 4 --windows 4 --context 16 --memory 2GB --out out.gguf{more}"
        );
        super::command::isolated(&tiny, &flags).output()
    };
    let printed: Value = serde_json::from_slice(&run(" --dry-run --json")?.stdout).unwrap();
    editing::assert_holds(
        &printed,
        json!({"steps": 4, "windows": 4, "memory_limit": 2_000_000_000u64}),
    );
    assert!(
        ["seconds", "memory", "disk"]
            .iter()
            .all(|key| printed[key].as_f64().unwrap() > 0.0)
    );
    assert!(
        run(" --dry-run")?.stdout.starts_with(b"expected: about")
            && !tiny.beside("out.gguf").exists()
    );
    assert!(run("")?.stderr.starts_with(b"expected: about") && tiny.beside("out.gguf").exists());
    Ok(())
}
