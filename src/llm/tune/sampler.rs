//! Draws the next tokens of many sequences at once from the float model, at temperature 1.

use std::ops::Range;

use candle_core::{Module, Result, Tensor, bail};

use crate::kernel::layer::softmax::exponentiate_rows;
use crate::llm::model::block::{Block, Cache};
use crate::llm::model::embedding::Embedding;
use crate::llm::model::rope::Rope;
use crate::llm::read::stored_model::{Model, SLAB_TOKENS};
use crate::ops::data::to_vec;

use crate::llm::model::layers::Form;
use crate::llm::model::projection::Projection;

pub(super) struct Sampler<'a> {
    model: &'a Model,
    rope: Rope,
    embedding: Embedding,
    norm: Box<dyn Module>,
    /// The first slabs of the head, and the first blocks, at 8 bits. The others are read again for each position.
    slabs: Vec<Projection>,
    blocks: Vec<Block>,
}

/// A draw from a softmax whose terms come a slab at a time.
#[derive(Clone, Copy)]
struct Draw {
    token: usize,
    /// The largest logit so far, and the sum of the terms relative to it.
    top: f32,
    total: f32,
}

impl Draw {
    /// The slab takes the draw over as often as its share of the sum so far says.
    fn add(&mut self, slab: &Range<usize>, terms: &[f32], [top, sum]: [f32; 2], uniform: f32) {
        (self.top, self.total) = (top, self.total * (self.top - top).exp() + sum);
        let mut left = f64::from(uniform * self.total);
        let is_reached = |term: &f32| {
            left -= f64::from(*term);
            left < 0.0
        };
        if let Some(at) = terms.iter().position(is_reached) {
            self.token = slab.start + at;
        }
    }
}

impl<'a> Sampler<'a> {
    /// It keeps as much of the model in memory as fits in `resident` values.
    pub(super) fn new(model: &'a Model, context: usize, mut resident: usize) -> Result<Self> {
        let (a, rope) = (&model.architecture, model.rope(context)?);
        let mut fits = |values: usize| {
            resident
                .checked_sub(values)
                .map(|left| resident = left)
                .is_some()
        };
        let slabs = model.slabs().take_while(|slab| fits(slab.len() * a.hidden));
        let slabs = slabs
            .map(|slab| Projection::at_8_bits(&model.head_rows(slab)?, None))
            .collect::<Result<_>>()?;
        let blocks = (0..a.blocks.len()).take_while(|&block| fits(a.blocks[block].values()));
        let blocks = blocks
            .map(|block| model.block(block, Form::Integer, &model.block_weights(block)?, &rope))
            .collect::<Result<_>>()?;
        Ok(Self {
            model,
            embedding: model.embedding()?,
            norm: model.final_norm()?,
            rope,
            slabs,
            blocks,
        })
    }

    /// An empty cache for each block.
    pub(super) fn caches(&self, sequences: usize, capacity: usize) -> Result<Vec<Cache>> {
        let blocks = self.model.architecture.blocks.iter();
        blocks
            .map(|block| Cache::new(block, sequences, capacity, &self.model.device))
            .collect()
    }

    /// What the head reads after one more token of each sequence.
    fn states(&self, tokens: &[u32], caches: &mut [Cache]) -> Result<Tensor> {
        let model = self.model;
        let rows = model.embedded(&*model.reader(), tokens, 1)?;
        let mut states = self
            .embedding
            .forward(&rows, caches.first().map_or(0, Cache::position))?;
        for (block, cache) in caches.iter_mut().enumerate() {
            states = match self.blocks.get(block) {
                Some(kept) => kept.step(&states, cache)?,
                None => model
                    .block(block, Form::Fixed, &model.block_weights(block)?, &self.rope)?
                    .step(&states, cache)?,
            };
        }
        self.norm.forward(&states)?.squeeze(1)
    }

    /// The token that follows each of `tokens`. `uniform` gives a sequence's next random number.
    pub(super) fn next(
        &self,
        tokens: &[u32],
        caches: &mut [Cache],
        uniform: impl FnMut(usize) -> f32,
    ) -> Result<Vec<u32>> {
        let model = self.model;
        let slabs = model
            .slabs()
            .enumerate()
            .map(|(index, slab)| match self.slabs.get(index) {
                Some(kept) => Ok(kept.clone()),
                None => Ok(Projection::Fixed(model.head_rows(slab)?, None)),
            });
        Ok(draw::<1>(model, &self.states(tokens, caches)?, slabs, uniform)?.into_flattened())
    }
}

/// `N` tokens for each of the states that a head reads, from the slabs of that head. `uniform` gives a
/// state's next random number.
pub(super) fn draw<const N: usize>(
    model: &Model,
    states: &Tensor,
    heads: impl Iterator<Item = Result<Projection>>,
    mut uniform: impl FnMut(usize) -> f32,
) -> Result<Vec<[u32; N]>> {
    let mut draws = vec![
        [Draw {
            token: 0,
            top: f32::MIN,
            total: 0.0
        }; N];
        states.dim(0)?
    ];
    for (slab, head) in model.slabs().zip(heads) {
        let head = head?;
        for (start, draws) in (0..)
            .step_by(SLAB_TOKENS)
            .zip(draws.chunks_mut(SLAB_TOKENS))
        {
            let states = states.narrow(0, start, draws.len())?;
            let mut terms = to_vec(&model.architecture.head.logits_by(&states, &head)?)?;
            let sums = exponentiate_rows(
                &mut terms,
                &Vec::from_iter(draws.iter().map(|draws| draws[0].top)),
            );
            for (state, (draws, terms)) in
                draws.iter_mut().zip(terms.chunks(slab.len())).enumerate()
            {
                for draw in draws {
                    draw.add(&slab, terms, sums[state], uniform(start + state));
                }
            }
        }
    }
    if !draws
        .as_flattened()
        .iter()
        .all(|draw| draw.total.is_finite() && draw.top.is_finite())
    {
        bail!(
            "{}: the logits overflow; its weights are damaged",
            model.path.display()
        )
    }
    Ok(draws
        .iter()
        .map(|draws| draws.map(|draw| draw.token as u32))
        .collect())
}

#[cfg(test)]
mod tests {
    use candle_core::Device;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn cached_steps_give_the_logits_of_whole_sequences() -> Result<()> {
        compare_steps_with_sequences()?;
        crate::ops::device::pretence::on_a_device(compare_steps_with_sequences)
    }

    fn compare_steps_with_sequences() -> Result<()> {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for family in [
            "llama",
            "mistral",
            "qwen2",
            "qwen3",
            "gemma3_text",
            "gpt2",
            "mixtral",
            "qwen3_moe",
            "qwen3_5",
            "qwen3_5_moe_text",
            "mistral3",
            "gemma4",
            "gemma4_text",
        ] {
            let folder = format!(
                "{}/tests/fixtures/transformers/{family}",
                env!("CARGO_MANIFEST_DIR")
            );
            let model = Model::open(folder, &Device::Cpu)?;
            let a = &model.architecture;
            let sequences: [[u32; 20]; 3] = rng
                .random::<[[u32; 20]; 3]>()
                .map(|tokens| tokens.map(|token| token % 48));
            let float = model.final_states(sequences.as_flattened(), 20)?;
            let rounded = with_first_block_at_8_bits(&model, sequences.as_flattened())?;
            // Nothing stays in memory, and then the head and the first block do.
            for kept in [0, 1] {
                let sampler = Sampler::new(
                    &model,
                    20,
                    kept * (a.head_matrix().values() + a.blocks[0].values()),
                )?;
                assert_eq!((sampler.slabs.len(), sampler.blocks.len()), (kept, kept));
                let mut caches = sampler.caches(3, 20)?;
                let steps = (0..20)
                    .map(|at| sampler.states(&sequences.map(|tokens| tokens[at]), &mut caches));
                let found = Tensor::stack(&steps.collect::<Result<Vec<_>>>()?, 1)?;
                if kept == 0 {
                    let error = (found - &float)?.abs()?.max_all()?.to_scalar::<f32>()?;
                    assert!(error < 1e-4, "{family}: {error}");
                } else {
                    let error = median_error(&found, &rounded)?;
                    assert!(error < 0.01, "{family}: {error}");
                }
            }
            // Plain matrices, biases and experts stay near the float ones.
            if ["llama", "qwen2", "gpt2", "mixtral"].contains(&family) {
                assert!(median_error(&rounded, &float)? < 0.04, "{family}");
            }
        }
        Ok(())
    }

    fn with_first_block_at_8_bits(model: &Model, tokens: &[u32]) -> Result<Tensor> {
        let (rope, states) = (model.rope(20)?, model.embed(tokens, 20)?);
        for place in 0..model.architecture.blocks.len() {
            let form = if place == 0 {
                Form::Integer
            } else {
                Form::Fixed
            };
            let block = model.block(place, form, &model.block_weights(place)?, &rope)?;
            block.advance(block.branches(), &states)?;
        }
        model.final_norm()?.forward(&states)
    }

    /// The median token's, as a last bit may round one input of a few the other way.
    fn median_error(found: &Tensor, expected: &Tensor) -> Result<f32> {
        let size = |x: &Tensor| {
            to_vec(&x.sqr()?.sum(2)?.sqrt()?)
                .map(|mut all| *all.select_nth_unstable_by(30, f32::total_cmp).1)
        };
        Ok(size(&(found - expected)?)? / size(expected)?)
    }

    #[test]
    fn draws_across_slabs_follow_the_softmax() {
        let shares = [0.05f32, 0.1, 0.4, 0.0, 0.3, 0.15];
        let (mut rng, mut counts) = (rand_chacha::ChaCha8Rng::seed_from_u64(0), [0.0f32; 6]);
        for _ in 0..40_000 {
            let mut draw = Draw {
                token: 0,
                top: f32::MIN,
                total: 0.0,
            };
            for slab in [0..2, 2..4, 4..6] {
                let mut terms =
                    Vec::from_iter(shares[slab.clone()].iter().map(|share| share.ln() + 90.0));
                let sums = exponentiate_rows(&mut terms, &[draw.top]);
                draw.add(&slab, &terms, sums[0], rng.random());
            }
            counts[draw.token] += 1.0;
        }
        for (count, share) in counts.into_iter().zip(shares) {
            // Four standard deviations.
            assert!(
                (count / 40_000.0 - share).abs() <= 0.02 * share.sqrt(),
                "{counts:?}"
            );
        }
    }
}
