//! The `candle-qat` command.

use std::process::{Command, Output};

use super::*;

/// The command beside a model, offline, and with none of the user's Hub settings or proxies.
pub fn isolated(tiny: &Tiny, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_candle-qat"));
    for (name, _) in std::env::vars_os() {
        let upper = name.to_string_lossy().to_uppercase();
        if upper.starts_with("HF_")
            || upper.starts_with("HUGGING")
            || upper.ends_with("_PROXY")
            || upper.ends_with("_OFFLINE")
        {
            command.env_remove(name);
        }
    }
    command
        .current_dir(tiny.root.path())
        .env("HF_HOME", tiny.beside("home"))
        .env("HF_HUB_OFFLINE", "1")
        .args(arguments.split(' '));
    command
}

fn run(tiny: &Tiny, arguments: &str) -> Output {
    isolated(tiny, arguments).output().unwrap()
}

#[test]
fn quantizes_and_scores() -> Result<()> {
    let tiny = Tiny::new("llama");
    std::fs::write(tiny.beside("text.txt"), prose(1, 1500))?;
    for (format, out) in [
        ("q4_0", "out.gguf"),
        ("int4 --group-size 32 --rounding ste", "folder/"),
    ] {
        let output = run(
            &tiny,
            &format!(
                "quantize model --text text.txt --format {format} --out {out} --steps 5 --distil-steps 1 --windows 8 --context 32"
            ),
        );
        assert!(
            output.status.success()
                && ["block 1, about", "last pass, about"]
                    .iter()
                    .all(|line| String::from_utf8_lossy(&output.stderr).contains(line)),
            "{output:?}"
        );
        let output = run(
            &tiny,
            &format!(
                "perplexity {out} --text text.txt --context 32 --windows 4 --reference model --json"
            ),
        );
        let printed: Value = serde_json::from_slice(&output.stdout).unwrap();
        let score = open(&tiny.beside(out)).score(
            &Text::new(prose(1, 1500)),
            32,
            4,
            Some(&open(&tiny.path)),
        )?;
        assert_eq!(
            printed,
            json!({"perplexity": score.perplexity, "kl_divergence": score.kl_divergence, "tokens": 124})
        );
    }
    Ok(())
}

#[test]
fn needs_no_text_and_ends_with_a_report() -> Result<()> {
    let tiny = Tiny::new("llama");
    let arguments =
        "quantize model --format q4_0 --out out.gguf --steps 8 --windows 8 --context 32";
    let settings = Quantize::new(Format::Q4_0).steps(8).windows(8).context(32);
    let report = settings.run_and_report(
        &open(&tiny.path),
        &Text::generated(),
        tiny.beside("library.gguf"),
        |_| {},
    )?;
    let (tuned, untuned) = (report.tuned.unwrap(), report.untuned.unwrap());
    let printed: Value =
        serde_json::from_slice(&run(&tiny, &format!("{arguments} --json")).stdout).unwrap();
    assert_eq!(printed["bytes"], tiny.beside("out.gguf").metadata()?.len());
    assert_eq!(printed["types"], json!(report.types));
    assert_eq!(
        printed["tuned"]["kl_divergence"],
        json!(tuned.kl_divergence)
    );
    assert_eq!(
        printed["untuned"]["equal_choices"],
        json!(untuned.equal_choices)
    );
    let output = run(&tiny, arguments);
    let [table, progress] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(
        table.contains(&format!("tuned    KL {:.5}", tuned.kl_divergence.unwrap()))
            && table.contains("Q4_0"),
        "{table}"
    );
    assert!(progress.contains("own text"), "{progress}");
    Ok(())
}

#[test]
fn mistakes_give_one_line_and_a_failure() {
    let tiny = Tiny::new("llama");
    let cases = [
        (
            "quantize model --format q4_0 --context 1 --out o.gguf",
            "no room",
        ),
        (
            "quantize model --format q4_0 --group-size 64 --out o.gguf",
            "--group-size",
        ),
        ("perplexity model --text absent.txt", "absent.txt"),
        ("perplexity absent --text absent.txt", "absent:"),
    ];
    for (arguments, cause) in cases {
        let output = run(&tiny, arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1)
                && message.contains(cause)
                && message.lines().count() == 1,
            "{message}"
        );
    }
}

#[test]
fn products_are_bf16_below_8_bits_unless_the_flag_says_otherwise() -> Result<()> {
    let tiny = Tiny::new("llama");
    std::fs::write(tiny.beside("text.txt"), prose(1, 1500))?;
    for (format, default) in [("q4_0", 0), ("q8_0", 1)] {
        let [chosen, named @ ..] = ["", " --products bf16", " --products f32"].map(|flag| {
            let sizes = "--steps 8 --windows 8 --context 32";
            let arguments = format!(
                "quantize model --text text.txt --format {format} --out o.gguf {sizes}{flag}"
            );
            assert!(run(&tiny, &arguments).status.success());
            std::fs::read(tiny.beside("o.gguf")).unwrap()
        });
        assert!(chosen == named[default], "{format}");
        assert_eq!(
            named[0] != named[1],
            crate::products::has_bf16(),
            "{format}"
        );
    }
    Ok(())
}

#[test]
fn takes_a_size_or_a_preset_and_notes_a_large_float_embedding() {
    let tiny = Tiny::new("qwen2");
    let quantize = |flags: &str| {
        run(
            &tiny,
            &format!(
                "quantize model --out o.gguf --steps 2 --windows 4 --context 32 --json {flags}"
            ),
        )
    };
    for (flags, most, kind, is_noted) in [
        (
            "--size 0.05MB --embedding Q5_1 --for-candle",
            50_000,
            "Q5_1",
            false,
        ),
        ("--format IQ4_NL", 48_000, "IQ4_NL", false),
        ("--format q4_0", 62_000, "Q4_0", true),
        ("--format q4_0 --embedding q8_0", 48_000, "Q8_0", false),
    ] {
        let output = quantize(flags);
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(
            report["bytes"].as_u64() <= Some(most) && report["types"][kind].is_u64(),
            "{flags}: {report}"
        );
        assert_eq!(
            String::from_utf8_lossy(&output.stderr).contains("--embedding q8_0 gives"),
            is_noted,
            "{flags}"
        );
    }
    for (flags, cause) in [
        ("--size 50", "a unit"),
        ("--size 50kB --format q4_0", "cannot be used with"),
        ("--seed 1", "--size"),
        ("--size 50kB --embedding q9", "q8_0"),
    ] {
        let output = quantize(flags);
        assert!(
            output.status.code() == Some(2)
                && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}

#[cfg(not(feature = "mpi"))]
#[test]
fn without_mpi_it_refuses_to_be_one_of_several_ranks() {
    let tiny = Tiny::new("llama");
    for variable in ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"] {
        for (ranks, is_refused) in [("2", true), ("1", false)] {
            let mut command = isolated(
                &tiny,
                "quantize model --format q4_0 --rounding nearest --out o.gguf",
            );
            let output = command.env(variable, ranks).output().unwrap();
            let is_told = String::from_utf8_lossy(&output.stderr).contains("--features mpi");
            assert_eq!(
                [is_told, !output.status.success()],
                [is_refused; 2],
                "{output:?}"
            );
        }
    }
}

#[test]
fn an_output_that_is_not_named_takes_the_models_name_and_replaces_nothing() {
    let tiny = Tiny::new("llama");
    for (kind, out) in [
        ("--format Q4_0", "model-q4_0.gguf"),
        ("--size 1.5MB", "model-1.5MB.gguf"),
        ("--format int4 --group-size 32", "model-int4"),
    ] {
        let arguments = format!("quantize model/ {kind} --rounding nearest --context 32");
        let output = run(&tiny, &arguments);
        assert!(output.status.success(), "{output:?}");
        open(&tiny.beside(out));
        let again = String::from_utf8(run(&tiny, &arguments).stderr).unwrap();
        assert!(again.contains(&format!("{out} exists")) && again.contains("--out"));
    }
}
