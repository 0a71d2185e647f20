//! Draws the paper's figure, both roundings on [-1, 1], and their slopes.

mod common;

use std::path::PathBuf;

use anyhow::{Context, Result};
use candle_core::{Device, Tensor, Var};
use candle_qat::{round_normalized, round_sigmoid, round_ste};
use clap::Parser;
use common::plot::{self, Chart};

/// Plots the smooth roundings as an SVG.
#[derive(Parser)]
struct Args {
    /// The sharpness.
    #[arg(long, default_value_t = 10.0)]
    k: f64,
    /// The file to write.
    #[arg(long, default_value = "curves.svg")]
    out: PathBuf,
    /// cpu, cuda or metal.
    #[arg(long, default_value = "cpu", value_parser = common::device)]
    device: Device,
}

fn run(Args { k, out, device }: Args) -> Result<()> {
    let xs: Vec<f32> = (-200i16..=200).map(|i| f32::from(i) / 200.0).collect();
    let x = Var::new(&xs[..], &device)?;
    let points = |y: &Tensor| -> Result<Vec<(f64, f64)>> {
        Ok(xs
            .iter()
            .zip(y.to_vec1::<f32>()?)
            .map(|(&x, y)| (x.into(), y.into()))
            .collect())
    };
    let mut values = Chart {
        title: format!("Value, k = {k}"),
        axes: ["x", "y"],
        lines: Vec::new(),
    };
    let mut slopes = Chart {
        title: format!("Slope, k = {k}"),
        axes: ["x", "dy/dx"],
        lines: Vec::new(),
    };
    for (name, y) in [
        ("round_sigmoid", round_sigmoid(&x, k)?),
        ("round_normalized", round_normalized(&x, k)?),
        ("round_ste", round_ste(&x)?),
    ] {
        values.lines.push((name, points(&y)?));
        slopes.lines.push((
            name,
            points(y.backward()?.get(&x).context("x has no gradient")?)?,
        ));
    }
    plot::save(&out, &[values, slopes])?;
    println!("wrote {}", out.display());
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::run(|| run(Args::parse()))
}
