//! ResNet-18 (He et al.) with timm's weights (Wightman et al.) names what a photograph shows.

use anyhow::Result;
use candle_core::{DType, Module, Tensor};
use candle_nn::Func;
use candle_qat::compress::Loss;
use candle_transformers::models::resnet::resnet18;

use crate::inputs::CPU;
use crate::job::Job;
use crate::score::{Score, divergences, equal_share, mean};

const PHOTOS_A_SAMPLE: usize = 3;
const SHOWN: usize = 4;

pub fn run(job: &Job) -> Result<()> {
    let inputs = &job.inputs;
    let build = |vb| resnet18(inputs.classes.len(), vb);
    // A sample is a few crops of photographs. It needs no labels.
    let samples = inputs.batches("samples", PHOTOS_A_SAMPLE)?;
    let tests = inputs.batches("tests", PHOTOS_A_SAMPLE)?;

    job.run(Loss::Kl, build, &samples, logits, |float, small| {
        let all = |model: &mut Func| {
            let batches = tests.iter().map(|photos| logits(model, photos));
            Tensor::cat(&batches.collect::<candle_core::Result<Vec<_>>>()?, 0)
        };
        let (before, after) = (all(float)?, all(small)?);
        let choices = |logits: &Tensor| logits.argmax(1)?.to_vec1::<u32>();
        let equal = equal_share(&choices(&before)?, &choices(&after)?);
        let show = |at: usize| {
            let top = |logits: &Tensor| top_classes(&logits.get(at)?, &inputs.classes);
            Ok([inputs.tests[at].clone(), top(&before)?, top(&after)?])
        };
        Ok(Score {
            error: mean(&divergences(&before, &after)?),
            task: ("same first choice".into(), equal),
            shown: (0..SHOWN).map(show).collect::<Result<_>>()?,
        })
    })
}

/// The forward pass, from `[photos, 3, 224, 224]` bytes to `[photos, classes]`.
fn logits(model: &mut Func, photos: &Tensor) -> candle_core::Result<Tensor> {
    let channels = |values: [f32; 3]| Tensor::from_slice(&values, (3, 1, 1), CPU);
    let pixels = (photos.to_dtype(DType::F32)? / 255.0)?
        .broadcast_sub(&channels([0.485, 0.456, 0.406])?)?
        .broadcast_div(&channels([0.229, 0.224, 0.225])?)?;
    model.forward(&pixels)
}

fn top_classes(logits: &Tensor, names: &[String]) -> Result<String> {
    let shares = candle_nn::ops::softmax_last_dim(logits)?.to_vec1::<f32>()?;
    let mut classes: Vec<_> = shares.into_iter().zip(names).collect();
    classes.sort_by(|a, b| b.0.total_cmp(&a.0));
    let top = classes.iter().take(3);
    let top = top.map(|(share, name)| format!("{name} {:.0}%", 100.0 * share));
    Ok(top.collect::<Vec<_>>().join(", "))
}
