//! Runs that are stopped, and go on.

use std::panic::{AssertUnwindSafe, catch_unwind};

use candle_qat::llm::Progress;

use super::*;

fn settings() -> Quantize {
    small(Format::Q4_0).steps(8).distil_steps(3)
}

/// Runs until `done` units of work are done.
fn stop_at(tiny: &Tiny, done: usize, out: &Path) {
    let stop = |progress: Progress| assert!(progress.done < done, "stopping on purpose");
    let run = || settings().run(&open(&tiny.path), &Text::new(prose(1, 1500)), out, stop);
    assert!(catch_unwind(AssertUnwindSafe(run)).is_err() && !out.exists());
}

#[test]
fn a_stopped_run_resumes_to_the_same_bytes() -> Result<()> {
    let tiny = Tiny::new("qwen2");
    let unbroken = std::fs::read(tiny.quantize(&settings(), "unbroken.gguf")?)?;
    // In the second block, and half-way back in the second step of the last pass.
    for (done, second_is_finished) in [(12, false), (23, true)] {
        let (out, mut seen) = (tiny.beside(&format!("{done}.gguf")), Vec::new());
        stop_at(&tiny, done, &out);
        let half_written = tiny.beside(&format!("{done}.gguf.partial/notes/output"));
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
        assert_eq!(
            stages,
            [
                (Some(0), true),
                (Some(1), second_is_finished),
                (None, false)
            ]
        );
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
    stop_at(&tiny, 12, &tiny.beside("out.gguf"));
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
