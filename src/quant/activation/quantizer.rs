//! The module that quantizes an activation.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use candle_core::{DType, Device, Module, Result, Tensor, Var, bail};

use super::observer::{Observer, blend, check_sign};
use crate::error::Locate;
use crate::kernel::quantize::nearest::extremes;
use crate::ops::data::{is_finite, to_vec};
use crate::ops::hook::on_backward;
use crate::ops::quantization::Quantization;
use crate::ops::rounding::Rounding;
use crate::parallel::team::Team;
use crate::quant::control::{Control, Phase, lock};
use crate::quant::grid::fit::{Entry, fit, fit_range};
use crate::quant::grid::scales::{Role, Scales, grid_of};
use crate::quant::grid::scheme::{Scaling, Scheme};
use crate::quant::hold::Hold;
use crate::quant::weight::master::Usage;

/// Beyond this sharpness an activation uses the straight-through estimator. A steep curve would
/// pass the gradient of only the few values near a boundary, greatly magnified.
const SHARPEST: f64 = 10.0;

/// Rows of an input that are kept, at most this many values, to report the error on.
const PROBE: usize = 1 << 14;

/// Quantizes the tensor that passes through it. Made by [`Qat::quantizer`](crate::Qat::quantizer).
///
/// It follows the model's rounding up to `k = 10`, and the straight-through estimator beyond.
/// Where the [`Config`](crate::Config) gives it no scheme, it returns its input.
#[derive(Clone, Debug)]
pub struct Quantizer {
    pub(in crate::quant) activation: Option<Arc<Activation>>,
    pub(in crate::quant) _hold: Hold,
}

impl Module for Quantizer {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        match &self.activation {
            Some(activation) if x.elem_count() > 0 => {
                activation.forward(x).in_layer(&activation.name)
            }
            _ => Ok(x.clone()),
        }
    }
}

impl Quantizer {
    /// Refuses groups that do not divide a known last dimension.
    pub(crate) fn check_width(&self, width: usize) -> Result<()> {
        self.activation.iter().try_for_each(|a| {
            a.scales
                .scheme
                .activation_group_size(&[width])
                .map(drop)
                .in_layer(&a.name)
        })
    }
}

#[derive(Debug)]
pub(crate) struct Activation {
    pub(crate) name: String,
    pub(in crate::quant) scales: Scales,
    control: Arc<Control>,
    /// The moving average of a tracked scale.
    range: Option<Var>,
    pub(in crate::quant) usage: Arc<Usage>,
    /// Only an optimizer step takes these in, so that a forward pass alone never moves a range.
    extremes: Arc<Mutex<Extremes>>,
    /// Whether its range is one that training arrived at.
    trained: AtomicBool,
    /// Whether a dynamic grid is known to suit its input.
    checked: AtomicBool,
    observer: Mutex<Option<Observer>>,
    pub(in crate::quant) probe: Mutex<Option<Tensor>>,
}

/// The extremes of an input since the last step.
#[derive(Debug, Default)]
struct Extremes {
    seen: Option<[f32; 2]>,
    /// Over the calls that a gradient came back through.
    learned_from: Option<[f32; 2]>,
}

fn widen(range: &mut Option<[f32; 2]>, new: [f32; 2]) {
    *range = Some(range.map_or(new, |old| [old[0].min(new[0]), old[1].max(new[1])]));
}

/// The outcome of a calibration, not yet in force.
pub(in crate::quant) struct Calibrated(Entry, [f32; 2], Tensor);

fn finite_values(x: &Tensor) -> Result<Vec<f32>> {
    if !is_finite(x)? {
        bail!(
            "the input holds NaN or an infinity, so no range can be taken from it; drop or repair this batch"
        )
    }
    to_vec(x)
}

impl Activation {
    pub(in crate::quant) fn new(
        name: &str,
        scheme: Scheme,
        learns_sharpness: bool,
        control: Arc<Control>,
        device: &Device,
    ) -> Result<Self> {
        let scheme = scheme.for_activation()?;
        let tracked = matches!(scheme.policy(), Scaling::Tracked(_));
        Ok(Self {
            name: name.to_owned(),
            scales: Scales::new(scheme, [1, 1], learns_sharpness, device)?,
            control,
            range: tracked
                .then(|| Var::zeros(2, DType::F32, device))
                .transpose()?,
            usage: Arc::default(),
            extremes: Arc::default(),
            trained: AtomicBool::new(false),
            checked: AtomicBool::new(false),
            observer: Mutex::new(None),
            probe: Mutex::new(None),
        })
    }

    pub(crate) fn scheme(&self) -> Scheme {
        self.scales.scheme
    }

    pub(crate) fn is_dynamic(&self) -> bool {
        self.scheme().policy() == Scaling::Dynamic
    }

    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        let mode = self.control.mode(&self.name);
        let x = if mode.phase.is_some() { &x.detach() } else { x };
        let Some(mut rounding) = mode.rounding else {
            if mode.phase == Some(Phase::Calibrating) {
                self.observe(x)?;
            }
            return Ok(x.clone());
        };
        if matches!(rounding, Rounding::Sigmoid { k } | Rounding::Normalized { k } if k > SHARPEST)
        {
            rounding = Rounding::Ste;
        }
        if self.is_dynamic() && !mode.loaded && !self.checked.load(Relaxed) {
            check_sign(&self.scheme(), &finite_values(x)?)?;
            self.checked.store(true, Relaxed);
        }
        let learns = self.usage.enters(mode);
        let mut op = self.op(x, rounding, learns)?;
        if self.range.is_some() && learns && rounding != Rounding::Hard {
            let (new, all) = (extremes(&finite_values(x)?), self.extremes.clone());
            widen(&mut lock(&all).seen, new);
            op.grid.scale = on_backward(&op.grid.scale, move || {
                widen(&mut lock(&all).learned_from, new);
                Ok(())
            })?;
        }
        op.apply(x)
    }

    pub(in crate::quant) fn op(
        &self,
        x: &Tensor,
        rounding: Rounding,
        learns: bool,
    ) -> Result<Quantization> {
        let scheme = self.scheme();
        let group_size = scheme.activation_group_size(x.dims())?;
        let grid = if self.is_dynamic() {
            grid_of(
                &scheme,
                &fit(&scheme, &finite_values(x)?, group_size, None)?,
                x.device(),
            )?
        } else {
            self.require_range()?;
            self.scales.current(learns)?
        };
        Ok(self.scales.op(grid, group_size, rounding, learns)?.0)
    }

    /// Whether it has a range that was found for the weights before it.
    pub(in crate::quant) fn has_static_range(&self) -> bool {
        !self.is_dynamic() && self.require_range().is_ok()
    }

    pub(in crate::quant) fn require_range(&self) -> Result<()> {
        if !self.is_dynamic() && to_vec(&self.scales.calibrated().scale)?[0] <= 0.0 {
            bail!(
                "its activations have no range yet; run a few batches through the model inside Qat::calibrate"
            )
        }
        Ok(())
    }

    fn observe(&self, x: &Tensor) -> Result<()> {
        let values = finite_values(x)?;
        if self.is_dynamic() {
            check_sign(&self.scheme(), &values)?;
            self.checked.store(true, Relaxed);
            let width = x.dims().last().copied().unwrap_or(1);
            let rows = (values.len().min(PROBE) / width).max(1);
            *lock(&self.probe) = Some(Tensor::from_slice(
                &values[..rows * width],
                (rows, width),
                x.device(),
            )?);
        } else {
            lock(&self.observer)
                .get_or_insert_with(Observer::new)
                .add(&self.scheme(), &values);
        }
        Ok(())
    }

    /// What calibration has seen, for [`pool`](Self::pool).
    pub(in crate::quant) fn observed(&self) -> Vec<f32> {
        lock(&self.observer)
            .as_ref()
            .map_or(Vec::new(), Observer::summary)
    }

    /// Replaces what this rank has seen by what all ranks have seen.
    pub(in crate::quant) fn pool(&self, all: &[&[f32]]) {
        *lock(&self.observer) = (!all.is_empty()).then(|| Observer::pooled(&self.scheme(), all));
    }

    /// Forgets what calibration saw, and returns the grid it leads to, if it saw anything. A
    /// trained grid stays, unless the model starts `anew`.
    pub(in crate::quant) fn conclude(&self, anew: bool) -> Result<Option<Calibrated>> {
        let Some(observer) = lock(&self.observer).take() else {
            return Ok(None);
        };
        if !anew && (self.trained.load(Relaxed) || self.scales.has_learned()?) {
            return Ok(None);
        }
        let Some((entry, range)) = observer.finish(&self.scheme())? else {
            return Ok(None);
        };
        let thinned = observer
            .sample()
            .iter()
            .copied()
            .step_by(observer.sample().len().div_ceil(PROBE));
        Ok(Some(Calibrated(
            entry,
            range,
            Tensor::from_iter(thinned, self.scales.calibrated().scale.device())?,
        )))
    }

    pub(in crate::quant) fn adopt(
        &self,
        Calibrated(entry, range, probe): Calibrated,
    ) -> Result<()> {
        *lock(&self.probe) = Some(probe);
        self.note_trained(false);
        self.set(entry, range)
    }

    fn set(&self, entry: Entry, range: [f32; 2]) -> Result<()> {
        self.forget_batch();
        self.range
            .iter()
            .try_for_each(|var| var.set(&Tensor::new(&range, var.device())?))?;
        self.scales.reset(&[entry])
    }

    pub(crate) fn forget_batch(&self) {
        *lock(&self.extremes) = Extremes::default();
    }

    pub(crate) fn note_trained(&self, trained: bool) {
        self.trained
            .store(trained && self.scheme().policy() != Scaling::Fixed, Relaxed);
    }

    /// Takes a step's inputs into the tracked scales: those that its gradient came from, or all if
    /// it took no gradient.
    pub(in crate::quant) fn track(all: &[Arc<Self>], team: &Team) -> Result<()> {
        let mut extremes: Vec<_> = all
            .iter()
            .map(|one| std::mem::take(&mut *lock(&one.extremes)))
            .collect();
        if team.ranks() > 1 && all.iter().any(|one| one.range.is_some()) {
            let ranges = extremes.iter().flat_map(|one| [one.seen, one.learned_from]);
            let mine = ranges
                .map(|range| range.into_iter().flatten().collect())
                .collect();
            for theirs in team.gather_lists("tracking ranges", Ok(mine))? {
                let ranges = extremes
                    .iter_mut()
                    .flat_map(|one| [&mut one.seen, &mut one.learned_from]);
                for (range, theirs) in ranges.zip(theirs) {
                    theirs
                        .first_chunk()
                        .into_iter()
                        .for_each(|&new| widen(range, new));
                }
            }
        }
        let has_gradient = extremes
            .iter()
            .any(|extremes| extremes.learned_from.is_some());
        for (one, Extremes { seen, learned_from }) in all.iter().zip(extremes) {
            one.follow(if has_gradient { learned_from } else { seen })?;
        }
        Ok(())
    }

    fn follow(&self, latest: Option<[f32; 2]>) -> Result<()> {
        let (Some(new), Some(var), Scaling::Tracked(share)) =
            (latest, &self.range, self.scheme().policy())
        else {
            return Ok(());
        };
        self.note_trained(true);
        let old = to_vec(var)?;
        let range = blend([old[0], old[1]], new, share);
        self.set(
            fit_range(&self.scheme(), range).in_layer(&self.name)?[0],
            range,
        )
    }

    /// The scale and zero point of a quantizer that is not dynamic.
    pub(crate) fn entry(&self) -> Result<[f32; 2]> {
        self.require_range().in_layer(&self.name)?;
        let grid = self.scales.current(false)?;
        Ok([
            to_vec(&grid.scale)?[0],
            grid.zero_point
                .map_or(Ok(0.0), |zero| to_vec(&zero).map(|zero| zero[0]))?,
        ])
    }

    pub(crate) fn restore(&self, [scale, zero]: [f32; 2]) -> Result<()> {
        self.note_trained(true);
        self.set(
            [scale, zero],
            self.scheme()
                .levels()
                .map(|level| (level as f32 - zero) * scale),
        )
    }

    pub(in crate::quant) fn variables(&self) -> Vec<(String, Var, Role)> {
        let mut state = self.scales.variables(&self.name, Role::Buffer);
        state.extend(
            self.range
                .clone()
                .map(|range| (format!("{}/range", self.name), range, Role::Buffer)),
        );
        state
    }
}
