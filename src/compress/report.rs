//! How small a model is, and how near to the float one.

use std::fmt;

use serde::Serialize;

use super::loss::Loss;
use crate::quant::grid::scheme::Scheme;

/// The size of a quantized model and the error of its outputs, under hard rounding. It prints as a table.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The size of the exported file.
    pub bytes: u64,
    /// That size over all of the model's values.
    pub bits_per_weight: f64,
    /// What the errors are.
    pub loss: Loss,
    /// The error against the float model, on samples that nothing was tuned or chosen on.
    pub error: f64,
    /// The same for the same grids, calibrated and not tuned.
    pub untuned_error: f64,
    /// The number of those samples.
    pub samples: usize,
    /// The quantized weights, the largest share of the error first.
    pub layers: Vec<LayerReport>,
    /// What the figures do not show, such as matrices that stay in float.
    pub notes: Vec<String>,
}

/// One quantized weight in a [`Report`].
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LayerReport {
    /// The weight's name.
    pub name: String,
    /// Its grid.
    pub scheme: Scheme,
    /// How many of its rows have a [finer grid](crate::Codes::fine_rows), and that grid.
    pub fine_rows: Option<(usize, Scheme)>,
    /// Its codes and scales in a packed file.
    pub bytes: usize,
    /// Its share of the error that the weights cause, estimated from the loss's gradient. It is
    /// negative for a weight that makes up for others, and absent for one that has no gradient.
    pub share: Option<f64>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = self
            .layers
            .iter()
            .map(|layer| layer.name.len())
            .fold(6, usize::max);
        writeln!(
            f,
            "{:width$}  {:36} {:>10} {:>9}",
            "weight", "grid", "bytes", "of error"
        )?;
        for layer in &self.layers {
            let share = layer
                .share
                .map_or("-".to_owned(), |share| format!("{:.1}%", 100.0 * share));
            let grid = layer.scheme.to_string();
            writeln!(
                f,
                "{:width$}  {grid:36} {:>10} {share:>9}",
                layer.name, layer.bytes
            )?;
            if let Some((count, scheme)) = layer.fine_rows {
                writeln!(f, "{:>width$}  {scheme}", format!("{count} rows:"))?;
            }
        }
        let loss = match self.loss {
            Loss::SquaredError => "Relative squared error",
            Loss::Kl => "KL divergence",
        };
        write!(
            f,
            "\n{} bytes, {:.2} bits a weight\n{loss} on {} samples: {:.3e}, and {:.3e} untuned",
            self.bytes, self.bits_per_weight, self.samples, self.error, self.untuned_error
        )?;
        self.notes
            .iter()
            .try_for_each(|note| write!(f, "\nNote: {note}"))
    }
}
