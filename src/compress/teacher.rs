//! The user's model in float: its outputs, and its gradients.

use std::collections::HashMap;
use std::sync::Mutex;

use candle_core::backprop::GradStore;
use candle_core::{DType, Device, Result, Shape, Tensor, TensorId, Var, bail};
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, VarBuilder};

use super::loss::{Loss, Tally};
use crate::error::Locate;
use crate::ops::record::backward;
use crate::ops::rounding::Rounding;
use crate::quant::config::Config;
use crate::quant::control::lock;
use crate::quant::qat::build::with_backend;
use crate::quant::qat::handle::{Qat, Start};

/// The values of outputs that stay in memory: 256 MiB. Further ones are computed again.
const REMEMBERED: usize = 1 << 26;

/// All that the user gives of their model.
pub(super) struct Task<'a, M, S> {
    source: VarBuilder<'static>,
    build: &'a dyn Fn(&Qat, VarBuilder<'static>) -> Result<M>,
    samples: &'a [S],
    forward: &'a dyn Fn(&mut M, &S) -> Result<Tensor>,
    pub(super) loss: Loss,
}

/// Gives a `VarMap`'s variables as constants, so that a model copies them and tuning leaves them alone.
struct Constants {
    source: VarBuilder<'static>,
    /// A tied tensor is known by its identity, so each variable has one constant.
    known: Mutex<HashMap<TensorId, Tensor>>,
}

impl Constants {
    fn constant(&self, tensor: Tensor) -> Tensor {
        if !tensor.is_variable() {
            return tensor;
        }
        let mut known = lock(&self.known);
        known
            .entry(tensor.id())
            .or_insert_with(|| tensor.detach())
            .clone()
    }
}

impl SimpleBackend for Constants {
    fn get(
        &self,
        shape: Shape,
        name: &str,
        init: Init,
        dtype: DType,
        _: &Device,
    ) -> Result<Tensor> {
        Ok(self.constant(self.source.get_with_hints_dtype(shape, name, init, dtype)?))
    }

    fn get_unchecked(&self, name: &str, dtype: DType, _: &Device) -> Result<Tensor> {
        Ok(self.constant(self.source.get_unchecked_dtype(name, dtype)?))
    }

    fn contains_tensor(&self, name: &str) -> bool {
        self.source.contains_tensor(name)
    }
}

impl<'a, M, S> Task<'a, M, S> {
    pub(super) fn new(
        vb: VarBuilder<'static>,
        build: &'a dyn Fn(&Qat, VarBuilder<'static>) -> Result<M>,
        samples: &'a [S],
        forward: &'a dyn Fn(&mut M, &S) -> Result<Tensor>,
        loss: Loss,
    ) -> Self {
        let constants = Constants {
            source: vb.root(),
            known: Mutex::default(),
        };
        Self {
            source: with_backend(&vb, constants, vb.dtype()),
            build,
            samples,
            forward,
            loss,
        }
    }

    /// A model that has no scales yet.
    fn build(&self, config: Config) -> Result<(M, Qat)> {
        Qat::new(config, Start::Calibration).build(self.source.clone(), self.build)
    }

    pub(super) fn forward(&self, model: &mut M, sample: usize) -> Result<Tensor> {
        (self.forward)(model, &self.samples[sample]).at(format_args!("sample {sample}"))
    }

    /// A quantized model that is calibrated on some `samples`, and not tuned.
    pub(super) fn calibrated(&self, config: Config, samples: &[usize]) -> Result<(M, Qat)> {
        /// Enough to show which inputs a layer uses most. The range of an activation needs all.
        const FOR_WEIGHTS: usize = 4;
        let (mut model, qat) = self.build(config)?;
        let has_ranges = qat.activations().iter().any(|one| !one.is_dynamic());
        let mut some = samples
            .iter()
            .take(if has_ranges { usize::MAX } else { FOR_WEIGHTS });
        qat.find_scales(|| {
            some.try_for_each(|&sample| self.forward(&mut model, sample).map(drop))
        })?;
        qat.switch(Rounding::Hard)?;
        Ok((model, qat))
    }
}

/// A weight that a configuration quantizes.
pub(super) struct FloatWeight {
    pub(super) name: String,
    /// The layers that use it.
    pub(super) layers: Vec<String>,
    pub(super) var: Var,
    pub(super) is_frozen: bool,
}

pub(super) struct Teacher<'a, M, S> {
    pub(super) task: &'a Task<'a, M, S>,
    model: M,
    pub(super) qat: Qat,
    pub(super) weights: Vec<FloatWeight>,
    targets: HashMap<usize, Tensor>,
}

impl<'a, M, S> Teacher<'a, M, S> {
    /// A float model with the very tensors that `config` gives a quantized one, folded as there.
    pub(super) fn new(task: &'a Task<'a, M, S>, config: Config) -> Result<Self> {
        let (model, qat) = task.build(config)?;
        let weights = qat.latents().into_iter().map(|latent| FloatWeight {
            name: latent.name().to_owned(),
            layers: qat.users(latent.name()),
            var: latent.master.var.clone(),
            is_frozen: latent.master.usage.is_frozen(),
        });
        let weights = Vec::from_iter(weights);
        qat.make_float();
        Ok(Self {
            task,
            model,
            qat,
            weights,
            targets: HashMap::new(),
        })
    }

    fn remember(&mut self, sample: usize, output: &Tensor) -> Result<Tensor> {
        let target = self
            .task
            .loss
            .target(output)
            .at(format_args!("sample {sample}"))?;
        let held: usize = self.targets.values().map(Tensor::elem_count).sum();
        if held + target.elem_count() <= REMEMBERED {
            self.targets.insert(sample, target.force_contiguous()?);
        }
        Ok(target)
    }

    /// The output for a sample.
    pub(super) fn target(&mut self, sample: usize) -> Result<Tensor> {
        if let Some(known) = self.targets.get(&sample) {
            return Ok(known.clone());
        }
        let output = self
            .qat
            .evaluate(|| self.task.forward(&mut self.model, sample))?;
        self.remember(sample, &output)
    }

    /// Refuses a forward pass that does not give one output for one sample.
    pub(super) fn check_repeats(&mut self, sample: usize) -> Result<()> {
        let first = self.target(sample)?;
        let second = self
            .qat
            .evaluate(|| self.task.forward(&mut self.model, sample))?;
        let error = self
            .task
            .loss
            .tally(&second, &first)
            .at(format_args!("sample {sample}"))?;
        if error.mean().is_nan() || error.mean() > 1e-4 {
            bail!(
                "the float model gives two outputs for sample {sample}; the forward pass must clear any cache first, and use no dropout"
            )
        }
        Ok(())
    }

    /// The gradients of what `loss` makes of the output for a sample.
    pub(super) fn gradients(
        &mut self,
        sample: usize,
        loss: impl FnOnce(&Tensor) -> Result<Tensor>,
    ) -> Result<GradStore> {
        let output = self.task.forward(&mut self.model, sample)?;
        if !self.targets.contains_key(&sample) {
            self.remember(sample, &output)?;
        }
        backward(&loss(&output)?).at(
            "the backward pass failed; if candle lacks one for an op, name the tensors before that op in Config::freeze, and use Compress::config",
        )
    }

    /// The error of a hard-rounded model over some samples.
    pub(super) fn score(&mut self, model: &mut M, qat: &Qat, samples: &[usize]) -> Result<f64> {
        let mut tally = Tally::default();
        for &sample in samples {
            let output = qat.evaluate(|| self.task.forward(model, sample))?;
            let error = self.task.loss.tally(&output, &self.target(sample)?);
            tally.add(error.at(format_args!("sample {sample}"))?);
        }
        if tally.count == 0.0 {
            bail!(
                "the float model's outputs are all zeros, which leaves no error to measure; give samples that excite it"
            )
        }
        Ok(tally.mean())
    }
}
