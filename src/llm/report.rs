//! What a run has written, and how near that is to the float model.

use std::collections::BTreeMap;
use std::path::Path;

use candle_core::{Module, Result};

use super::model::tensor_names::Spec;
use super::read::model_path::entries;
use super::read::stored_model::{Model, Source};
use super::score::{Score, score_states};
use super::tune::block_pass::nearest_block;
use super::tune::settings::Quantize;

/// The outcome of [`Quantize::run_and_report`], taken from the output as it was written.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// The size of the file, or of all files in the folder.
    pub bytes: u64,
    /// That size over all of the model's weights, the embedding included.
    pub bits_per_weight: f64,
    /// The number of weights in each type, such as `Q4_0`, `int3` or `BF16`.
    pub types: BTreeMap<String, usize>,
    /// The output against the float model, on windows of the text that nothing was tuned on. There
    /// is none if nothing was tuned, or if the text had no window to spare.
    pub tuned: Option<Score>,
    /// The same for the same format with no tuning: each weight rounded to its nearest level.
    pub untuned: Option<Score>,
}

fn size(path: &Path) -> Result<u64> {
    match path.is_dir() {
        true => entries(path).iter().map(|path| size(path)).sum(),
        false => Ok(path.metadata()?.len()),
    }
}

fn type_name(model: &Model, spec: &Spec) -> Result<String> {
    Ok(match &model.source {
        Source::Gguf(file) => format!("{:?}", file.stored(&spec.gguf_name)?.dtype),
        Source::Folder(folder) => match folder.packed.filter(|_| spec.is_quantized()) {
            Some(scheme) => format!("int{}", scheme.bits),
            None => format!("{:?}", folder.shards.float_dtype(&spec.name, &spec.shape)?),
        },
    })
}

impl Quantize {
    pub(super) fn report(&self, float: &Model, out: &Path, held_out: &[u32]) -> Result<Report> {
        let (written, bytes, mut types) = (
            Model::open(out, &float.device)?,
            size(out)?,
            BTreeMap::new(),
        );
        for spec in written.architecture.tensors() {
            *types.entry(type_name(&written, &spec)?).or_default() += spec.values();
        }
        let [tuned, untuned] = match held_out.is_empty() || self.context < 2 {
            true => [None; 2],
            false => self.compare(float, &written, held_out)?.map(Some),
        };
        let bits_per_weight = 8.0 * bytes as f64 / types.values().sum::<usize>() as f64;
        Ok(Report {
            bytes,
            bits_per_weight,
            types,
            tuned,
            untuned,
        })
    }

    fn compare(&self, float: &Model, written: &Model, tokens: &[u32]) -> Result<[Score; 2]> {
        let (context, scheme) = (self.context, self.format.scheme(float)?);
        let reference = (float, float.final_states(tokens, context)?);
        let (rope, plain) = (float.rope(context)?, float.embed(tokens, context)?);
        for block in 0..float.architecture.blocks {
            let (module, qat) = nearest_block(float, scheme, block, &rope)?;
            qat.evaluate(|| module.advance(&plain))?;
        }
        let score = |scored| score_states(&[scored, reference.clone()], tokens, context);
        Ok([
            score((written, written.final_states(tokens, context)?))?,
            score((float, float.final_norm()?.forward(&plain)?))?,
        ])
    }
}
