//! Makes the report of a quantized model.

use candle_core::{Result, Tensor, bail};
use candle_nn::VarBuilder;

use super::loss::Loss;
use super::report::{LayerReport, Report};
use super::target::Target;
use super::teacher::{Task, Teacher};
use crate::error::listing;
use crate::quant::qat::handle::Qat;

/// The samples on which the error is traced to the weights. Each costs a backward pass.
const TRACED_SAMPLES: usize = 4;
/// With a larger error than this, of either kind, a model is of little use.
const LARGE_ERROR: f64 = 0.25;

/// A quantized model, and what it is scored on.
pub(super) struct Scored<'a, M> {
    pub(super) model: &'a mut M,
    pub(super) qat: &'a Qat,
    pub(super) samples: &'a [usize],
    pub(super) untuned_error: f64,
    pub(super) target: &'a Target,
}

/// For each of the teacher's weights, its part of twice the error; none without a gradient.
///
/// The error is about quadratic in the weights' errors `E`, so it is half the sum of their products with
/// its gradient. That is taken on the teacher, whose tensors become the quantized model's for good.
fn trace<M, S>(
    teacher: &mut Teacher<M, S>,
    qat: &Qat,
    samples: &[usize],
) -> Result<Vec<Option<f64>>> {
    let targets = samples.iter().map(|&sample| teacher.target(sample));
    let (targets, mut errors) = (targets.collect::<Result<Vec<_>>>()?, Vec::new());
    let quantized = qat.weights();
    for weight in &teacher.weights {
        let own = quantized.iter().find(|own| own.name() == weight.name);
        let rounded = match own.map(|own| own.codes()).transpose()?.flatten() {
            Some(codes) => codes.dequantize(weight.var.device())?,
            None => weight.var.detach().force_contiguous()?,
        };
        errors.push((&rounded - weight.var.detach())?);
        weight.var.set(&rounded)?;
    }
    let own = teacher.qat.masters();
    for float in qat.floats() {
        let same = own
            .iter()
            .find(|master| master.name == float.name && master.var.shape() == float.var.shape());
        same.map_or(Ok(()), |master| master.var.set(&float.var.detach()))?;
    }
    let (mut parts, loss) = (vec![None; errors.len()], teacher.task.loss);
    for (&sample, target) in samples.iter().zip(&targets) {
        let grads = teacher.gradients(sample, |output| loss.descent(output, target))?;
        for ((weight, error), part) in teacher.weights.iter().zip(&errors).zip(&mut parts) {
            if let Some(gradient) = grads.get(&weight.var) {
                let product = (gradient.detach() * error)?.sum_all()?.to_scalar::<f32>()?;
                *part.get_or_insert(0.0) += f64::from(product);
            }
        }
    }
    Ok(parts)
}

/// It spends the teacher.
pub(super) fn report<M, S>(mut teacher: Teacher<M, S>, scored: Scored<M>) -> Result<Report> {
    let Scored {
        model,
        qat,
        samples,
        untuned_error,
        target,
    } = scored;
    let (error, bytes) = (teacher.score(model, qat, samples)?, target.file_size(qat)?);
    if !error.is_finite() {
        bail!("the quantized model's output holds NaN or an infinity; give it more bits")
    }
    let parts = trace(
        &mut teacher,
        qat,
        &samples[..samples.len().min(TRACED_SAMPLES)],
    )?;
    let total: f64 = parts.iter().flatten().sum();
    let (mut layers, mut values) = (Vec::new(), 0);
    for weight in qat.weights() {
        let Some(codes) = weight.codes()? else {
            continue;
        };
        let place = teacher
            .weights
            .iter()
            .position(|float| float.name == weight.name());
        values += codes.steps.len();
        layers.push(LayerReport {
            name: weight.name().to_owned(),
            scheme: codes.scheme,
            fine_rows: codes
                .fine_rows()
                .map(|fine| (fine.rows().len(), fine.codes().scheme())),
            bytes: codes.bytes(),
            share: place
                .and_then(|place| parts[place])
                .map(|part| if total > 0.0 { part / total } else { 0.0 }),
        });
    }
    let share = |layer: &LayerReport| layer.share.unwrap_or(f64::NEG_INFINITY);
    layers.sort_by(|a, b| share(b).total_cmp(&share(a)));
    let (mut floats, mut notes) = (qat.floats(), Vec::new());
    values += floats
        .iter()
        .map(|float| float.var.elem_count())
        .sum::<usize>();
    floats.retain(|float| float.var.dims().iter().filter(|&&side| side > 1).count() > 1);
    if !floats.is_empty() {
        notes.push(format!(
            "these matrices stay in float, and take {} bytes: {}",
            floats
                .iter()
                .map(|float| 4 * float.var.elem_count())
                .sum::<usize>(),
            listing(floats.iter().map(|float| &float.name))
        ));
    }
    if error > LARGE_ERROR {
        notes.push("the outputs are far from the float model's; give it more bits, first in the weights at the top of the table".to_owned());
    }
    Ok(Report {
        bytes,
        bits_per_weight: 8.0 * bytes as f64 / values as f64,
        loss: teacher.task.loss,
        error,
        untuned_error,
        samples: samples.len(),
        layers,
        notes,
    })
}

impl Report {
    /// The report for a model that you have trained yourself, or loaded, with its `qat`. It changes
    /// nothing in it.
    ///
    /// `vb` gives the float model's tensors, so it must not be a `VarMap` that training has changed. The
    /// other arguments are as for [`Compress::run`](super::Compress::run), but all `samples` are scored: give
    /// some that the model was not trained on. The size is that of the packed file.
    pub fn measure<M, S>(
        (model, qat): (&mut M, &Qat),
        vb: VarBuilder<'static>,
        build: impl Fn(&Qat, VarBuilder<'static>) -> Result<M>,
        samples: &[S],
        forward: impl Fn(&mut M, &S) -> Result<Tensor>,
        loss: Loss,
    ) -> Result<Self> {
        if samples.is_empty() {
            bail!("there are no samples to score the model on; give at least one")
        }
        let task = Task::new(vb, &build, samples, &forward, loss);
        let samples = Vec::from_iter(0..samples.len());
        let mut teacher = Teacher::new(&task, qat.config().clone())?;
        teacher.check_repeats(0)?;
        let untuned_error = {
            let (mut model, qat) = task.calibrated(qat.config().clone(), &samples)?;
            teacher.score(&mut model, &qat, &samples)?
        };
        let scored = Scored {
            model,
            qat,
            samples: &samples,
            untuned_error,
            target: &Target::Packed,
        };
        report(teacher, scored)
    }
}
