//! Smooth rounding outside weight quantization: an autoencoder that turns a digit into eight
//! integers from -3 to 3.

mod common;

use anyhow::Result;
use candle_core::{Device, Tensor};
use candle_nn::{Optimizer, ParamsAdamW, loss::mse};
use candle_qat::{Adam, Batches, Config, Qat, round_sigmoid, round_ste, seeded_var_builder};
use clap::Parser;

const STEPS: usize = 3000;

/// An integer code for the UCI digits.
#[derive(Parser)]
struct Args {
    /// Fixes the initial weights and the order of batches.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// cpu, cuda or metal.
    #[arg(long, default_value = "cpu", value_parser = common::device)]
    device: Device,
}

fn run(Args { seed, device }: Args) -> Result<()> {
    let (train, test) = common::data::digits(&device)?;
    println!("squared error of a pixel of held-out images, decoded from the integer code");
    for name in ["no rounding", "ste", "sigmoid"] {
        let ([e1, e2, d1, d2], qat) = Qat::prepare(
            Config::float(),
            seeded_var_builder(seed, &device),
            |qat, vb| {
                Ok([
                    qat.linear(64, 64, vb.pp("e1"))?,
                    qat.linear(64, 8, vb.pp("e2"))?,
                    qat.linear(8, 64, vb.pp("d1"))?,
                    qat.linear(64, 64, vb.pp("d2"))?,
                ])
            },
        )?;
        let encode = |x: &Tensor| x.apply(&e1)?.relu()?.apply(&e2)?.tanh()? * 3.0;
        let decode = |code: &Tensor| code.apply(&d1)?.relu()?.apply(&d2);
        let mut adam = Adam::new(qat.vars(), ParamsAdamW::default())?;
        let mut batches = Batches::new(train.count(), 128, seed)?;
        for step in 0..STEPS {
            let done = step as f64 / STEPS as f64;
            let x = train.select(&batches.indices(step, &device)?)?.pixels;
            let code = match name {
                // k rises from 2, and the last third of the steps train on the hard code.
                "sigmoid" if done < 0.67 => round_sigmoid(&encode(&x)?, 2.0 * 20f64.powf(done))?,
                "sigmoid" | "ste" => round_ste(&encode(&x)?)?,
                _ => encode(&x)?,
            };
            adam.set_learning_rate(0.005 * (1.0 - done));
            adam.backward_step(&mse(&decode(&code)?, &x)?)?;
        }
        let code = round_ste(&encode(&test.pixels)?)?;
        let error = mse(&decode(&code)?, &test.pixels)?.to_scalar::<f32>()?;
        let first: Vec<i32> = code
            .get(0)?
            .to_vec1::<f32>()?
            .iter()
            .map(|&value| value as i32)
            .collect();
        println!("trained with {name:<12}{error:.4}   the first image is {first:?}");
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::run(|| run(Args::parse()))
}
