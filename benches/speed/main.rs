//! Times this crate's side of docs/performance.md, and prints `name<TAB>value` lines.
//! benches/compare.py adds PyTorch and works out the ratios.
//!
//! `cargo bench -- WORD` runs the sections whose names start with WORD.

mod allocator;
mod integer;
mod timing;

use candle_core::{DType, Module, Result, Tensor, Var};
use candle_nn::{Optimizer, ParamsAdamW, VarBuilder, loss::cross_entropy};
use candle_qat::{Adam, Config, Qat, Rounding, Schedule, Scheme, Trainer};
use candle_qat::{fake_quantize, round_normalized, round_sigmoid, seeded_var_builder};

use timing::{CPU, Work, race, work};

type Round = fn(&Tensor, f64) -> Result<Tensor>;
type Section = (&'static str, fn() -> Result<()>);

const CURVES: [(&str, Round); 2] = [("sigmoid", round_sigmoid), ("normalized", round_normalized)];

/// Nanoseconds an element, at k = 10.
fn rounding(section: &str, shape: (usize, usize), dtype: DType) -> Result<()> {
    let x = &Tensor::randn(0f32, 3.0, shape, CPU)?.to_dtype(dtype)?;
    let var = &Var::from_tensor(x)?;
    let mut works = vec![
        work("neg/forward", || x.neg()),
        work("neg/both", || var.neg()?.backward()),
    ];
    for (name, round) in CURVES {
        works.push(work(format!("{name}/forward"), move || round(x, 10.0)));
        works.push(work(format!("{name}/both"), move || {
            round(var, 10.0)?.backward()
        }));
    }
    race(section, x.elem_count(), works)
}

/// Nanoseconds an element, on both sides of each change of series.
fn sharpness() -> Result<()> {
    let x = &Tensor::randn(0f32, 3.0, (1024, 1024), CPU)?;
    let mut works = vec![work("neg", || x.neg())];
    for (name, round) in CURVES {
        let ks = [
            0.1, 0.4, 1.0, 4.0, 4.5, 9.0, 17.0, 24.0, 36.0, 39.0, 79.0, 100.0, 180.0, 1000.0,
            10000.0,
        ];
        works.extend(ks.map(|k| work(format!("{name}/{k}"), move || round(x, k))));
    }
    race("sharpness", x.elem_count(), works)
}

/// The two-term formula, as a user would compose it from candle's ops.
fn composed(x: &Tensor, scale: &Tensor, k: f64) -> Result<Tensor> {
    let u = x.broadcast_div(scale)?.clamp(-8f32, 7f32)?;
    let n = u.detach().round()?;
    let r = (u - &n)?;
    let step = |edge: f64| candle_nn::ops::sigmoid(&r.affine(k, -k * edge)?);
    ((step(0.5)? + step(-0.5)?)? + (n - 1.0)?)?.broadcast_mul(scale)
}

/// Nanoseconds, and peak bytes, an element: forward and backward with learned scales.
fn quantize() -> Result<()> {
    for (layout, run) in [("channel", 1024), ("group", 32)] {
        let count = 1024 * 1024;
        let x = &Var::randn(0f32, 1.0, (count / run, run), CPU)?;
        let scale = &Var::rand(0.2f32, 0.4, (count / run, 1), CPU)?;
        let fused = |rounding: Rounding| {
            move || fake_quantize(x, scale, None, -8..=7, rounding)?.backward()
        };
        let mut works = vec![
            work("sigmoid", fused(Rounding::Sigmoid { k: 10.0 })),
            work("normalized", fused(Rounding::Normalized { k: 10.0 })),
            work("neg", || x.neg()?.backward()),
            work("ste", fused(Rounding::Ste)),
            work("composed", || composed(x, scale, 10.0)?.backward()),
        ];
        for (name, run) in &mut works {
            let (bytes, outcome) = allocator::gauge(run);
            outcome?;
            println!(
                "memory/{layout}/{name}\t{:.4}",
                bytes.peak as f64 / count as f64
            );
        }
        race(&format!("quantize/{layout}"), count, works)?;
    }
    Ok(())
}

/// Milliseconds for one training step of an MLP 784-512-512-10 on a batch of 256.
fn step() -> Result<()> {
    const LAYERS: [(&str, usize, usize); 3] = [("a", 784, 512), ("b", 512, 512), ("c", 512, 10)];
    fn loss(layers: &[impl Module], x: &Tensor, labels: &Tensor) -> Result<Tensor> {
        cross_entropy(
            &x.apply(&layers[0])?
                .relu()?
                .apply(&layers[1])?
                .relu()?
                .apply(&layers[2])?,
            labels,
        )
    }
    let (x, labels) = (
        &Tensor::randn(0f32, 1.0, (256, 784), CPU)?,
        &Tensor::from_iter((0..256u32).map(|i| i % 10), CPU)?,
    );
    let ours = |name: &str, config: Config| -> Result<Work> {
        let build = |qat: &Qat, vb: VarBuilder| {
            LAYERS
                .iter()
                .map(|&(name, i, o)| qat.linear(i, o, vb.pp(name)))
                .collect::<Result<Vec<_>>>()
        };
        let (layers, qat) = Qat::prepare(config, seeded_var_builder(0, CPU), build)?;
        // Rates too small to fit the batch, after which gradients would vanish.
        let schedule = Schedule::new(1 << 30)
            .sharpness(10.0, 10.0)
            .grid_rate(1e-6)
            .float_rate(1e-8)
            .scale_rate(1e-8);
        let mut trainer = Trainer::new(&qat, schedule)?;
        Ok(work(name, move || trainer.step(&loss(&layers, x, labels)?)))
    };
    fn candles<'a, O: Optimizer<Config = ParamsAdamW> + 'a>(
        name: &str,
        x: &'a Tensor,
        labels: &'a Tensor,
    ) -> Result<Work<'a>> {
        let build = |_: &Qat, vb: VarBuilder| {
            LAYERS
                .iter()
                .map(|&(name, i, o)| candle_nn::linear(i, o, vb.pp(name)))
                .collect::<Result<Vec<_>>>()
        };
        let (layers, qat) = Qat::prepare(Config::float(), seeded_var_builder(0, CPU), build)?;
        let mut optimizer = O::new(
            qat.vars(),
            ParamsAdamW {
                lr: 1e-8,
                ..Default::default()
            },
        )?;
        Ok(work(name, move || {
            optimizer.backward_step(&loss(&layers, x, labels)?)
        }))
    }
    let works = vec![
        ours("qat", Config::new(Scheme::int(4)))?,
        ours("float", Config::float())?,
        candles::<Adam>("candle-layers", x, labels)?,
        candles::<candle_nn::AdamW>("candle-layers-and-adamw", x, labels)?,
    ];
    race("step", 1_000_000, works)
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` runs this too, without the flag.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let words: Vec<_> = arguments
        .iter()
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    let sections: [Section; 8] = [
        ("round", || rounding("round", (1024, 1024), DType::F32)),
        ("large", || rounding("large", (4096, 4096), DType::F32)),
        ("small", || rounding("small", (1, 1000), DType::F32)),
        ("bf16", || rounding("bf16", (1024, 1024), DType::BF16)),
        ("sharpness", sharpness),
        ("quantize", quantize),
        ("step", step),
        ("integer", integer::integer),
    ];
    eprintln!("nanoseconds an element; bytes an element for memory/; milliseconds for step/");
    eprintln!("under integer/: milliseconds, megabytes for memory/, and percent for error");
    sections
        .iter()
        .filter(|(name, _)| words.is_empty() || words.iter().any(|word| name.starts_with(*word)))
        .try_for_each(|(_, run)| run())
}
