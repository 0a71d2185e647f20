//! What a long run must not lose, miss or pass over.

use std::panic::{AssertUnwindSafe, catch_unwind};

use candle_qat::llm::{Progress, Stage};

use super::*;

fn settings(format: Format) -> Quantize {
    small(format).windows(16).batch(2).steps(8).distil_steps(2)
}

fn run(tiny: &Tiny, settings: &Quantize, name: &str) -> Result<Vec<Progress>> {
    let mut seen = Vec::new();
    settings.run(
        &open(&tiny.path),
        &Text::generated(),
        tiny.beside(name),
        |now| seen.push(now),
    )?;
    Ok(seen)
}

fn stop(tiny: &Tiny, settings: &Quantize, is_far_enough: impl Fn(Progress) -> bool) {
    let watch = |now| assert!(!is_far_enough(now), "stopping on purpose");
    let run = || {
        settings.run(
            &open(&tiny.path),
            &Text::generated(),
            tiny.beside("out.gguf"),
            watch,
        )
    };
    assert!(catch_unwind(AssertUnwindSafe(run)).is_err());
}

fn is_as_if_unbroken(tiny: &Tiny, settings: &Quantize) -> Result<bool> {
    run(tiny, settings, "unbroken.gguf")?;
    Ok(std::fs::read(tiny.beside("out.gguf"))? == std::fs::read(tiny.beside("unbroken.gguf"))?)
}

#[test]
fn changed_settings_keep_the_stages_that_they_leave_valid() -> Result<()> {
    let (tiny, first) = (Tiny::new("llama"), settings(Format::Q4_0));
    stop(&tiny, &first, |now| now.stage == Stage::LastPass);
    assert_refused(
        run(&tiny, &first.clone().windows(12), "out.gguf"),
        &[
            "`windows` (it was 16, and is 12)",
            "block-*",
            "keeps the other stages",
        ],
    );
    let shorter = first.clone().distil_steps(1);
    let seen = run(&tiny, &shorter, "out.gguf")?;
    assert!(
        seen.iter()
            .all(|now| now.resumed == (now.stage != Stage::LastPass))
    );
    assert!(is_as_if_unbroken(&tiny, &shorter)?);

    stop(&tiny, &first, |now| now.stage == Stage::Blocks);
    let fewer = first.windows(12).steps(9);
    let seen = run(&tiny, &fewer, "out.gguf")?;
    assert!(
        seen.iter()
            .all(|now| now.resumed == (now.stage == Stage::Writing))
    );
    assert!(is_as_if_unbroken(&tiny, &fewer)?);
    Ok(())
}

#[test]
fn one_changed_bit_in_any_kept_stage_is_noticed_before_any_work() -> Result<()> {
    let (tiny, settings) = (Tiny::new("llama"), settings(Format::Size(60_000)));
    stop(&tiny, &settings, |now| now.block == Some(1));
    for name in ["text-0.u32", "metric-0.f32", "types.bytes", "block-0.bytes"] {
        let path = tiny.beside("out.gguf.partial").join(name);
        let mut bytes = std::fs::read(&path)?;
        *bytes.last_mut().unwrap() ^= 1;
        std::fs::write(&path, bytes)?;
        let (model, out) = (open(&tiny.path), tiny.beside("out.gguf"));
        assert_refused(
            settings.run(&model, &Text::generated(), out, |_| panic!("work began")),
            &[name, "damaged"],
        );
        std::fs::remove_file(path)?;
    }
    run(&tiny, &settings, "out.gguf")?;
    assert!(is_as_if_unbroken(&tiny, &settings)?);
    Ok(())
}

#[test]
fn weights_that_change_during_a_run_are_noticed() -> Result<()> {
    let tiny = Tiny::new("llama");
    let (path, out) = (tiny.path.join("model.safetensors"), tiny.beside("out.gguf"));
    let mut bytes = std::fs::read(&path)?;
    let at = bytes.len() - 4;
    bytes[at] ^= 1;
    let change = |now: Progress| {
        if now.stage == Stage::LastPass {
            std::fs::write(&path, &bytes).unwrap();
        }
    };
    assert_refused(
        settings(Format::Q4_0).run(&open(&tiny.path), &Text::generated(), &out, change),
        &["changed during the run"],
    );
    assert!(!out.exists());
    Ok(())
}

#[test]
fn a_resumed_run_never_passes_its_size() -> Result<()> {
    let (tiny, settings) = (Tiny::new("llama"), settings(Format::Size(60_000)));
    let text = Text::new(prose(1, 1500));
    let run = |stops: bool| {
        let watch = |now: Progress| assert!(!stops || now.block.is_none(), "stopping on purpose");
        settings.run(&open(&tiny.path), &text, tiny.beside("out.gguf"), watch)
    };
    assert!(catch_unwind(AssertUnwindSafe(|| run(true))).is_err());
    tiny.write("chat_template.jinja", "x".repeat(6000));
    assert_refused(run(false), &["no longer fit", "types.bytes"]);
    std::fs::remove_file(tiny.beside("out.gguf.partial/types.bytes"))?;
    run(false)?;
    assert!(tiny.beside("out.gguf").metadata()?.len() <= 60_000);
    Ok(())
}

#[test]
fn a_size_with_room_for_all_takes_a_copy_alone() -> Result<()> {
    let tiny = Tiny::new("llama");
    for settings in [
        nearest(Format::Size(1 << 30)),
        settings(Format::Size(1 << 30)),
    ] {
        let only_copies =
            |now: Progress| assert!(matches!(now.stage, Stage::Blocks | Stage::Report));
        let report = settings.run_and_report(
            &open(&tiny.path),
            &Text::generated(),
            tiny.beside("out.gguf"),
            only_copies,
        )?;
        assert!(report.notes[0].contains("no matrix was quantized"));
        assert!(bits(&logits(&tiny.beside("out.gguf"))) == bits(&logits(&tiny.path)));
    }
    Ok(())
}

#[test]
fn a_folders_name_for_a_file_is_refused_before_the_work() {
    let tiny = Tiny::new("llama");
    for name in ["new/", "new.gguf/."] {
        let run = settings(Format::Q4_0).run(
            &open(&tiny.path),
            &Text::generated(),
            tiny.beside(name),
            |_| panic!("work began"),
        );
        assert_refused(run, &["names a folder"]);
    }
}

#[test]
fn an_infinite_perplexity_is_reported() -> Result<()> {
    let tiny = Tiny::new("llama");
    tiny.edit_tensors(|tensors| {
        let norm = tensors.get_mut("model.norm.weight").unwrap();
        *norm = (&*norm * 1e4).unwrap();
    });
    let (model, text) = (open(&tiny.path), Text::new(prose(1, 1500)));
    let report =
        settings(Format::Q8_0).run_and_report(&model, &text, tiny.beside("out.gguf"), |_| {})?;
    assert_eq!(report.tuned.unwrap().perplexity, f64::INFINITY);
    Ok(())
}

#[cfg(feature = "cli")]
#[test]
fn a_log_that_nobody_reads_ends_no_run() -> Result<()> {
    let tiny = Tiny::new("llama");
    let (reader, writer) = std::io::pipe()?;
    drop(reader);
    let mut command = super::command::isolated(
        &tiny,
        "quantize model --format q4_0 --steps 4 --windows 4 --context 16 --out out.gguf",
    );
    assert!(
        command
            .stdout(writer.try_clone()?)
            .stderr(writer)
            .status()?
            .success()
    );
    assert!(tiny.beside("out.gguf").exists());
    Ok(())
}

#[test]
fn a_config_of_millions_of_values_is_refused_in_little_memory() {
    let tiny = Tiny::new("llama");
    for value in ["0,", "{\"a\":0},"] {
        tiny.write(
            "config.json",
            format!("{{\"a\": [{}0]}}", value.repeat(20_000_000 / value.len())),
        );
        assert_refused(Model::open(&tiny.path, CPU), &["config.json", "limit"]);
    }
}
