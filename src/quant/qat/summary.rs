//! Readings of how well a model fits its grids.

use std::fmt;

use candle_core::{Result, Tensor};

use super::handle::Qat;
use crate::error::Locate;
use crate::kernel::quantize::table::Table;
use crate::ops::data::to_vec;
use crate::ops::quantization::Quantization;
use crate::ops::rounding::Rounding;
use crate::quant::activation::quantizer::Activation;
use crate::quant::control::lock;
use crate::quant::grid::scheme::Scheme;
use crate::quant::weight::master::Master;
use crate::quant::weight::slot::{Body, Weight};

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
    /// Why it is not quantized, not trained or not kept packed, where the configuration does not say so.
    pub note: Option<String>,
}

/// The bits, size, error and clipped share of each layer, what stays in float, and the total
/// size. It prints as a table.
#[derive(Clone, Debug)]
pub struct Summary {
    layers: Vec<LayerSummary>,
    floats: Vec<LayerSummary>,
}

impl Summary {
    /// The weights and activations of the layers that can be quantized, sorted by name.
    pub fn layers(&self) -> &[LayerSummary] {
        &self.layers
    }

    /// All other tensors, sorted by name: biases, norms, and what the model uses directly.
    pub fn floats(&self) -> &[LayerSummary] {
        &self.floats
    }

    /// The size of an exported file, without its header.
    pub fn bytes(&self) -> usize {
        self.rows().map(|row| row.bytes).sum()
    }

    fn rows(&self) -> impl Iterator<Item = &LayerSummary> {
        self.layers.iter().chain(&self.floats)
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = self.rows().map(|row| row.name.len()).fold(5, usize::max);
        let percent = |share: Option<f64>| {
            share.map_or("-".to_owned(), |share| format!("{:.1}%", 100.0 * share))
        };
        write!(
            f,
            "{:width$}  {:32} {:>10} {:>7} {:>8}",
            "layer", "grid", "bytes", "error", "clipped"
        )?;
        for row in self.rows() {
            let grid = row
                .scheme
                .map_or("f32".to_owned(), |scheme| scheme.to_string());
            let (error, clipped) = (percent(row.error), percent(row.clipped));
            write!(
                f,
                "\n{:width$}  {grid:32} {:>10} {error:>7} {clipped:>8}",
                row.name, row.bytes
            )?;
            row.note.iter().try_for_each(|note| write!(f, "  {note}"))?;
        }
        let floats: usize = self
            .rows()
            .filter(|row| row.scheme.is_none())
            .map(|row| row.bytes)
            .sum();
        let share = format!(
            "{} in float",
            percent(Some(floats as f64 / self.bytes().max(1) as f64))
        );
        write!(f, "\n{:width$}  {share:32} {:>10}", "total", self.bytes())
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
    // With one more level at each end, what is clipped lands there.
    let (levels, table) = match op.table {
        Some(table) => {
            let (all, [low, high]) = (table.levels(), table.ends());
            let beyond = [
                2.0 * low - all[1],
                low,
                high,
                2.0 * high - all[all.len() - 2],
            ];
            ([low, high], Table::new(&beyond))
        }
        None => (op.levels.map(|level| level as f32), None),
    };
    let wider = Quantization {
        levels: [op.levels[0] - 1, op.levels[1] + 1],
        table,
        grid: op.grid.clone(),
        anchor: op.anchor.clone(),
        k: None,
        on_gradient: None,
        ..*op
    };
    let clipped = to_vec(&wider.codes(x)?)?
        .iter()
        .filter(|&&code| code < levels[0] || code > levels[1])
        .count();
    Ok([
        Some(error.sqrt()),
        Some(clipped as f64 / values.len() as f64),
    ])
}

fn float_row(master: &Master) -> LayerSummary {
    let is_direct = !master.is_held() && master.var.rank() > 1;
    let note = master
        .note
        .get()
        .copied()
        .or(is_direct.then_some("stays in float: no quantized layer holds it"));
    LayerSummary {
        name: master.name.clone(),
        scheme: None,
        bytes: master.var.dtype().size_in_bytes() * master.var.elem_count(),
        error: None,
        clipped: None,
        note: note.map(str::to_owned),
    }
}

/// `has_trained` tells whether any weight of the model has.
fn weight_row(weight: &Weight, has_trained: bool) -> Result<LayerSummary> {
    let (codes, [error, clipped], is_missed) = match weight.body() {
        Body::Float(master) => return Ok(float_row(&master)),
        Body::Integer(_, file) => (file.codes(weight.name())?, [None; 2], false),
        Body::Latent(latent) => {
            let (codes, hard) = (latent.codes()?, latent.rounded(Rounding::Hard, false)?);
            let measures = measure(
                &hard.op,
                &hard.values,
                [&latent.unrounded()?, &hard.tensor()?],
            )?;
            (
                codes,
                measures,
                has_trained && latent.trains() && !latent.is_trained()?,
            )
        }
    };
    Ok(LayerSummary {
        name: weight.name().to_owned(),
        scheme: Some(codes.scheme),
        bytes: codes.bytes(),
        error,
        clipped,
        note: match weight.has_float_copy() {
            true => Some(format!(
                "also in memory as {} bytes of f32: the model reads it outside its layer",
                4 * codes.steps.len()
            )),
            false if is_missed => Some("not trained: no gradient has reached it".to_owned()),
            false => codes.fine_rows().map(|fine| {
                format!(
                    "{} rows are fixed on {}",
                    fine.rows().len(),
                    fine.codes().scheme()
                )
            }),
        },
    })
}

fn activation_row(activation: &Activation) -> Result<LayerSummary> {
    let (scheme, probe) = (activation.scheme(), lock(&activation.probe).clone());
    let [error, clipped] = probe.map_or(Ok([None; 2]), |x| {
        let op = activation.op(&x, Rounding::Hard, false)?;
        measure(&op, &x, [&x, &op.apply(&x)?])
    })?;
    let bytes = if activation.is_dynamic() { 0 } else { 8 };
    Ok(LayerSummary {
        name: format!("{}/activations", activation.name),
        scheme: Some(scheme),
        bytes,
        error,
        clipped,
        note: None,
    })
}

impl Qat {
    /// The bits, size, error and clipped share of each layer under hard rounding, and the tensors
    /// that stay in float.
    pub fn summary(&self) -> Result<Summary> {
        let (weights, activations) = (self.weights(), self.activations());
        self.check_calibration()?;
        let has_trained = self.has_trained()?;
        let rows = weights
            .iter()
            .map(|weight| weight_row(weight, has_trained).in_layer(weight.name()));
        let rows = rows.chain(
            activations
                .iter()
                .map(|a| activation_row(a).in_layer(&a.name)),
        );
        let mut layers = rows.collect::<Result<Vec<_>>>()?;
        layers.sort_by(|a, b| a.name.cmp(&b.name));
        let mut floats = self.floats();
        floats.retain(|master| weights.iter().all(|weight| weight.name() != master.name));
        Ok(Summary {
            layers,
            floats: floats.iter().map(|master| float_row(master)).collect(),
        })
    }

    /// How far the soft weights are from the hard ones: the root mean square, in grid steps.
    ///
    /// It starts near 0.2 and falls as the rounding sharpens. While it is above about 0.01, the
    /// training loss flatters the model that would be exported.
    pub fn rounding_gap(&self) -> Result<f64> {
        let (mut total, mut count) = (0.0, 0);
        for latent in self.latents().iter().filter(|latent| latent.trains()) {
            latent.check().in_layer(latent.name())?;
            let hard = latent.rounded(Rounding::Hard, false)?;
            let gap = (latent.rounded(self.rounding(), false)?.tensor()? - hard.tensor()?)?;
            let hard = hard.op;
            let steps = gap
                .reshape(((), hard.group_size))?
                .broadcast_div(&hard.grid.scale.detach().unsqueeze(1)?)?;
            total += squares(to_vec(&steps)?.into_iter())
                / f64::from(latent.scales.scheme.mean_gap()).powi(2);
            count += steps.elem_count();
        }
        Ok((total / count.max(1) as f64).sqrt())
    }
}
