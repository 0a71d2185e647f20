//! A weight with its scales: how they are found, and the op that rounds it.

use std::sync::{Arc, Mutex};

use candle_core::{Result, Tensor, Var, bail};

use super::adapter::Adapter;
use super::history::{History, Snapshot, note_orphan};
use super::master::Master;
use crate::kernel::quantize::nearest;
use crate::ops::adam::Limits;
use crate::ops::data::{is_finite, to_vec};
use crate::ops::device::is_host;
use crate::ops::hook::on_backward;
use crate::ops::quantization::Quantization;
use crate::ops::rounding::Rounding;
use crate::quant::control::{Phase, lock};
use crate::quant::grid::codes::Codes;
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
    /// What is then added to each run, if the scheme has float offsets.
    pub(crate) offset: Option<Tensor>,
}

impl Rounded {
    pub(crate) fn tensor(&self) -> Result<Tensor> {
        let values = self.op.apply(&self.values)?;
        let Some(offset) = &self.offset else {
            return Ok(values);
        };
        values
            .reshape(((), self.op.run))?
            .broadcast_add(&offset.unsqueeze(1)?)?
            .reshape(self.values.shape())
    }
}

#[derive(Debug)]
pub(crate) struct Latent {
    pub(crate) master: Arc<Master>,
    pub(in crate::quant) scales: Scales,
    run: usize,
    adapter: Option<Adapter>,
    pub(in crate::quant) importance: Mutex<Importance>,
    history: Arc<Mutex<History>>,
}

impl Latent {
    /// Its scales are unset until `adopt` or `restore`. `sources` are what it was computed from.
    pub(in crate::quant) fn new(
        master: Arc<Master>,
        scheme: Scheme,
        learns_sharpness: bool,
        rank: Option<usize>,
        sources: Vec<Snapshot>,
    ) -> Result<Self> {
        let var = &master.var;
        let (scheme, run) = scheme.for_weight(var.dims())?;
        Ok(Self {
            scales: Scales::new(
                scheme,
                [var.elem_count() / run, run],
                learns_sharpness,
                var.device(),
            )?,
            run,
            adapter: rank.map(|rank| Adapter::new(var, rank)).transpose()?,
            importance: Mutex::default(),
            history: Arc::new(Mutex::new(History::from_sources(sources))),
            master,
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.master.name
    }

    /// What tells its grid from that of another scheme.
    pub(in crate::quant) fn grid_kind(&self) -> ([i32; 2], usize) {
        (self.scales.scheme.levels(), self.run)
    }

    pub(in crate::quant) fn has_adapter(&self) -> bool {
        self.adapter.is_some()
    }

    /// Whether training is meant to change it.
    pub(in crate::quant) fn trains(&self) -> bool {
        self.has_adapter() || !self.master.usage.is_frozen()
    }

    /// Its variables besides the master.
    pub(in crate::quant) fn state(&self) -> Vec<(String, Var, Role)> {
        let mut state = self.scales.state(self.name(), Role::Scale);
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
        state
    }

    /// Refuses a weight that its scales no longer belong to.
    pub(crate) fn check(&self) -> Result<()> {
        lock(&self.history).check()
    }

    /// Refuses to train a weight whose range is a guess, which it could never leave.
    pub(in crate::quant) fn check_range(&self) -> Result<()> {
        let is_bounded = self.scales.scheme.policy() != Scaling::Dynamic;
        if is_bounded
            && self.trains()
            && !self.is_trained()?
            && self.numbers()?.iter().all(|&x| x == 0.0)
        {
            bail!(
                "the weight is all zeros, which gives it no range to train in; name it in Config::freeze to keep the zeros, \
                 or in Config::exclude to train it in float first"
            )
        }
        Ok(())
    }

    pub(crate) fn is_trained(&self) -> Result<bool> {
        let mut history = lock(&self.history);
        history.is_replaced()?;
        let adapted = || {
            self.adapter
                .as_ref()
                .map_or(Ok(false), Adapter::has_learned)
        };
        Ok(history.trained || history.open && (self.scales.has_learned()? || adapted()?))
    }

    /// Notes that it is about to follow a gradient, which may have come from another rank.
    pub(crate) fn note_gradient(&self) {
        lock(&self.history).open = true;
    }

    /// Notes an optimizer step. After the last, no further change is expected.
    pub(in crate::quant) fn note_step(&self, is_last: bool) -> Result<()> {
        let mut history = lock(&self.history);
        history.trained |= history.open;
        if is_last && history.open {
            history.settle(&self.master.var)?;
            if !self.has_adapter() {
                note_orphan(&self.master.var, self.grid_kind())?;
            }
        }
        Ok(())
    }

    /// Notes that a checkpoint has set the weight and its scales together.
    pub(crate) fn note_checkpoint(&self, step: usize) -> Result<()> {
        let mut history = lock(&self.history);
        history.renew_sources()?;
        history.trained = step > 0 && self.trains();
        history.settle(&self.master.var)
    }

    /// Readies a calibration, and tells whether the weight was replaced since the last.
    pub(in crate::quant) fn begin_calibration(&self) -> Result<bool> {
        let trained = self.is_trained()?;
        let mut history = lock(&self.history);
        history.check_sources()?;
        let replaced = history.is_replaced()?;
        history.trained = trained && !replaced;
        Ok(replaced)
    }

    /// While calibrating, notes which columns the input of a linear layer uses most.
    pub(crate) fn observe(&self, x: &Tensor) -> Result<()> {
        if self.master.mode().phase != Some(Phase::Calibrating) {
            return Ok(());
        }
        if !is_finite(x)? {
            bail!("the input holds NaN or an infinity; drop or repair this calibration batch")
        }
        lock(&self.importance).add(&to_vec(x)?, self.master.var.dim(1)?);
        Ok(())
    }

    /// Forgets what calibration saw, and finds scales for the weight unless it has trained ones.
    pub(in crate::quant) fn conclude(&self) -> Result<Option<Vec<Entry>>> {
        let [low, high] = self.scales.scheme.levels();
        let importance =
            std::mem::take(&mut *lock(&self.importance)).columns(high - low + 1, self.run);
        if lock(&self.history).trained {
            return Ok(None);
        }
        grid_for(
            &self.scales.scheme,
            &finite(&self.master.fixed)?,
            self.run,
            importance.as_deref(),
        )
        .map(Some)
    }

    pub(in crate::quant) fn adopt(&self, entries: &[Entry]) -> Result<()> {
        if let Some(Adapter { up, .. }) = &self.adapter {
            up.set(&up.zeros_like()?)?;
        }
        self.scales.reset(entries)?;
        lock(&self.history).settle(&self.master.var)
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

    fn numbers(&self) -> Result<Vec<f32>> {
        finite(&self.values(false)?)
    }

    /// Whether a forward pass on this thread puts it in the graph.
    pub(in crate::quant) fn learns(&self) -> bool {
        self.master.mode().learns && self.trains()
    }

    /// The weight for a forward pass on this thread, or none if the master serves as it is.
    ///
    /// A weight that does not learn rounds hard, so that the others adapt to what is exported.
    pub(crate) fn active(&self) -> Result<Option<Rounded>> {
        let (mode, learns) = (self.master.mode(), self.learns());
        let mut history = lock(&self.history);
        let rounding = match (mode.rounding, mode.phase) {
            _ if mode.loaded => return Ok(None),
            (Some(rounding), _) if learns => rounding,
            (Some(_), _) => Rounding::Hard,
            (None, Some(Phase::Calibrating)) if history.trained => Rounding::Hard,
            (None, _) => return Ok(None),
        };
        // On a GPU each look would wait for the device.
        match mode.midway && !is_host(self.master.var.device()) {
            true => history.look_away(),
            false => history.check()?,
        }
        let was_open = history.open;
        drop(history);
        let mut rounded = self.rounded(rounding, learns)?;
        if learns {
            self.master.usage.mark();
        }
        if learns && !was_open {
            let history = self.history.clone();
            rounded.op.grid.scale =
                on_backward(&rounded.op.grid.scale, move || lock(&history).open = true)?;
        }
        Ok(Some(rounded))
    }

    pub(in crate::quant) fn rounded(&self, rounding: Rounding, learns: bool) -> Result<Rounded> {
        let (scheme, values) = (&self.scales.scheme, self.values(learns)?);
        let scales_learn = learns && !self.master.usage.is_frozen();
        let grid = match scheme.policy() {
            Scaling::Dynamic => grid_of(
                scheme,
                &grid_for(scheme, &finite(&values)?, self.run, None)?,
                values.device(),
            )?,
            _ => self.scales.current(scales_learn)?,
        };
        let (op, offset) = self.scales.op(grid, self.run, rounding, scales_learn)?;
        Ok(Rounded { op, values, offset })
    }

    /// What the weight stands for without rounding and clamping. It differs from the variable by
    /// what an anchored grid has learned.
    pub(in crate::quant) fn unrounded(&self) -> Result<Tensor> {
        let Rounded { op, values, offset } = self.rounded(Rounding::Hard, false)?;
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
            .reshape(((), self.run))?
            .broadcast_mul(&gain.unsqueeze(1)?)?;
        scaled
            .broadcast_add(&shift.unsqueeze(1)?)?
            .reshape(values.shape())
    }

    /// A float copy for another model. Once training has ended it is rounded, so that its scales
    /// can be found again from it.
    pub(in crate::quant) fn copy(&self) -> Result<Tensor> {
        if !self.is_trained()? {
            return self.unrounded();
        }
        if self.master.control.rounding() == Rounding::Hard {
            return self.rounded(Rounding::Hard, false)?.tensor();
        }
        let copy = self.unrounded()?;
        note_orphan(&copy, self.grid_kind()).map(|()| copy)
    }

    /// The codes and scales that hard evaluation uses.
    pub(crate) fn codes(&self) -> Result<Codes> {
        self.numbers()?;
        self.check()?;
        let Rounded { op, values, offset } = self.rounded(Rounding::Hard, false)?;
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
        })
    }

    /// Takes the grid of codes that the weight was dequantized from.
    pub(in crate::quant) fn restore(&self, codes: &Codes) -> Result<()> {
        let (ours, theirs) = (&self.scales.scheme, &codes.scheme);
        if ours.uneven() != theirs.uneven()
            || (ours.levels(), ours.zero, ours.precision, self.run)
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
        lock(&self.history).trained = true;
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
        let mut grid = if policy == Scaling::Learned {
            self.scales.current(false)?
        } else {
            self.scales.calibrated()
        };
        let step = self.scales.scheme.mean_gap();
        if step != 1.0 {
            grid.scale = (grid.scale * f64::from(step))?;
        }
        let [low, high] = self.scales.scheme.ends().map(|end| end / step);
        Ok(Limits {
            run: self.run,
            grid,
            // A dynamic range is made by the weights, so clamping to it could only shrink it.
            span: (policy != Scaling::Dynamic).then_some([low + MARGIN, high - MARGIN]),
        })
    }
}

fn finite(values: &Tensor) -> Result<Vec<f32>> {
    if !is_finite(values)? {
        bail!("the weight holds NaN or an infinity; start again from a sound checkpoint")
    }
    to_vec(values)
}
