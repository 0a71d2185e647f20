//! The report that ends a run.

use super::*;

#[test]
fn it_describes_the_output_and_scores_windows_that_were_not_tuned_on() -> Result<()> {
    let tiny = Tiny::new("gemma3_text");
    // Twelve windows of 16 tokens, of which the blocks take nine and the last pass two.
    let letters = prose(1, 100).replace(
        |letter: char| !letter.is_ascii_lowercase() || letter == 'h',
        "",
    );
    let (model, text) = (open(&tiny.path), Text::new(&letters[..12 * 16]));
    for (format, name) in [(Format::Q4_0, "Q4_0"), (INT4, "int4")] {
        let settings = small(format)
            .windows(9)
            .context(16)
            .batch(1)
            .steps(16)
            .distil_steps(2);
        let report = settings.run_and_report(&model, &text, tiny.beside(name), |_| {})?;
        let (out, plain) = (
            tiny.beside(name),
            tiny.quantize(&nearest(format), &format!("plain {name}"))?,
        );
        let files = out.read_dir().map_or(vec![out.clone()], |files| {
            files.map(|file| file.unwrap().path()).collect()
        });
        assert_eq!(
            report.bytes,
            files
                .iter()
                .map(|file| file.metadata().unwrap().len())
                .sum::<u64>()
        );
        assert_eq!(json!(report.types), json!({name: 61_440, "F32": 5760}));
        assert_eq!(report.bits_per_weight, report.bytes as f64 * 8.0 / 67_200.0);

        let score = |path: &Path, window: usize| {
            open(path)
                .score(&Text::new(&letters[16 * window..]), 16, 1, Some(&model))
                .unwrap()
        };
        let held_out = (0..12)
            .find(|&window| Some(score(&out, window)) == report.tuned)
            .unwrap();
        let [found, expected] = [report.untuned.unwrap(), score(&plain, held_out)].map(|score| {
            [
                score.kl_divergence.unwrap(),
                score.equal_choices.unwrap(),
                score.tokens as f64,
            ]
        });
        assert_near(&found, &expected, 1e-6);

        // Other words in that window change nothing of the output.
        let mut other = text.as_str().to_owned();
        other.replace_range(16 * held_out..16 * held_out + 16, &"z".repeat(16));
        settings.run(
            &model,
            &Text::new(other),
            tiny.beside(&format!("other {name}")),
            |_| {},
        )?;
        assert!(bits(&logits(&tiny.beside(&format!("other {name}")))) == bits(&logits(&out)));
        let all_used = settings.windows(10).run_and_report(
            &model,
            &text,
            tiny.beside(&format!("all {name}")),
            |_| {},
        )?;
        assert_eq!([all_used.tuned, all_used.untuned], [None, None]);
    }
    Ok(())
}

#[test]
fn equal_choices_are_those_of_the_logits() -> Result<()> {
    let (tiny, text) = (Tiny::new("llama"), Text::new(prose(2, 100)));
    let (model, rounded) = (
        open(&tiny.path),
        open(&tiny.quantize(&nearest(INT4), "rounded")?),
    );
    let tokens = model.tokenize(&text, 99)?;
    let [a, b] =
        [&model, &rounded].map(|model| flat(&model.logits(&tokens).unwrap().argmax(1).unwrap()));
    let equal = a.iter().zip(b).filter(|(a, b)| *a == b).count();
    assert!((1..99).contains(&equal));
    assert_eq!(
        rounded.score(&text, 100, 1, Some(&model))?.equal_choices,
        Some(equal as f64 / 99.0)
    );
    assert_eq!(rounded.score(&text, 100, 1, None)?.equal_choices, None);
    Ok(())
}
