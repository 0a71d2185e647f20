//! The state of one quantizer: its calibrated grid, and what training adds to it.

use candle_core::{DType, Device, Result, Tensor, Var};

use super::fit::Entry;
use super::scheme::{Scaling, Scheme, Zero};
use super::super_block::{self, SuperBlock};
use crate::ops::data::to_vec;
use crate::ops::quantization::{Grid, Quantization};
use crate::ops::rounding::Rounding;

/// A learned scale stays within `exp(±10)` times its calibrated value, whatever the optimizer does.
const SCALE_REACH: f32 = 10.0;
/// A learned sharpness stays within `exp(±4)` times the scheduled one.
const SHARPNESS_REACH: f32 = 4.0;

/// How training treats a piece of state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// A weight that is quantized.
    Latent,
    /// A parameter that stays in float.
    Float,
    /// A learned logarithm of a scale, or shift of a zero point.
    Grid,
    /// A learned logarithm of a sharpness. Only smooth roundings give it a gradient.
    Sharpness,
    /// A factor of a low-rank change to a weight.
    Adapter,
    /// The calibrated scales of a weight, which are never zero.
    Scale,
    /// Anything else that is saved but not trained.
    Buffer,
}

impl Role {
    pub(in crate::quant) fn trains(self) -> bool {
        !matches!(self, Self::Scale | Self::Buffer)
    }
}

#[derive(Debug)]
pub(in crate::quant) struct Scales {
    pub(in crate::quant) scheme: Scheme,
    /// As calibrated; zeros before that.
    scale: Var,
    zero_point: Option<Var>,
    log_scale: Option<Var>,
    shift: Option<Var>,
    log_sharpness: Option<Var>,
    /// The number of logarithms. With two-level scales, a block of groups has one.
    blocks: usize,
}

/// `value`, with the gradient of `source`.
fn straight_through(value: &Tensor, source: &Tensor) -> Result<Tensor> {
    value + (source - source.detach())?
}

/// `value`, with the gradient it would have as `exp(log)` times a constant.
fn exponential(value: &Tensor, log: &Var, learns: bool) -> Result<Tensor> {
    if !learns {
        return Ok(value.clone());
    }
    value + (value * (log.as_tensor() - log.detach())?)?
}

pub(in crate::quant) fn grid_of(
    scheme: &Scheme,
    entries: &[Entry],
    device: &Device,
) -> Result<Grid> {
    let column = |i: usize| Tensor::from_iter(entries.iter().map(|entry| entry[i]), device);
    Ok(Grid {
        scale: column(0)?,
        zero_point: scheme.has_zero_point().then(|| column(1)).transpose()?,
    })
}

impl Scales {
    pub(in crate::quant) fn new(
        scheme: Scheme,
        [entries, group_size]: [usize; 2],
        learns_sharpness: bool,
        device: &Device,
    ) -> Result<Self> {
        let var = |wanted: bool, len: usize| {
            wanted
                .then(|| Var::zeros(len, DType::F32, device))
                .transpose()
        };
        let learned = matches!(scheme.policy(), Scaling::Learned | Scaling::LearnedOutput);
        let blocks = scheme
            .super_block
            .map_or(entries, |_| entries * group_size / super_block::SIZE);
        Ok(Self {
            scheme,
            blocks,
            scale: Var::zeros(entries, DType::F32, device)?,
            zero_point: var(scheme.has_zero_point(), entries)?,
            log_scale: var(learned, blocks)?,
            shift: var(learned && scheme.has_zero_point(), blocks)?,
            log_sharpness: var(learns_sharpness, 1)?,
        })
    }

    /// Every variable, named after its owner.
    pub(in crate::quant) fn variables(
        &self,
        owner: &str,
        scale_role: Role,
    ) -> Vec<(String, Var, Role)> {
        let vars = [
            ("scale", Some(&self.scale), scale_role),
            ("zero_point", self.zero_point.as_ref(), Role::Buffer),
            ("log_scale", self.log_scale.as_ref(), Role::Grid),
            ("zero_shift", self.shift.as_ref(), Role::Grid),
            (
                "log_sharpness",
                self.log_sharpness.as_ref(),
                Role::Sharpness,
            ),
        ];
        vars.into_iter()
            .filter_map(|(name, var, role)| Some((format!("{owner}/{name}"), var?.clone(), role)))
            .collect()
    }

    /// Starts again from these entries.
    pub(in crate::quant) fn reset(&self, entries: &[Entry]) -> Result<()> {
        let grid = grid_of(&self.scheme, entries, self.scale.device())?;
        self.scale.set(&grid.scale)?;
        if let (Some(var), Some(zero_point)) = (&self.zero_point, &grid.zero_point) {
            var.set(zero_point)?;
        }
        [&self.log_scale, &self.shift]
            .into_iter()
            .flatten()
            .try_for_each(|var| var.set(&var.zeros_like()?))
    }

    pub(in crate::quant) fn calibrated(&self) -> Grid {
        Grid {
            scale: self.scale.detach(),
            zero_point: self.zero_point.as_ref().map(|zero| zero.detach()),
        }
    }

    /// Whether training has moved a scale.
    pub(in crate::quant) fn has_learned(&self) -> Result<bool> {
        self.log_scale.as_ref().map_or(Ok(false), |log| {
            Ok(to_vec(log)?.iter().any(|&log| log != 0.0))
        })
    }

    /// The grid as a file would store it, tied to the learned variables if it `learns`.
    pub(in crate::quant) fn current(&self, learns: bool) -> Result<Grid> {
        let Some(log_scale) = &self.log_scale else {
            // A copy: an observer may overwrite the variables before the backward pass reads them.
            return self.calibrated().map(Tensor::force_contiguous);
        };
        if let Some(super_block) = self.scheme.super_block {
            return self.current_in_super_blocks(super_block, log_scale, learns);
        }
        let (base, (smallest, largest)) = (self.scale.detach(), self.scheme.precision.limits());
        let size = (log_scale.detach().clamp(-SCALE_REACH, SCALE_REACH)?.exp()? * base.abs()?)?;
        let held = self.hold(&(size.clamp(smallest, largest)? * base.sign()?)?)?;
        let zero_point = self
            .zero_point
            .as_ref()
            .zip(self.shift.as_ref())
            .map(|(base, shift)| {
                let moved = (base.detach() + shift.as_tensor())?;
                let moved = if learns { moved } else { moved.detach() };
                if self.scheme.zero == Zero::Offset {
                    return Ok(moved);
                }
                let [low, high] = self.scheme.levels().map(f64::from);
                straight_through(&moved.detach().clamp(low, high)?.round()?, &moved)
            });
        Ok(Grid {
            scale: exponential(&held, log_scale, learns)?,
            zero_point: zero_point.transpose()?,
        })
    }

    fn current_in_super_blocks(
        &self,
        super_block: SuperBlock,
        log_scale: &Var,
        learns: bool,
    ) -> Result<Grid> {
        let moved = |base: &Tensor, log: &Tensor| {
            let bounded = log.detach().clamp(-SCALE_REACH, SCALE_REACH)?;
            let held = super_block.held(base, self.blocks, Some(&bounded))?;
            if !learns {
                return Ok(held);
            }
            let change = (log - log.detach())?.unsqueeze(1)?;
            &held
                + held
                    .reshape((self.blocks, ()))?
                    .broadcast_mul(&change)?
                    .flatten_all()?
        };
        let base = self.calibrated();
        let scale = moved(&base.scale, log_scale)?;
        let zero_point = base
            .zero_point
            .zip(self.shift.as_ref())
            .map(|(zero, shift)| {
                // A shift of 1 moves a zero point in the middle of the levels by one step.
                let shift = (shift.as_tensor() * f64::from(2.0 / self.scheme.ends()[1]))?;
                moved(&(zero * &base.scale)?, &(log_scale.as_tensor() + shift)?)? / &scale
            });
        Ok(Grid {
            zero_point: zero_point.transpose()?,
            scale,
        })
    }

    fn hold(&self, values: &Tensor) -> Result<Tensor> {
        values
            .detach()
            .to_dtype(self.scheme.precision.dtype())?
            .to_dtype(DType::F32)
    }

    /// The op for a grid, and the offsets to add to its result if the scheme has them. While the grid
    /// `learns` they stay zero points of the op, which spares a pass and differs only by their rounding.
    pub(in crate::quant) fn op(
        &self,
        mut grid: Grid,
        group_size: usize,
        rounding: Rounding,
        learns: bool,
    ) -> Result<(Quantization, Option<Tensor>)> {
        let anchored =
            self.scheme.policy() == Scaling::LearnedOutput || self.scheme.zero == Zero::Offset;
        let offset = grid
            .zero_point
            .take_if(|_| self.scheme.zero == Zero::Offset && !learns)
            .map(|zero| {
                let depth = (zero * &grid.scale)?;
                match self.scheme.super_block {
                    Some(super_block) => super_block.held(&depth, self.blocks, None)?.neg(),
                    None => self.hold(&depth)?.neg(),
                }
            });
        let k = rounding
            .sharpness()
            .zip(self.log_sharpness.as_ref())
            .map(|(k, log)| {
                exponential(
                    &(log
                        .detach()
                        .clamp(-SHARPNESS_REACH, SHARPNESS_REACH)?
                        .exp()?
                        * k)?,
                    log,
                    learns,
                )
            });
        let (anchor, levels) = (anchored.then(|| self.calibrated()), self.scheme.levels());
        Ok((
            Quantization {
                grid,
                anchor,
                group_size,
                levels,
                table: self.scheme.uneven().copied(),
                rounding,
                k: k.transpose()?,
                on_gradient: None,
            },
            offset.transpose()?,
        ))
    }
}
