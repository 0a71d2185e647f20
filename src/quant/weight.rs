//! A trainable weight that is read through its quantizer.

use std::sync::{Arc, Mutex};

use candle_core::{Result, Tensor, Var, bail};

use super::codes::Codes;
use super::control::{Control, Phase, lock};
use super::fit::{Entry, fit};
use super::scales::{Scales, grid_of};
use super::scheme::{Scaling, Scheme, Zero};
use crate::error::Locate;
use crate::kernel::layer::adam::Limits;
use crate::ops::data::{is_finite, to_vec};
use crate::ops::quantization::Quantization;
use crate::ops::rounding::Rounding;

/// Latent weights are kept this far, in grid steps, inside the outer levels: one that rounding
/// error put outside would get no gradient to bring it back.
const MARGIN: f32 = 1e-3;

/// The weight of a layer of your own. Made by [`Qat::weight`](crate::Qat::weight).
#[derive(Clone, Debug)]
pub struct Weight {
    pub(crate) name: String,
    pub(crate) var: Var,
    pub(crate) quantizer: Option<Arc<Latent>>,
}

impl Weight {
    /// The weight as the model's rounding gives it now. Call this in every forward pass.
    pub fn tensor(&self) -> Result<Tensor> {
        match self.active() {
            Some((latent, rounding)) => latent.quantized(rounding).in_layer(&self.name),
            None => Ok(self.var.as_tensor().clone()),
        }
    }

    /// The op that makes [`tensor`](Self::tensor) of the variable, if one op does.
    pub(crate) fn quantization(&self) -> Result<Option<Quantization>> {
        self.active()
            .filter(|(latent, _)| latent.scales.scheme.zero != Zero::Offset)
            .map(|(latent, rounding)| Ok(latent.op(rounding).in_layer(&self.name)?.0))
            .transpose()
    }

    fn active(&self) -> Option<(&Latent, Rounding)> {
        let latent = self.quantizer.as_deref()?;
        Some((latent, latent.control.active()?))
    }

    /// The name of the bias beside this weight.
    pub(crate) fn bias_name(&self) -> String {
        format!("{}bias", self.name.trim_end_matches("weight"))
    }

    /// While calibrating, notes which columns the input of a linear layer uses most.
    pub(crate) fn observe(&self, x: &Tensor) -> Result<()> {
        let Some(latent) = self
            .quantizer
            .as_ref()
            .filter(|latent| latent.control.phase() == Phase::Calibrating)
        else {
            return Ok(());
        };
        if !is_finite(x)? {
            bail!("the input holds NaN or an infinity; drop or repair this calibration batch")
        }
        let (values, columns) = (to_vec(x)?, self.var.dim(1)?);
        let mut importance = lock(&latent.importance);
        let importance = importance.get_or_insert_with(|| vec![0.0; columns]);
        for row in values.chunks(columns) {
            // A row counts by its size, not its square, or a few huge ones would decide for all.
            let size = row.iter().map(|x| x * x).sum::<f32>().sqrt();
            if size.is_normal() {
                importance
                    .iter_mut()
                    .zip(row)
                    .for_each(|(total, x)| *total += x * x / size);
            }
        }
        Ok(())
    }
}

#[derive(Debug)]
pub(crate) struct Latent {
    pub(crate) name: String,
    pub(crate) var: Var,
    pub(super) scales: Scales,
    run: usize,
    control: Arc<Control>,
    importance: Mutex<Option<Vec<f32>>>,
}

impl Latent {
    /// Its scales are unset until `adopt` or `restore`.
    pub(super) fn new(
        name: &str,
        var: Var,
        scheme: Scheme,
        learns_sharpness: bool,
        control: Arc<Control>,
    ) -> Result<Self> {
        let (scheme, run) = scheme.for_weight(var.dims())?;
        let scales = Scales::new(
            scheme,
            var.elem_count() / run,
            learns_sharpness,
            var.device(),
        )?;
        Ok(Self {
            name: name.to_owned(),
            var,
            scales,
            run,
            control,
            importance: Mutex::new(None),
        })
    }

    /// Finds scales for the weight as it is now, and forgets what calibration saw.
    pub(super) fn conclude(&self) -> Result<Vec<Entry>> {
        let mut importance = lock(&self.importance).take();
        if let Some(columns) = &mut importance {
            // A column that calibration never used still counts a little.
            let floor = 1e-3 * columns.iter().sum::<f32>().max(1e-20) / columns.len() as f32;
            columns.iter_mut().for_each(|column| *column += floor);
        }
        fit(
            &self.scales.scheme,
            &self.values()?,
            self.run,
            importance.as_deref(),
        )
    }

    fn values(&self) -> Result<Vec<f32>> {
        if !is_finite(&self.var)? {
            bail!("the weight holds NaN or an infinity; start again from a sound checkpoint")
        }
        to_vec(&self.var)
    }

    pub(super) fn op(&self, rounding: Rounding) -> Result<(Quantization, Option<Tensor>)> {
        let grid = match self.scales.scheme.policy() {
            Scaling::Dynamic => {
                let scheme = &self.scales.scheme;
                grid_of(
                    scheme,
                    &fit(scheme, &self.values()?, self.run, None)?,
                    self.var.device(),
                )?
            }
            _ => self.scales.current()?,
        };
        self.scales.op(grid, self.run, rounding)
    }

    pub(super) fn quantized(&self, rounding: Rounding) -> Result<Tensor> {
        let (op, offset) = self.op(rounding)?;
        let values = op.apply(&self.var)?;
        let Some(offset) = offset else {
            return Ok(values);
        };
        values
            .reshape(((), self.run))?
            .broadcast_add(&offset.unsqueeze(1)?)?
            .reshape(self.var.shape())
    }

    /// What the weight stands for without rounding and clamping. It differs from the variable by
    /// what an anchored grid has learned.
    pub(super) fn unrounded(&self) -> Result<Tensor> {
        let (
            Quantization {
                grid,
                anchor: Some(anchor),
                ..
            },
            offset,
        ) = self.op(Rounding::Hard)?
        else {
            return self.var.detach().copy();
        };
        let zeros = grid.scale.zeros_like()?;
        let [inner, outer, offset] = [anchor.zero_point, grid.zero_point, offset]
            .map(|t| t.unwrap_or_else(|| zeros.clone()));
        let (gain, shift) = (
            (&grid.scale / anchor.scale)?,
            (((inner - outer)? * &grid.scale)? + offset)?,
        );
        let scaled = self
            .var
            .reshape(((), self.run))?
            .broadcast_mul(&gain.unsqueeze(1)?)?;
        Ok(scaled
            .broadcast_add(&shift.unsqueeze(1)?)?
            .reshape(self.var.shape())?
            .detach())
    }

    /// The codes and scales that hard evaluation uses.
    pub(crate) fn codes(&self) -> Result<Codes> {
        self.values()?;
        let (op, offset) = self.op(Rounding::Hard)?;
        op.grid.check()?;
        let low = op.levels[0] as f32;
        Ok(Codes {
            scheme: self.scales.scheme,
            shape: self.var.dims().to_vec(),
            steps: to_vec(&op.codes(&self.var)?)?
                .iter()
                .map(|code| (code - low) as u8)
                .collect(),
            scales: to_vec(&op.grid.scale)?,
            zeros: offset
                .or(op.grid.zero_point)
                .as_ref()
                .map(to_vec)
                .transpose()?,
        })
    }

    /// Takes the grid of codes that the weight was dequantized from.
    pub(crate) fn restore(&self, codes: &Codes) -> Result<()> {
        let (ours, theirs) = (&self.scales.scheme, &codes.scheme);
        if (ours.levels(), ours.zero, ours.precision, self.run)
            != (theirs.levels(), theirs.zero, theirs.precision, codes.run())
        {
            bail!("the codes are {theirs}, but the model's configuration asks for {ours}")
        }
        let entry = |(index, &scale): (usize, &f32)| {
            let zero = codes.zeros.as_ref().map_or(0.0, |zeros| zeros[index]);
            [
                scale,
                if ours.zero == Zero::Offset {
                    -zero / scale
                } else {
                    zero
                },
            ]
        };
        self.scales.reset(
            &codes
                .scales
                .iter()
                .enumerate()
                .map(entry)
                .collect::<Vec<_>>(),
        )
    }

    /// The grid step of each run, and the values that its outer levels stand for.
    pub(crate) fn limits(&self) -> Result<Limits> {
        let policy = self.scales.scheme.policy();
        let grid = if policy == Scaling::Learned {
            self.scales.current()?
        } else {
            self.scales.calibrated()
        };
        let (scales, zeros) = (
            to_vec(&grid.scale)?,
            grid.zero_point.as_ref().map(to_vec).transpose()?,
        );
        let [low, high] = self.scales.scheme.levels().map(|level| level as f32);
        let limit = |(index, &scale): (usize, &f32)| {
            let zero = zeros.as_ref().map_or(0.0, |zeros| zeros[index]);
            let (a, b) = (
                (low + MARGIN - zero) * scale,
                (high - MARGIN - zero) * scale,
            );
            match policy {
                // A dynamic range is made by the weights, so clamping to it could only shrink it.
                Scaling::Dynamic => [scale.abs(), f32::MIN, f32::MAX],
                _ => [scale.abs(), a.min(b), a.max(b)],
            }
        };
        Ok(Limits {
            run: self.run,
            runs: scales.iter().enumerate().map(limit).collect(),
        })
    }
}
