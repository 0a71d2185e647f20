//! Readings of how well a model fits its grids.

use std::fmt;

use candle_core::{Result, Tensor};

use super::control::lock;
use super::qat::Qat;
use super::quantizer::Activation;
use super::scheme::Scheme;
use super::weight::Weight;
use crate::error::Locate;
use crate::ops::data::to_vec;
use crate::ops::quantization::Quantization;
use crate::ops::rounding::Rounding;

/// One weight or activation in a [`Summary`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LayerSummary {
    /// The weight's name, or the layer's name followed by `/activations`.
    pub name: String,
    /// The grid; none for a weight that stays in float.
    pub scheme: Option<Scheme>,
    /// Bytes in an exported file, scales included.
    pub bytes: usize,
    /// The norm of what hard rounding changes, over the norm of the values. For an activation it
    /// is measured on a sample from [`Qat::calibrate`], and absent without one.
    pub error: Option<f64>,
    /// The share of those values that lie more than half a step beyond the outer levels.
    pub clipped: Option<f64>,
}

/// The bits, size, error and clipped share of each layer. It prints as a table.
#[derive(Clone, Debug)]
pub struct Summary(Vec<LayerSummary>);

impl Summary {
    /// The rows, sorted by name.
    pub fn layers(&self) -> &[LayerSummary] {
        &self.0
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = self.0.iter().map(|row| row.name.len()).fold(5, usize::max);
        let percent = |share: Option<f64>| {
            share.map_or("-".to_owned(), |share| format!("{:.1}%", 100.0 * share))
        };
        write!(
            f,
            "{:width$}  {:32} {:>10} {:>7} {:>8}",
            "layer", "grid", "bytes", "error", "clipped"
        )?;
        for row in &self.0 {
            let grid = row
                .scheme
                .map_or("f32".to_owned(), |scheme| scheme.to_string());
            let (error, clipped) = (percent(row.error), percent(row.clipped));
            write!(
                f,
                "\n{:width$}  {grid:32} {:>10} {error:>7} {clipped:>8}",
                row.name, row.bytes
            )?;
        }
        Ok(())
    }
}

fn squares(values: impl Iterator<Item = f32>) -> f64 {
    values.map(|value| f64::from(value).powi(2)).sum()
}

/// The relative error of `rounded` against `exact`, and the share of `x` that `op` clips.
fn measure(
    op: &Quantization,
    x: &Tensor,
    [exact, rounded]: [&Tensor; 2],
) -> Result<[Option<f64>; 2]> {
    let (values, rounded) = (to_vec(exact)?, to_vec(rounded)?);
    let error = squares(values.iter().zip(rounded).map(|(x, y)| x - y))
        / squares(values.iter().copied()).max(f64::MIN_POSITIVE);
    let [low, high] = op.levels;
    let wider = Quantization {
        levels: [low - 1, high + 1],
        grid: op.grid.clone(),
        anchor: op.anchor.clone(),
        k: None,
        ..*op
    };
    let clipped = to_vec(&wider.codes(x)?)?
        .iter()
        .filter(|&&code| code < low as f32 || code > high as f32)
        .count();
    Ok([
        Some(error.sqrt()),
        Some(clipped as f64 / values.len() as f64),
    ])
}

fn weight_row(weight: &Weight) -> Result<LayerSummary> {
    let name = weight.name.clone();
    let Some(latent) = &weight.quantizer else {
        return Ok(LayerSummary {
            name,
            scheme: None,
            bytes: 4 * weight.var.elem_count(),
            error: None,
            clipped: None,
        });
    };
    let codes = latent.codes()?;
    let [error, clipped] = measure(
        &latent.op(Rounding::Hard)?.0,
        &weight.var,
        [&latent.unrounded()?, &latent.quantized(Rounding::Hard)?],
    )?;
    Ok(LayerSummary {
        name,
        scheme: Some(codes.scheme),
        bytes: codes.bytes(),
        error,
        clipped,
    })
}

fn activation_row(activation: &Activation) -> Result<LayerSummary> {
    let (scheme, probe) = (activation.scheme(), lock(&activation.probe).clone());
    let [error, clipped] = probe.map_or(Ok([None; 2]), |x| {
        let op = activation.op(&x, Rounding::Hard)?;
        measure(&op, &x, [&x, &op.apply(&x)?])
    })?;
    let bytes = if activation.is_dynamic() { 0 } else { 8 };
    Ok(LayerSummary {
        name: format!("{}/activations", activation.name),
        scheme: Some(scheme),
        bytes,
        error,
        clipped,
    })
}

impl Qat {
    /// The bits, size, error and clipped share of each layer under hard rounding.
    pub fn summary(&self) -> Result<Summary> {
        let (weights, activations) = (self.weights(), self.activations());
        let weights = weights
            .iter()
            .map(|weight| weight_row(weight).in_layer(&weight.name));
        let activations = activations
            .iter()
            .map(|a| activation_row(a).in_layer(&a.name));
        let mut rows = weights.chain(activations).collect::<Result<Vec<_>>>()?;
        rows.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Summary(rows))
    }

    /// How far the soft weights are from the hard ones: the root mean square, in grid steps.
    ///
    /// It starts near 0.2 and falls as the rounding sharpens. While it is above about 0.01, the
    /// training loss flatters the model that would be exported.
    pub fn rounding_gap(&self) -> Result<f64> {
        let (mut total, mut count) = (0.0, 0);
        for latent in self.latents() {
            let (hard, _) = latent.op(Rounding::Hard)?;
            let gap = (latent.quantized(self.rounding())?.detach()
                - latent.quantized(Rounding::Hard)?.detach())?;
            let steps = gap
                .reshape(((), hard.run))?
                .broadcast_div(&hard.grid.scale.detach().unsqueeze(1)?)?;
            total += squares(to_vec(&steps)?.into_iter());
            count += steps.elem_count();
        }
        Ok((total / count.max(1) as f64).sqrt())
    }
}
