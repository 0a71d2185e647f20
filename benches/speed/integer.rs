//! `Qat::load_integer` against candle's `f32` layers.

use candle_core::{DType, Module, Result, Tensor};
use candle_nn::VarBuilder;
use candle_qat::{Calibration, Config, Granularity, Qat, Scheme, seeded_var_builder};

use crate::allocator;
use crate::timing::{CPU, race, work};

fn through(layers: &[impl Module], x: &Tensor) -> Result<Tensor> {
    layers
        .iter()
        .try_fold(x.clone(), |x, layer| layer.forward(&x))
}

/// For linear layers between these widths: milliseconds at each number of rows, megabytes held and
/// at the peak of loading, and the error against `Qat::load` in percent.
fn chain(
    section: &str,
    widths: &[usize],
    (bits, group): (u8, usize),
    rows: &[usize],
) -> Result<()> {
    let sizes = || widths.windows(2).enumerate();
    let ours = |qat: &Qat, vb: VarBuilder| -> Result<Vec<_>> {
        sizes()
            .map(|(i, w)| qat.linear(w[0], w[1], vb.pp(i)))
            .collect()
    };
    let scheme = Scheme::int(bits)
        .granularity(Granularity::Group(group))
        .calibration(Calibration::MinMax);
    let (_, qat) = Qat::prepare(Config::new(scheme), seeded_var_builder(0, CPU), ours)?;
    let folder = tempfile::tempdir()?;
    let [packed, plain] = ["packed", "plain"].map(|name| folder.path().join(name));
    qat.export(&packed)?;
    candle_core::safetensors::save(&qat.tensors()?, &plain)?;
    drop(qat);

    let (float_bytes, float) = allocator::gauge(|| -> Result<Vec<_>> {
        let tensors = candle_core::safetensors::load(&plain, CPU)?;
        let vb = VarBuilder::from_tensors(tensors, DType::F32, CPU);
        sizes()
            .map(|(i, w)| candle_nn::linear(w[0], w[1], vb.pp(i)))
            .collect()
    });
    let (bytes, integer) = allocator::gauge(|| Qat::load_integer(&packed, CPU, ours));
    let (float, (integer, _qat)) = (float?, integer?);
    for (name, bytes) in [
        ("float", float_bytes.held),
        ("integer", bytes.held),
        ("loading", bytes.peak),
    ] {
        println!("{section}/memory/{name}\t{:.4}", bytes as f64 / 1e6);
    }

    let x = Tensor::randn(0f32, 1.0, (128, widths[0]), CPU)?;
    let exact = through(&Qat::load(&packed, CPU, ours)?.0, &x)?;
    let error = ((through(&integer, &x)? - &exact)?.sqr()?.sum_all()? / exact.sqr()?.sum_all()?)?;
    println!(
        "{section}/error\t{:.4}",
        100.0 * error.to_scalar::<f32>()?.sqrt()
    );

    rows.iter().try_for_each(|&rows| {
        let x = &Tensor::randn(0f32, 1.0, (rows, widths[0]), CPU)?;
        let works = vec![
            work("float", || through(&float, x)),
            work("integer", || through(&integer, x)),
        ];
        race(&format!("{section}/{rows}"), 1_000_000, works)
    })
}

pub fn integer() -> Result<()> {
    chain("integer/wide", &[2048; 5], (4, 32), &[1, 128])?;
    // The shapes in a block of MiniLM.
    let widths = [384, 384, 384, 384, 384, 1536, 384];
    chain("integer/minilm2", &widths, (2, 64), &[512])?;
    chain("integer/minilm3", &widths, (3, 64), &[512])
}
