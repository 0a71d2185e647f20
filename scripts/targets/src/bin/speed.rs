//! Times an MLP in WebAssembly: `Qat::load_integer_bytes` against candle's `f32` and its Q4_0.
//!
//! A module cannot write a file. So the native build of this program writes the model, and the
//! WebAssembly build reads it. `benches/wasm` runs both.

use candle_core::{Device, Result};
use candle_nn::VarBuilder;
use candle_qat::Qat;
use candle_qat::nn::Linear;

const CPU: &Device = &Device::Cpu;
const WIDTH: usize = 384;
const HIDDEN: usize = 1536;
const NAMES: [&str; 2] = ["up", "down"];

fn layers(qat: &Qat, vb: VarBuilder) -> Result<[Linear; 2]> {
    Ok([
        qat.linear(WIDTH, HIDDEN, vb.pp(NAMES[0]))?,
        qat.linear(HIDDEN, WIDTH, vb.pp(NAMES[1]))?,
    ])
}

#[cfg(not(target_family = "wasm"))]
fn main() -> Result<()> {
    use candle_qat::{Calibration, Config, Granularity, Scheme, seeded_var_builder};

    let Some(path) = std::env::args_os().nth(1) else {
        candle_core::bail!("give the file to write the model to")
    };
    let scheme = Scheme::int(4)
        .granularity(Granularity::Group(32))
        .calibration(Calibration::MinMax);
    let (_layers, qat) = Qat::prepare(Config::new(scheme), seeded_var_builder(0, CPU), layers)?;
    qat.export(path)
}

#[cfg(target_family = "wasm")]
fn main() {
    timing::run().unwrap();
}

#[cfg(target_family = "wasm")]
mod timing {
    use candle_core::quantized::{GgmlDType, QMatMul, QTensor};
    use candle_core::{Module, Result, Tensor};
    use candle_nn::Init;
    use candle_qat::{Qat, seeded_var_builder};
    use targets::host;

    use super::{CPU, NAMES, WIDTH, layers};

    const ROUNDS: usize = 41;
    /// The engine optimizes a function only after it has run for a while.
    const WARM_UP_ROUNDS: usize = 10;

    fn mlp([up, down]: [impl Module + 'static; 2]) -> Box<dyn Module> {
        Box::new(move |x: &Tensor| x.apply(&up)?.relu()?.apply(&down))
    }

    fn median(mut values: Vec<f64>) -> f64 {
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    }

    /// The milliseconds of one call, as the mean of enough calls to fill a few.
    fn time(model: &dyn Module, x: &Tensor) -> Result<f64> {
        let (start, mut calls) = (host::milliseconds(), 0.0);
        while host::milliseconds() - start < 5.0 {
            model.forward(x)?;
            calls += 1.0;
        }
        Ok((host::milliseconds() - start) / calls)
    }

    pub fn run() -> Result<()> {
        let bytes = host::input();
        let (integer, _qat) = Qat::load_integer_bytes(&bytes, CPU, layers)?;
        let (_layers, loaded) = Qat::load_bytes(bytes, CPU, layers)?;
        let tensors = loaded.tensors()?;
        let part = |name: &str, part: &str| tensors[&format!("{name}.{part}")].detach();
        let float = |name| candle_nn::Linear::new(part(name, "weight"), Some(part(name, "bias")));
        let q4_0 = |name| {
            let blocks = QTensor::quantize(&part(name, "weight"), GgmlDType::Q4_0)?;
            let (weight, bias) = (QMatMul::from_qtensor(blocks)?, part(name, "bias"));
            Result::Ok(move |x: &Tensor| weight.forward(x)?.broadcast_add(&bias))
        };
        let models = [
            mlp(NAMES.map(float)),
            mlp([q4_0(NAMES[0])?, q4_0(NAMES[1])?]),
            mlp(integer),
        ];

        host::print("rows   f32 ms  Q4_0 ms  ours ms  ratio  error");
        for rows in [1, 64] {
            let normal = Init::Randn {
                mean: 0.0,
                stdev: 1.0,
            };
            let x = seeded_var_builder(1, CPU).get_with_hints((rows, WIDTH), "x", normal)?;
            let mut rounds = Vec::new();
            for _ in 0..WARM_UP_ROUNDS + ROUNDS {
                let times = models.iter().map(|model| time(model.as_ref(), &x));
                rounds.push(times.collect::<Result<Vec<_>>>()?);
            }
            let rounds = &rounds[WARM_UP_ROUNDS..];
            let [float, q4_0, ours] =
                [0, 1, 2].map(|at| median(rounds.iter().map(|times| times[at]).collect()));
            let (exact, found) = (models[0].forward(&x)?, models[2].forward(&x)?);
            let energy = |x: &Tensor| x.sqr()?.sum_all()?.to_scalar::<f32>();
            let error = 100.0 * (energy(&(found - &exact)?)? / energy(&exact)?).sqrt();
            let ratio = float.min(q4_0) / ours;
            host::print(&format!(
                "{rows:4} {float:8.3} {q4_0:8.3} {ours:8.3} {ratio:6.2} {error:5.2}%"
            ));
        }
        Ok(())
    }
}
