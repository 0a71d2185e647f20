//! Runs that are stopped, and go on.

use std::panic::{AssertUnwindSafe, catch_unwind};

use candle_qat::llm::{Progress, Stage};

use super::*;

fn settings() -> Quantize {
    small(Format::Q4_0).steps(8).distil_steps(3)
}

/// Runs until it is told of a place for the `nth` time: a block, or else the last pass.
fn stop_at(tiny: &Tiny, (block, mut nth): (Option<usize>, usize), out: &Path) {
    let stop = |progress: Progress| {
        nth -= usize::from(progress.block == block);
        assert!(nth > 0, "stopping on purpose");
    };
    let run = || settings().run(&open(&tiny.path), &Text::new(prose(1, 1500)), out, stop);
    assert!(catch_unwind(AssertUnwindSafe(run)).is_err() && !out.exists());
}

#[test]
fn a_stopped_run_resumes_to_the_same_bytes() -> Result<()> {
    let tiny = Tiny::new("qwen2");
    let unbroken = std::fs::read(tiny.quantize(&settings(), "unbroken.gguf")?)?;
    // In the second block, and half-way back in the second step of the last pass.
    for (place, second_is_finished) in [((Some(1), 3), false), ((None, 8), true)] {
        let (out, mut seen) = (tiny.beside(&format!("{}.gguf", place.1)), Vec::new());
        stop_at(&tiny, place, &out);
        let half_written = out.with_extension("gguf.partial").join("notes/output");
        std::fs::create_dir(half_written)?;
        settings().run(
            &open(&tiny.path),
            &Text::new(prose(1, 1500)),
            &out,
            |progress| seen.push(progress),
        )?;
        assert!(seen.is_sorted_by_key(|progress| progress.done));
        assert!(seen.last().is_some_and(|last| last.done == last.total));
        let mut stages: Vec<_> = seen.iter().map(|p| (p.block, p.resumed)).collect();
        stages.dedup();
        let last_pass = [(None, true), (None, false)];
        assert_eq!(
            stages[..2],
            [(Some(0), true), (Some(1), second_is_finished)]
        );
        assert_eq!(stages[2..], last_pass[usize::from(!second_is_finished)..]);
        assert!(std::fs::read(out)? == unbroken);
    }
    Ok(())
}

#[test]
fn other_settings_or_one_other_weight_do_not_resume() -> Result<()> {
    let (tiny, message) = (
        Tiny::new("llama"),
        ["out.gguf.partial", "another model, text or settings"],
    );
    stop_at(&tiny, (Some(1), 3), &tiny.beside("out.gguf"));
    assert_refused(tiny.quantize(&settings().steps(9), "out.gguf"), &message);
    let block = |index: usize| tiny.beside(&format!("out.gguf.partial/block-{index}.bytes"));
    std::fs::rename(block(0), block(1))?;
    assert_refused(tiny.quantize(&settings().steps(9), "out.gguf"), &message);
    let path = tiny.path.join("model.safetensors");
    let (mut tensors, name) = (tensors_in(&path), "model.layers.0.mlp.up_proj.weight");
    let changed = tensors[name].slice_assign(&[95..96, 63..64], &Tensor::new(&[[0.5f32]], CPU)?)?;
    tensors.insert(name.to_owned(), changed);
    candle_core::safetensors::save(&tensors, &path)?;
    assert_refused(tiny.quantize(&settings(), "out.gguf"), &message);
    Ok(())
}

#[test]
fn a_damaged_save_of_the_last_pass_is_made_again() -> Result<()> {
    let tiny = Tiny::new("qwen2");
    let unbroken = std::fs::read(tiny.quantize(&settings(), "unbroken.gguf")?)?;
    stop_at(&tiny, (None, 8), &tiny.beside("out.gguf"));
    let saved = tiny.beside("out.gguf.partial/last-1-0-Gains.safetensors");
    let mut bytes = std::fs::read(&saved)?;
    *bytes.last_mut().unwrap() ^= 1;
    std::fs::write(saved, bytes)?;
    let watch = |now: Progress| assert!(now.stage != Stage::LastPass || !now.resumed);
    settings().run(
        &open(&tiny.path),
        &Text::new(prose(1, 1500)),
        tiny.beside("out.gguf"),
        watch,
    )?;
    assert!(std::fs::read(tiny.beside("out.gguf"))? == unbroken);
    Ok(())
}
