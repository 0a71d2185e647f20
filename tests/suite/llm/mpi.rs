//! The command under Open MPI's `mpirun`, over shared memory and loopback.

use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use super::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_candle-qat");
const SIZES: &str = "--windows 12 --context 32";

/// Each rank runs `script` in a shell, with the command as `$0`.
fn mpirun(tiny: &Tiny, ranks: usize, script: &str) -> Command {
    let mut command = Command::new("mpirun");
    command
        .current_dir(tiny.root.path())
        .envs([
            ("OMPI_ALLOW_RUN_AS_ROOT", "1"),
            ("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1"),
            ("OMPI_MCA_pml", "ob1"),
            ("OMPI_MCA_btl", "self,vader"),
            ("OMPI_MCA_btl_vader_single_copy_mechanism", "none"),
            ("OMPI_MCA_oob_tcp_if_include", "lo"),
            ("OMPI_MCA_mpi_yield_when_idle", "1"),
            ("CANDLE_NUM_THREADS", "1"),
            ("HF_HUB_OFFLINE", "1"),
        ])
        // Two that start at once would race for one folder.
        .env("TMPDIR", tiny.root.path())
        .args("--timeout 600 --oversubscribe --bind-to none -n".split(' '))
        .args([&ranks.to_string(), "sh", "-c", script, PROGRAM]);
    command
}

fn quantize(tiny: &Tiny, ranks: usize, flags: &str) -> Output {
    let script = format!("exec \"$0\" quantize model {SIZES} {flags}");
    mpirun(tiny, ranks, &script)
        .output()
        .expect("install Open MPI, whose mpirun these tests start")
}

fn count(printed: &[u8], words: &str) -> usize {
    String::from_utf8_lossy(printed).matches(words).count()
}

/// The outputs of one process, and of two and three ranks.
fn outputs(tiny: &Tiny, flags: &str) -> [PathBuf; 3] {
    [1, 2, 3].map(|ranks| {
        let output = quantize(
            tiny,
            ranks,
            &format!("{flags} --products f32 --json --out {ranks}"),
        );
        assert!(
            output.status.success() && count(&output.stderr, "wrote") == 1,
            "{output:?}"
        );
        assert!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["tuned"].is_object());
        tiny.beside(&ranks.to_string())
    })
}

/// Sums in another order may tip a code, which then changes all later blocks. So only the embedding and
/// the first block are compared value by value.
#[test]
fn two_and_three_ranks_write_their_text_choose_and_tune_as_one_process_does() -> Result<()> {
    let tiny = Tiny::new("qwen3");
    let [alone, others @ ..] = outputs(
        &tiny,
        "--size 50kB --for-candle --batch 5 --steps 8 --distil-steps 0",
    );
    let start = |path: &Path| {
        let names = [
            "token_embd",
            "output",
            "blk.0.attn_v",
            "blk.0.ffn_up",
            "blk.0.ffn_down",
        ];
        let tensors =
            names.map(|name| super::outputs::gguf_tensor(path, &format!("{name}.weight")));
        Vec::from_iter(
            tensors
                .iter()
                .flat_map(|tensor| flat(&tensor.dequantize(CPU).unwrap())),
        )
    };
    for other in others {
        let pairs = start(&other).into_iter().zip(start(&alone));
        // Another code moves a value by more than the last bit of its scale does.
        let (all, apart) = (
            pairs.len(),
            pairs
                .filter(|(a, b)| (a - b).abs() > 0.004 * b.abs())
                .count(),
        );
        let ratio = divergence(&other, &tiny.path) / divergence(&alone, &tiny.path);
        assert!(
            apart < all / 100 && (ratio - 1.0).abs() < 0.05,
            "{apart} of {all}, {ratio}"
        );
    }
    Ok(())
}

/// With a batch of 2, one of three ranks has no window of its own.
#[test]
fn two_and_three_ranks_share_the_last_pass() -> Result<()> {
    let tiny = Tiny::new("llama");
    std::fs::write(tiny.beside("text.txt"), prose(1, 1500))?;
    let flags = "--format int4 --group-size 32 --text text.txt --batch 2 --rounding ste --steps 1";
    assert!(
        quantize(
            &tiny,
            1,
            &format!("{flags} --distil-steps 0 --products f32 --out without")
        )
        .status
        .success()
    );
    let [alone, others @ ..] =
        outputs(&tiny, &format!("{flags} --distil-steps 6")).map(|path| logits(&path));
    let effect = relative_error(&logits(&tiny.beside("without")), &alone);
    for other in others {
        let gap = relative_error(&other, &alone);
        assert!(gap < 0.05 * effect, "{gap} beside {effect}");
    }
    Ok(())
}

#[test]
fn a_fault_on_one_rank_ends_all_and_is_printed_once() -> Result<()> {
    let (tiny, other) = (Tiny::new("llama"), Tiny::new("qwen2"));
    std::fs::create_dir(tiny.beside("empty"))?;
    std::fs::create_dir(tiny.beside("other"))?;
    std::fs::rename(&other.path, tiny.beside("other/model"))?;
    for (on_rank_1, cause) in [
        ("seed=1", "differ in their flags"),
        ("cd other", "differ in their model"),
        ("cd empty", "rank 1: model"),
    ] {
        let script = format!(
            "seed=0; if [ $OMPI_COMM_WORLD_RANK = 1 ]; then {on_rank_1}; fi; exec \"$0\" quantize model {SIZES} --seed $seed --format q4_0 --out out.gguf"
        );
        let output = mpirun(&tiny, 3, &script).output()?;
        assert!(
            !output.status.success()
                && [cause, "error: "].map(|words| count(&output.stderr, words)) == [1, 1],
            "{output:?}"
        );
        assert!(!tiny.beside("out.gguf").exists() && !tiny.beside("out.gguf.partial").exists());
    }
    for (flags, cause) in [
        ("--size 1kB --out out.gguf", "smallest file"),
        ("--size 1", "a unit"),
    ] {
        let output = quantize(&tiny, 2, flags);
        assert!(
            !output.status.success() && count(&output.stderr, cause) == 1,
            "{output:?}"
        );
    }
    Ok(())
}

#[test]
fn after_one_rank_is_killed_another_number_of_ranks_goes_on() -> Result<()> {
    let (tiny, flags) = (
        Tiny::new("llama"),
        "--size 45kB --steps 600 --distil-steps 2 --out out.gguf",
    );
    let script =
        format!("echo $$ > pid-$OMPI_COMM_WORLD_RANK; exec \"$0\" quantize model {SIZES} {flags}");
    let (mut run, start) = (
        mpirun(&tiny, 2, &script)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?,
        Instant::now(),
    );
    while !tiny.beside("out.gguf.partial/block-0.bytes").exists() {
        assert!(run.try_wait()?.is_none() && start.elapsed() < Duration::from_secs(600));
        std::thread::sleep(Duration::from_millis(2));
    }
    let pid = std::fs::read_to_string(tiny.beside("pid-1"))?;
    assert!(
        Command::new("sh")
            .args(["-c", "kill -9 \"$0\"", pid.trim()])
            .status()?
            .success()
    );
    assert!(!run.wait()?.success() && !tiny.beside("out.gguf").exists());

    let output = quantize(&tiny, 3, flags);
    assert!(
        output.status.success()
            && count(&output.stderr, "block 0, taken from the earlier run") == 1,
        "{output:?}"
    );
    let plain = tiny.quantize(
        &nearest(Format::Q4_0).embedding(candle_qat::llm::TensorType::Q4_0),
        "plain.gguf",
    )?;
    assert!(divergence(&tiny.beside("out.gguf"), &tiny.path) < divergence(&plain, &tiny.path));
    Ok(())
}

/// Each rank sends its own tokens to the experts, and some send none to one.
#[test]
fn ranks_pool_what_reaches_each_expert() {
    let (tiny, _) = super::editing::fixture("qwen3_5_moe_text");
    let flags = "--format q4_0 --embedding q8_0 --batch 3 --steps 4 --distil-steps 1";
    let [alone, others @ ..] = outputs(&tiny, flags).map(|path| divergence(&path, &tiny.path));
    assert!(
        others
            .iter()
            .all(|other| (other / alone - 1.0).abs() < 0.25),
        "{others:?} for {alone}"
    );
}
