//! The numbers that a Llama-like model's configuration states, in either format.

use std::f64::consts::TAU;

use candle_core::{Result, bail};

use super::yarn::Yarn;
use crate::llm::family::limits::{
    MAX_BLOCKS, MAX_HEAD_SIZE, MAX_SIZE, check_positive, check_sizes,
};
use crate::llm::model::architecture::{AttentionSpec, RopeSpec};

/// Attention that sees only the latest positions.
#[derive(Clone, Debug)]
pub(crate) struct Sliding {
    /// The positions that a query sees, its own included.
    pub(crate) window: usize,
    /// Whether each block slides.
    pub(crate) blocks: Vec<bool>,
    /// The rope base of those blocks, if they have their own. That is never scaled.
    pub(crate) theta: Option<f64>,
}

/// How a family slides, where its configuration does not list the blocks.
#[derive(Clone, Copy)]
pub(crate) struct SlidingRule {
    /// The last of every so many blocks sees all positions. With 0, none does.
    pub(crate) period: usize,
    /// The rope base of the blocks that slide, if they have their own.
    pub(crate) theta: Option<f64>,
}

/// Whether each block slides, if all do but the last of each period.
pub(crate) fn sliding_pattern(blocks: usize, period: usize) -> Vec<bool> {
    (1..=blocks)
        .map(|number| !number.is_multiple_of(period))
        .collect()
}

/// Llama 3's slowing of the low rotary frequencies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RopeScaling {
    pub(crate) factor: f64,
    pub(crate) low: f64,
    pub(crate) high: f64,
    pub(crate) original_context: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Sizes {
    pub(crate) vocab: usize,
    pub(crate) hidden: usize,
    pub(crate) intermediate: usize,
    pub(crate) blocks: usize,
    pub(crate) heads: usize,
    pub(crate) kv_heads: usize,
    pub(crate) head_size: usize,
    pub(crate) context: usize,
    pub(crate) eps: f64,
    pub(crate) theta: f64,
    /// The first elements of a head, which the rope turns.
    pub(crate) turning: usize,
    pub(crate) yarn: Option<Yarn>,
    /// As in [`RopeSpec`].
    pub(crate) temperature: Option<(f32, usize)>,
    /// What each rotary frequency is divided by.
    pub(crate) rope_divisors: Option<Vec<f32>>,
    /// Linear rope scaling: what all of them are divided by, besides.
    pub(crate) rope_factor: f64,
    pub(crate) sliding: Option<Sliding>,
    /// Attention scores are divided by its root.
    pub(crate) query_scalar: usize,
    pub(crate) tied: bool,
}

impl Sizes {
    pub(crate) fn check(&self) -> Result<()> {
        let window = self.sliding.as_ref().map_or(1, |sliding| sliding.window);
        check_sizes(&[
            ("vocabulary size", self.vocab, MAX_SIZE),
            ("hidden size", self.hidden, MAX_SIZE),
            ("intermediate size", self.intermediate, MAX_SIZE),
            ("number of blocks", self.blocks, MAX_BLOCKS),
            ("number of heads", self.heads, MAX_SIZE),
            ("number of key-value heads", self.kv_heads, self.heads),
            ("head size", self.head_size, MAX_HEAD_SIZE),
            (
                "number of a head's elements that turn",
                self.turning,
                self.head_size,
            ),
            ("context length", self.context, u32::MAX as usize),
            ("attention's scalar", self.query_scalar, MAX_SIZE),
            ("sliding window", window, u32::MAX as usize),
        ])?;
        if !self.heads.is_multiple_of(self.kv_heads) || !self.turning.is_multiple_of(2) {
            bail!(
                "{} key-value heads must divide {} heads, and the {} elements of each that turn must be even",
                self.kv_heads,
                self.heads,
                self.turning
            )
        }
        check_positive("norms' epsilon", self.eps)?;
        check_positive("rope base", self.theta)?;
        check_positive("rope factor", self.rope_factor)?;
        check_positive(
            "sliding blocks' rope base",
            self.sliding_theta().unwrap_or(1.0),
        )
    }

    /// Sets which blocks slide, after the sizes have been checked.
    pub(super) fn slide(&mut self, sliding: Sliding) -> Result<()> {
        if sliding.blocks.len() != self.blocks {
            bail!(
                "it says of {} blocks whether they have a sliding window, but has {}",
                sliding.blocks.len(),
                self.blocks
            )
        }
        self.sliding = sliding.blocks.contains(&true).then_some(sliding);
        self.check()
    }

    pub(crate) fn sliding_theta(&self) -> Option<f64> {
        self.sliding.as_ref()?.theta
    }

    /// The window of a block that slides.
    pub(crate) fn window(&self, block: usize) -> Option<usize> {
        self.sliding
            .as_ref()
            .filter(|sliding| sliding.blocks[block])
            .map(|sliding| sliding.window)
    }

    fn frequencies(&self, theta: f64) -> impl Iterator<Item = f64> {
        (0..self.turning / 2).map(move |i| theta.powf(-2.0 * i as f64 / self.turning as f64))
    }

    pub(super) fn divisors(&self, scaling: RopeScaling) -> Vec<f32> {
        let divisor = |frequency: f64| {
            let turns = scaling.original_context * frequency / TAU;
            let kept = ((turns - scaling.low) / (scaling.high - scaling.low)).clamp(0.0, 1.0);
            (1.0 / (kept + (1.0 - kept) / scaling.factor)) as f32
        };
        self.frequencies(self.theta).map(divisor).collect()
    }

    pub(crate) fn attention(&self, block: usize) -> AttentionSpec {
        let divisor = |i: usize| self.rope_divisors.as_ref().map_or(1.0, |all| all[i]);
        let slowing = |i: usize| {
            self.yarn
                .as_ref()
                .map_or(1.0, |yarn| yarn.slowing(i, self.turning, self.theta))
        };
        let scaled = |(i, frequency): (usize, f64)| match frequency as f32
            / divisor(i)
            / self.rope_factor as f32
            * slowing(i)
        {
            // Such a pair stays as it is, and would only make denormals.
            ..1e-20 => 0.0,
            frequency => frequency,
        };
        let (frequencies, gain) = match self.window(block).and(self.sliding_theta()) {
            Some(theta) => (
                self.frequencies(theta).map(|plain| plain as f32).collect(),
                1.0,
            ),
            None => (
                self.frequencies(self.theta)
                    .enumerate()
                    .map(scaled)
                    .collect(),
                self.yarn.as_ref().map_or(1.0, Yarn::gain),
            ),
        };
        AttentionSpec {
            query_scalar: self.query_scalar,
            window: self.window(block),
            rope: Some(RopeSpec {
                frequencies,
                gain,
                temperature: self.temperature,
            }),
            ..AttentionSpec::plain(self.heads, self.kv_heads, self.head_size)
        }
    }

    /// A [fingerprint](crate::llm::family::description::Config::fingerprint).
    pub(super) fn fingerprint(&self, family: &str) -> String {
        let Self {
            vocab,
            hidden,
            intermediate,
            blocks,
            heads,
            kv_heads,
            head_size,
            context,
            eps,
            theta,
            rope_divisors,
            rope_factor,
            sliding,
            query_scalar,
            turning,
            yarn,
            // A family that has one states it.
            temperature: _,
            // The tensors have the last word on that.
            tied: _,
        } = self;
        let rope = if turning == head_size && yarn.is_none() {
            String::new()
        } else {
            format!(", turning: {turning}, {yarn:?}")
        };
        format!(
            "family: {family}, vocab: {vocab}, hidden: {hidden}, intermediate: {intermediate}, blocks: {blocks}, \
             heads: {heads}, kv_heads: {kv_heads}, head_size: {head_size}, context: {context}, eps: {eps:?}, \
             theta: {theta:?}, rope_divisors: {rope_divisors:?}, rope_factor: {rope_factor:?}, sliding: {sliding:?}, \
             query_scalar: {query_scalar}{rope}"
        )
    }
}
