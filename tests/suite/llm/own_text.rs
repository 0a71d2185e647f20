//! Runs for which the model writes its own text.

use std::panic::{AssertUnwindSafe, catch_unwind};

use candle_qat::llm::{Progress, Stage};

use super::*;

/// 100 windows for the blocks and 8 for the last pass, which makes two batches of 56.
fn settings() -> Quantize {
    small(Format::Q4_0).windows(100).steps(8)
}

/// Runs until `stop` says so, and returns the windows of the first batch.
fn stopped(
    tiny: &Tiny,
    settings: &Quantize,
    name: &str,
    stop: impl Fn(Progress) -> bool,
) -> Vec<Vec<u32>> {
    let watch = |progress| assert!(!stop(progress), "stopping on purpose");
    let run = || {
        settings.run(
            &open(&tiny.path),
            &Text::generated(),
            tiny.beside(name),
            watch,
        )
    };
    assert!(catch_unwind(AssertUnwindSafe(run)).is_err());
    let kept = std::fs::read(tiny.beside(&format!("{name}.partial/text-0.u32"))).unwrap();
    let tokens = Vec::from_iter(
        kept.as_chunks()
            .0
            .iter()
            .map(|&token| u32::from_le_bytes(token)),
    );
    tokens.chunks(32).map(Vec::from).collect()
}

fn has_written(progress: Progress) -> bool {
    progress.stage != Stage::Writing
}

#[test]
fn tuning_on_it_beats_nearest_rounding_through_sliding_windows() -> Result<()> {
    for family in ["mistral", "gemma3_text"] {
        let (tiny, settings) = (
            Tiny::new(family),
            small(INT4).windows(16).batch(1).steps(24),
        );
        let report = settings.run_and_report(
            &open(&tiny.path),
            &Text::generated(),
            tiny.beside("out"),
            |_| {},
        )?;
        let [tuned, untuned] =
            [report.tuned, report.untuned].map(|score| score.unwrap().kl_divergence.unwrap());
        assert!(tuned < untuned, "{family}: {tuned} against {untuned}");
    }
    Ok(())
}

#[test]
fn half_of_it_are_chats_and_all_but_its_openings_is_drawn_from_the_model() -> Result<()> {
    let tiny = Tiny::new("mistral");
    let template = "{% for m in messages %}{{ m.role[:2] }}. {{ m.content }}<end>{% endfor %}";
    tiny.write(
        "tokenizer_config.json",
        json!({"bos_token": "<end>", "add_bos_token": true, "chat_template": template}),
    );
    let (model, windows) = (
        open(&tiny.path),
        stopped(&tiny, &settings(), "a", has_written),
    );
    let (mut surprises, opening) = (Vec::new(), model.tokenize(&Text::new("<end>us."), 9)?);
    for (index, window) in windows.iter().enumerate() {
        assert!(
            window[0] == 33 && window.starts_with(&opening) == (index % 2 == 0),
            "{window:?}"
        );
        let logs = candle_nn::ops::log_softmax(&model.logits(window)?, 1)?.to_vec2::<f32>()?;
        // A phrase takes up to half of a window.
        let first = if index % 4 < 2 { 4 } else { 16 };
        surprises.extend((first..32).map(|at| {
            let entropy: f32 = logs[at - 1].iter().map(|log| -log * log.exp()).sum();
            -logs[at - 1][window[at] as usize] - entropy
        }));
    }
    // At temperature 1, a token is on average as surprising as the entropy says.
    let deviations =
        surprises.iter().sum::<f32>() / surprises.iter().map(|x| x * x).sum::<f32>().sqrt();
    assert!(deviations.abs() < 3.0, "{deviations}");
    assert_eq!(stopped(&tiny, &settings(), "b", has_written), windows);
    let others = stopped(&tiny, &settings().seed(1), "c", has_written);
    assert!(others.iter().all(|other| !windows.contains(other)));
    // The seed picks a random first word, but not a phrase.
    let start_alike = |first: usize| {
        (first..windows.len())
            .step_by(4)
            .all(|at| windows[at][1] == others[at][1])
    };
    assert!(!start_alike(1) && start_alike(3));
    Ok(())
}

#[test]
fn a_stopped_run_keeps_it() -> Result<()> {
    let (tiny, mut seen) = (Tiny::new("llama"), Vec::new());
    let (model, text, out) = (open(&tiny.path), Text::generated(), tiny.beside("out"));
    settings().run(&model, &text, tiny.beside("unbroken"), |_| {})?;
    stopped(&tiny, &settings(), "out", |_| {
        tiny.beside("out.partial/text-0.u32").exists()
    });
    assert_refused(
        settings().seed(1).run(&model, &text, &out, |_| {}),
        &["unfinished run"],
    );
    let kept = std::fs::read(tiny.beside("out.partial/text-0.u32"))?;
    std::fs::write(tiny.beside("out.partial/text-0.u32"), &kept[4..])?;
    assert_refused(
        settings().run(&model, &text, &out, |_| {}),
        &["text-0.u32", "delete"],
    );
    std::fs::write(tiny.beside("out.partial/text-0.u32"), kept)?;
    settings().run_and_report(&model, &text, &out, |progress| seen.push(progress))?;
    assert!(seen.is_sorted_by_key(|progress| progress.done) && seen[0].done > 0);
    let mut stages = Vec::from_iter(
        seen.iter()
            .map(|progress| (progress.stage, progress.resumed)),
    );
    stages.dedup();
    let fresh = [
        Stage::Writing,
        Stage::Blocks,
        Stage::LastPass,
        Stage::Report,
    ]
    .map(|stage| (stage, false));
    assert_eq!(stages, [&[(Stage::Writing, true)], &fresh[..]].concat());
    assert!(std::fs::read(out)? == std::fs::read(tiny.beside("unbroken"))?);
    Ok(())
}

#[test]
fn what_cannot_be_written_is_refused_before_any_work() {
    let (tiny, text) = (Tiny::new("llama"), Text::generated());
    let run = |settings: Quantize| {
        settings.run(&open(&tiny.path), &text, tiny.beside("out"), |_| {
            panic!("work began")
        })
    };
    assert_refused(run(settings().windows(usize::MAX)), &["limit"]);
    tiny.write("chat_template.jinja", "abcdefgh{{ messages[0].content }}");
    assert_refused(run(settings().context(8)), &["8 tokens", "longer context"]);
    tiny.write("chat_template.jinja", "{{ raise_exception('No') }}");
    assert_refused(run(settings()), &["give it a text", "No"]);
    assert_refused(
        open(&tiny.path).score(&text, 8, 1, None),
        &["generated", "Text::open"],
    );
    assert_refused(open(&tiny.path).tokenize(&text, 8), &["generated"]);
}
