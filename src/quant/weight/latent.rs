//! A latent weight: the float values that train, their scales, and the op that rounds them.

use std::sync::{Arc, Mutex};

use candle_core::backprop::GradStore;
use candle_core::{Result, Tensor, Var, bail};

use super::adapter::Adapter;
use super::fine::FineVars;
use super::master::Master;
use super::state::WeightState;
use crate::kernel::quantize::nearest;
use crate::ops::adam::Limits;
use crate::ops::data::{is_finite, to_vec};
use crate::ops::quantization::{Grid, Quantization};
use crate::ops::rounding::Rounding;
use crate::quant::control::lock;
use crate::quant::grid::codes::{Codes, FineRows};
use crate::quant::grid::fit::Entry;
use crate::quant::grid::importance::Importance;
use crate::quant::grid::recover::grid_for;
use crate::quant::grid::scales::{Role, Scales, grid_of};
use crate::quant::grid::scheme::{Scaling, Scheme, Zero};

/// Latent weights are kept this far, in grid steps, inside the outer levels: one that rounding
/// error put outside would get no gradient to bring it back.
const MARGIN: f32 = 1e-3;

/// A weight as one call rounds it.
pub(crate) struct Rounded {
    pub(crate) op: Quantization,
    /// What the op is applied to.
    pub(crate) values: Tensor,
    /// What is then added to each group, if the scheme has float offsets.
    offset: Option<Tensor>,
    fine: Option<Arc<FineVars>>,
}

impl Rounded {
    /// Whether the op alone makes the weight.
    pub(crate) fn is_plain(&self) -> bool {
        self.offset.is_none() && self.fine.is_none()
    }

    pub(crate) fn tensor(&self) -> Result<Tensor> {
        let mut values = self.op.apply(&self.values)?;
        if let Some(offset) = &self.offset {
            values = values
                .reshape(((), self.op.group_size))?
                .broadcast_add(&offset.unsqueeze(1)?)?
                .reshape(self.values.shape())?;
        }
        match &self.fine {
            Some(fine) => fine.put_into(values),
            None => Ok(values),
        }
    }
}

/// What a calibration that is under way holds for one weight.
#[derive(Debug, Default)]
pub(in crate::quant) struct Calibration {
    pub(in crate::quant) importance: Importance,
    /// Whether the weight keeps its trained scales, and so rounds hard meanwhile.
    pub(super) keeps_scales: bool,
}

#[derive(Debug)]
pub(crate) struct Latent {
    pub(crate) master: Arc<Master>,
    pub(in crate::quant) scales: Scales,
    pub(super) group_size: usize,
    adapter: Option<Adapter>,
    fine: Mutex<Option<Arc<FineVars>>>,
    pub(in crate::quant) calibration: Mutex<Calibration>,
    pub(super) state: Mutex<WeightState>,
}

impl Latent {
    /// A weight that has no scales yet. `rank` is that of its LoRA adapter, if it has one.
    pub(in crate::quant) fn new(
        master: Arc<Master>,
        scheme: Scheme,
        learns_sharpness: bool,
        rank: Option<usize>,
    ) -> Result<Self> {
        let var = &master.var;
        let (scheme, group_size) = scheme.for_weight(var.dims())?;
        Ok(Self {
            scales: Scales::new(
                scheme,
                [var.elem_count() / group_size, group_size],
                learns_sharpness,
                var.device(),
            )?,
            group_size,
            adapter: rank.map(|rank| Adapter::new(var, rank)).transpose()?,
            fine: Mutex::default(),
            calibration: Mutex::default(),
            state: Mutex::new(WeightState::Uncalibrated),
            master,
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.master.name
    }

    pub(crate) fn scheme(&self) -> Scheme {
        self.scales.scheme
    }

    pub(in crate::quant) fn is_dynamic(&self) -> bool {
        self.scales.scheme.policy() == Scaling::Dynamic
    }

    /// Whether training also moves the scale that turns its values into codes, as in LSQ.
    pub(super) fn learns_input_scale(&self) -> bool {
        self.scales.scheme.policy() == Scaling::Learned
    }

    pub(in crate::quant) fn has_adapter(&self) -> bool {
        self.adapter.is_some()
    }

    /// Whether training is meant to change it.
    pub(in crate::quant) fn trains(&self) -> bool {
        self.has_adapter() || !self.master.usage.is_frozen()
    }

    /// Its variables besides the master.
    pub(in crate::quant) fn variables(&self) -> Vec<(String, Var, Role)> {
        let mut state = self.scales.variables(self.name(), Role::Scale);
        if let Some(Adapter { up, down }) = &self.adapter {
            let named = |(part, var): (&str, &Var)| {
                (
                    format!("{}/{part}", self.name()),
                    var.clone(),
                    Role::Adapter,
                )
            };
            state.extend([("lora_up", up), ("lora_down", down)].map(named));
        }
        state.extend(
            lock(&self.fine)
                .iter()
                .flat_map(|fine| fine.variables(self.name())),
        );
        state
    }

    pub(crate) fn fine_rows(&self) -> Result<Option<FineRows>> {
        lock(&self.fine)
            .as_ref()
            .map(|fine| fine.read(self.master.var.dims()))
            .transpose()
    }

    pub(crate) fn set_fine_rows(&self, fine: Option<&FineRows>) -> Result<()> {
        *lock(&self.fine) = fine
            .map(|fine| FineVars::new(fine, self.master.var.device()).map(Arc::new))
            .transpose()?;
        Ok(())
    }

    /// Whether `grads` would move its values.
    pub(crate) fn is_reached_by(&self, grads: &GradStore) -> bool {
        let moved = self.adapter.as_ref().map_or(&self.master.var, |a| &a.up);
        grads.get(moved).is_some()
    }

    /// Whether its scales or its adapter differ from what calibration left.
    pub(super) fn has_learned(&self) -> Result<bool> {
        let adapted = self.adapter.as_ref().map(Adapter::has_learned);
        Ok(self.scales.has_learned()? || adapted.transpose()? == Some(true))
    }

    /// Takes these scales, and forgets its fine rows and what its scales and its adapter have learned.
    pub(super) fn reset(&self, entries: &[Entry]) -> Result<()> {
        self.set_fine_rows(None)?;
        if let Some(Adapter { up, .. }) = &self.adapter {
            up.set(&up.zeros_like()?)?;
        }
        self.scales.reset(entries)
    }

    /// What is rounded: the master, with its adapter if it has one.
    fn values(&self, learns: bool) -> Result<Tensor> {
        match &self.adapter {
            Some(adapter) => {
                adapter.merged(&self.master.fixed, &self.scales.calibrated().scale, learns)
            }
            None if learns => Ok(self.master.var.as_tensor().clone()),
            None => Ok(self.master.fixed.clone()),
        }
    }

    pub(super) fn finite_values(&self) -> Result<Vec<f32>> {
        finite(&self.values(false)?)
    }

    /// Whether a forward pass on this thread puts it in the graph.
    pub(in crate::quant) fn learns(&self) -> bool {
        self.master.mode().learns && self.trains()
    }

    pub(in crate::quant) fn rounded(&self, rounding: Rounding, learns: bool) -> Result<Rounded> {
        let (scheme, values) = (&self.scales.scheme, self.values(learns)?);
        let scales_learn = learns && !self.master.usage.is_frozen();
        let grid = match scheme.policy() {
            Scaling::Dynamic => grid_of(
                scheme,
                &grid_for(scheme, &finite(&values)?, self.group_size, None)?,
                values.device(),
            )?,
            _ => self.scales.current(scales_learn)?,
        };
        let (op, offset) = self
            .scales
            .op(grid, self.group_size, rounding, scales_learn)?;
        Ok(Rounded {
            op,
            values,
            offset,
            fine: lock(&self.fine).clone(),
        })
    }

    /// What the weight stands for without rounding and clamping. It differs from the variable by
    /// what an anchored grid has learned.
    pub(crate) fn unrounded(&self) -> Result<Tensor> {
        let Rounded {
            op, values, offset, ..
        } = self.rounded(Rounding::Hard, false)?;
        let (grid, Some(anchor)) = (op.grid, op.anchor) else {
            return values.force_contiguous();
        };
        let zeros = grid.scale.zeros_like()?;
        let [inner, outer, offset] = [anchor.zero_point, grid.zero_point, offset]
            .map(|t| t.unwrap_or_else(|| zeros.clone()));
        let (gain, shift) = (
            (&grid.scale / anchor.scale)?,
            (((inner - outer)? * &grid.scale)? + offset)?,
        );
        let scaled = values
            .reshape(((), self.group_size))?
            .broadcast_mul(&gain.unsqueeze(1)?)?;
        scaled
            .broadcast_add(&shift.unsqueeze(1)?)?
            .reshape(values.shape())
    }

    /// The codes and scales of hard rounding.
    pub(super) fn hard_codes(&self) -> Result<Codes> {
        let Rounded {
            op, values, offset, ..
        } = self.rounded(Rounding::Hard, false)?;
        op.grid.check()?;
        let (codes, levels) = (to_vec(&op.codes(&values)?)?, self.scales.scheme.rounder());
        Ok(Codes {
            scheme: self.scales.scheme,
            shape: values.dims().to_vec(),
            steps: nearest::steps(&codes, codes.len(), &[[1.0, 0.0]], levels),
            scales: to_vec(&op.grid.scale)?,
            zeros: offset
                .or(op.grid.zero_point)
                .as_ref()
                .map(to_vec)
                .transpose()?,
            fine: self.fine_rows()?.map(Box::new),
        })
    }

    /// Takes the grid of codes that the weight was dequantized from.
    pub(super) fn take_grid_of(&self, codes: &Codes) -> Result<()> {
        let (ours, theirs) = (&self.scales.scheme, &codes.scheme);
        if ours.uneven() != theirs.uneven()
            || (ours.levels(), ours.zero, ours.precision, self.group_size)
                != (theirs.levels(), theirs.zero, theirs.precision, codes.run())
        {
            bail!("the codes are {theirs}, but the model's configuration asks for {ours}")
        }
        self.set_fine_rows(codes.fine_rows())?;
        self.take_grid(&codes.scales, codes.zeros.as_deref())
    }

    /// Takes scales and zeros as [`Codes`] have them.
    pub(super) fn take_grid(&self, scales: &[f32], zeros: Option<&[f32]>) -> Result<()> {
        let entry = |(index, &scale): (usize, &f32)| {
            let zero = zeros.map_or(0.0, |zeros| zeros[index]);
            match self.scales.scheme.zero {
                Zero::Offset => [scale, -zero / scale],
                _ => [scale, zero],
            }
        };
        self.scales
            .reset(&Vec::from_iter(scales.iter().enumerate().map(entry)))
    }

    /// The grid that turns values into codes, with one step as its scale, and the positions of its
    /// outer levels. It is the calibrated one unless `as_learned`.
    pub(super) fn grid_in_steps(&self, as_learned: bool) -> Result<(Grid, [f32; 2])> {
        let mut grid = match as_learned {
            true => self.scales.current(false)?,
            false => self.scales.calibrated(),
        };
        let step = self.scales.scheme.mean_gap();
        if step != 1.0 {
            grid.scale = (grid.scale * f64::from(step))?;
        }
        Ok((grid, self.scales.scheme.ends().map(|end| end / step)))
    }

    /// The grid step of each group, and the values that its outer levels stand for.
    pub(crate) fn limits(&self) -> Result<Limits> {
        let (grid, [low, high]) = self.grid_in_steps(self.learns_input_scale())?;
        Ok(Limits {
            group_size: self.group_size,
            grid,
            // A dynamic range is made by the weights, so clamping to it could only shrink it.
            span: (!self.is_dynamic()).then_some([low + MARGIN, high - MARGIN]),
        })
    }
}

pub(super) fn finite(values: &Tensor) -> Result<Vec<f32>> {
    if !is_finite(values)? {
        bail!("the weight holds NaN or an infinity; start again from a sound checkpoint")
    }
    to_vec(values)
}
