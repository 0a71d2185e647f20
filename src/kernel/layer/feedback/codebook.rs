//! Vector quantization with error feedback: runs of 4 or 8 values share one entry of a codebook.
//!
//! An entry holds magnitudes, and each value has a sign of its own. A group of values has an odd factor,
//! from 1 to 31, on the scale of its super-block. Every entry is tried with several factors.

use half::f16;

use super::factors::Feedback;
use super::sweep::{ABREAST, Line, PANEL};
use crate::kernel::layer::matmul::product::{Multiplier, Products};
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;
use crate::kernel::simd::threads;

/// The values in a super-block.
pub(crate) const BLOCK: usize = 256;
/// The columns that a metric must keep [together](Feedback::new).
pub(crate) const TOGETHER: usize = PANEL;
/// The values whose signs share a byte.
const SIGNS: usize = 8;
/// The factors that there are, and those that are tried for a group.
const FACTORS: usize = 16;
const TRIALS: usize = 8;
/// Rows that are searched side by side, one in each vector lane.
const LANES: usize = 16;
/// The highest factor is this many times what a super-block's widest group seems to need, since
/// feedback widens groups.
const HEADROOM: f32 = 1.1;
/// A group is taken to need at least the scale that reaches this share of its largest value.
const REACH: f32 = 0.85;

type Lanes = [f32; LANES];
/// For each half of an entry, by its byte: a sum over its values.
type Halves<T> = [[T; 256]; 2];

/// For each four signs, the bits that they set in floats.
const SIGN_BITS: [[u32; 4]; 16] = {
    let (mut all, mut at) = ([[0; 4]; 16], 0);
    while at < 64 {
        all[at / 4][at % 4] = ((at as u32 / 4) >> (at % 4)) << 31;
        at += 1;
    }
    all
};

/// What each byte of an entry stands for: half of its magnitudes.
pub(crate) struct Magnitudes {
    by_byte: [[f32; 4]; 256],
    largest: f32,
}

impl Magnitudes {
    /// From all that there are, which rise. The place of one takes so many `bits`: 2 or 4.
    pub(crate) const fn new(bits: usize, all: &[u8]) -> Self {
        let (mut by_byte, mut at) = ([[0.0; 4]; 256], 0);
        while at < 4 * 256 {
            let place = ((at / 4) >> (at % 4 * bits)) & ((1 << bits) - 1);
            if place < all.len() {
                by_byte[at / 4][at % 4] = all[place] as f32;
            }
            at += 1;
        }
        Self {
            by_byte,
            largest: all[all.len() - 1] as f32,
        }
    }
}

pub(crate) struct Codebook {
    /// The values of an entry: 4 or 8.
    pub(crate) width: usize,
    pub(crate) magnitudes: Magnitudes,
    /// Each has, from its low bits on, the place of each value's magnitude.
    pub(crate) entries: &'static [u16],
    /// The values that share a factor: 16 or 32.
    pub(crate) group_size: usize,
    /// Whether an even number of every 8 values must be negative.
    pub(crate) has_even_signs: bool,
    /// What all values are multiplied by besides.
    pub(crate) unit: f32,
}

/// One super-block.
#[derive(Clone)]
pub(crate) struct VectorBlock {
    pub(crate) scale: f16,
    /// For each group, `n` of the factor `2n + 1`.
    pub(crate) factors: [u8; BLOCK / 16],
    /// For each run, its place in the codebook.
    pub(crate) entries: [u16; BLOCK / 4],
    /// A set bit makes its value negative.
    pub(crate) signs: [u8; BLOCK / SIGNS],
}

impl VectorBlock {
    pub(crate) fn new(scale: f16) -> Self {
        Self {
            scale,
            factors: [0; _],
            entries: [0; _],
            signs: [0; _],
        }
    }
}

impl Codebook {
    fn magnitude(&self, entry: u16, place: usize) -> f32 {
        let half = self.width / 2;
        self.magnitudes.by_byte[usize::from(entry.to_le_bytes()[place / half])][place % half]
    }

    /// The values of a block, from the one at `start` on. They are whole groups.
    pub(crate) fn fill(&self, block: &VectorBlock, start: usize, values: &mut [f32]) {
        let (unit, by_byte) = (block.scale.to_f32() * self.unit, &self.magnitudes.by_byte);
        let entry = |run: usize| self.entries[usize::from(block.entries[run])];
        let groups = values
            .chunks_mut(self.group_size)
            .zip(&block.factors[start / self.group_size..]);
        for (first, (values, factor)) in (start / 4..).step_by(self.group_size / 4).zip(groups) {
            let scale = unit * f32::from(2 * factor + 1);
            for (four, values) in (first..).zip(values.as_chunks_mut::<4>().0) {
                let sizes = match self.width {
                    8 => by_byte[usize::from((entry(four / 2) >> (four % 2 * 8)) as u8)],
                    _ => {
                        let [low, high] = entry(four)
                            .to_le_bytes()
                            .map(|byte| &by_byte[usize::from(byte)]);
                        [low[0], low[1], high[0], high[1]]
                    }
                };
                let signs = &SIGN_BITS[usize::from(block.signs[four / 2] >> (four % 2 * 4) & 15)];
                *values = std::array::from_fn(|place| {
                    f32::from_bits((scale * sizes[place]).to_bits() ^ signs[place])
                });
            }
        }
    }

    /// The super-blocks of a matrix whose rows are as long as the metric. A scale may be infinite.
    pub(crate) fn round(&self, values: &[f32], feedback: &Feedback) -> Vec<VectorBlock> {
        let search = Search::new(self);
        threads::map(values.chunks(ABREAST * feedback.order.len()), |rows| {
            search.round_abreast(rows, feedback)
        })
        .concat()
    }
}

/// A codebook, prepared for the search.
struct Search<'a> {
    book: &'a Codebook,
    /// The bytes that are a half of some entry, each with its magnitudes.
    halves: Vec<(usize, [f32; 4])>,
    /// The root mean square of all entries' magnitudes.
    typical: f32,
}

/// What a group's search has found in each lane.
struct Found {
    factors: [u8; LANES],
    entries: [[u32; LANES]; PANEL / 4],
}

impl<'a> Search<'a> {
    fn new(book: &'a Codebook) -> Self {
        let bytes = std::collections::BTreeSet::from_iter(
            book.entries.iter().flat_map(|entry| entry.to_le_bytes()),
        );
        let half = |byte: u8| (byte.into(), book.magnitudes.by_byte[usize::from(byte)]);
        let squares = book.entries.iter().flat_map(|&entry| {
            (0..book.width).map(move |place| book.magnitude(entry, place).powi(2))
        });
        Self {
            book,
            halves: bytes.into_iter().map(half).collect(),
            typical: (squares.sum::<f32>() / (book.entries.len() * book.width) as f32).sqrt(),
        }
    }

    /// About the scale that suits a group.
    fn needed(&self, values: impl Iterator<Item = f32>) -> f32 {
        let (squares, largest) =
            values.fold((0.0, 0f32), |(sum, top), x| (sum + x * x, top.max(x.abs())));
        let top = self.book.magnitudes.largest;
        ((squares / self.book.group_size as f32).sqrt() / self.typical).max(REACH * largest / top)
    }

    fn round_abreast(&self, values: &[f32], feedback: &Feedback) -> Vec<VectorBlock> {
        let (book, size) = (self.book, feedback.order.len());
        let mut blocks = Vec::from_iter(values.chunks(BLOCK).map(|block| {
            let groups = block
                .chunks(book.group_size)
                .map(|group| self.needed(group.iter().copied()));
            let highest = (2 * FACTORS - 1) as f32 * book.unit;
            VectorBlock::new(f16::from_f32(
                HEADROOM * groups.fold(0.0, f32::max) / highest,
            ))
        }));
        let (rows, mut products) = (values.len() / size, Box::new([[[0.0; LANES]; 256]; 2]));
        feedback.sweep(
            (Multiplier::new(Products::F32), 0),
            &mut vec![[0.0; ABREAST]; size],
            &mut |start, shares, panel| {
                let first = feedback.order[start];
                // The panel is rounded as one, so each of its turns takes the others to hit their targets.
                let mut targets = [[0.0; ABREAST]; PANEL];
                for (turn, targets) in targets.iter_mut().enumerate() {
                    *targets = shares.owed(panel, turn);
                    panel[turn] = targets.map(|owed| -owed);
                    (0..rows).for_each(|row| targets[row] += values[row * size + first + turn]);
                }
                for (column, targets) in (first..)
                    .step_by(book.group_size)
                    .zip(targets.chunks(book.group_size))
                {
                    let costs = &feedback.column_costs[column..][..book.group_size];
                    for top in (0..rows).step_by(LANES) {
                        let own = blocks[(top * size + column) / BLOCK..]
                            .iter_mut()
                            .step_by(size / BLOCK);
                        self.round_group(
                            (targets, top),
                            costs,
                            column % BLOCK,
                            &mut Vec::from_iter(own.take(LANES)),
                            &mut products,
                        );
                    }
                }
                for row in 0..rows {
                    let (at, mut rounded) = (row * size + first, [0.0; PANEL]);
                    book.fill(&blocks[at / BLOCK], at % BLOCK, &mut rounded);
                    for ((line, value), rounded) in panel.iter_mut().zip(&values[at..]).zip(rounded)
                    {
                        line[row] = value - rounded;
                    }
                }
            },
        );
        blocks
    }

    /// Rounds the group at `start` in the `blocks` of the rows from `top` on.
    fn round_group(
        &self,
        (targets, top): (&[Line], usize),
        costs: &[f32],
        start: usize,
        blocks: &mut [&mut VectorBlock],
        products: &mut Halves<Lanes>,
    ) {
        let book = self.book;
        // Each value's cost times its size, in units of its block. It is negative if it gets the wrong sign.
        let (mut pulls, mut lowest) = ([[0.0; LANES]; PANEL], [0; LANES]);
        let mean = costs.iter().sum::<f32>() / costs.len() as f32;
        let costs = Vec::from_iter(costs.iter().map(|cost| cost / mean));
        for (lane, block) in blocks.iter_mut().enumerate() {
            let inverse = Some((block.scale.to_f32() * book.unit).recip())
                .filter(|x| x.is_finite())
                .unwrap_or(0.0);
            let value = |place: usize| targets[place][top + lane] * inverse;
            let factor = self.needed((0..book.group_size).map(value));
            lowest[lane] = ((factor / 2.0) as usize)
                .saturating_sub(TRIALS / 2)
                .min(FACTORS - TRIALS) as u8;
            for first in (0..book.group_size).step_by(SIGNS) {
                let (mut signs, mut weakest) = (0u8, first);
                for place in first..first + SIGNS {
                    signs |= u8::from(value(place) < 0.0) << (place - first);
                    pulls[place][lane] = costs[place] * value(place).abs();
                    if pulls[place][lane] < pulls[weakest][lane] {
                        weakest = place;
                    }
                }
                if book.has_even_signs && signs.count_ones() % 2 == 1 {
                    signs ^= 1 << (weakest - first);
                    pulls[weakest][lane] *= -1.0;
                }
                block.signs[(start + first) / SIGNS] = signs;
            }
        }
        let found = Isa::best().run(
            #[inline(always)]
            || self.search(&pulls[..book.group_size], &costs, lowest, products),
        );
        for (lane, block) in blocks.iter_mut().enumerate() {
            block.factors[start / book.group_size] = found.factors[lane];
            for run in 0..book.group_size / book.width {
                block.entries[start / book.width + run] = found.entries[run][lane] as u16;
            }
        }
    }

    /// With a factor `f`, an entry `m` costs `f (f Σ cost m² - 2 Σ pull m)`, besides what all do. This puts
    /// the halves of the second sum, times -2, into `products`, and returns those of the first.
    #[inline(always)]
    fn tabulate(
        &self,
        pulls: &[Lanes],
        costs: &[f32],
        products: &mut Halves<Lanes>,
    ) -> Halves<f32> {
        let (mut norms, half) = ([[0.0; 256]; 2], self.book.width / 2);
        for side in 0..2 {
            for &(byte, magnitudes) in &self.halves {
                let (mut sum, mut norm) = ([0.0; LANES], 0.0);
                for ((pull, cost), magnitude) in pulls[side * half..][..half]
                    .iter()
                    .zip(&costs[side * half..])
                    .zip(magnitudes)
                {
                    for lane in 0..LANES {
                        sum[lane] = pull[lane].fma(-2.0 * magnitude, sum[lane]);
                    }
                    norm += cost * magnitude * magnitude;
                }
                (products[side][byte], norms[side][byte]) = (sum, norm);
            }
        }
        norms
    }

    /// The best of the factors from the `lowest` on, and the best entries under it.
    #[inline(always)]
    fn search(
        &self,
        pulls: &[Lanes],
        costs: &[f32],
        lowest: [u8; LANES],
        products: &mut Halves<Lanes>,
    ) -> Found {
        let runs = || {
            pulls
                .chunks(self.book.width)
                .zip(costs.chunks(self.book.width))
        };
        let factor = |lane: usize, trial: usize| f32::from(2 * (lowest[lane] + trial as u8) + 1);
        let (mut first, mut totals) = ([0.0; LANES], [[0.0; LANES]; TRIALS]);
        (0..LANES).for_each(|lane| first[lane] = factor(lane, 0));
        for (pulls, costs) in runs() {
            let norms = self.tabulate(pulls, costs, products);
            let least = least_costs(self.book.entries, (products, &norms), first);
            for trial in 0..TRIALS {
                (0..LANES).for_each(|lane| {
                    totals[trial][lane] += factor(lane, trial) * least[trial][lane]
                });
            }
        }
        let (mut found, mut chosen) = (
            Found {
                factors: lowest,
                entries: [[0; LANES]; _],
            },
            first,
        );
        for lane in 0..LANES {
            let best = (0..TRIALS)
                .min_by(|&a, &b| totals[a][lane].total_cmp(&totals[b][lane]))
                .unwrap_or(0);
            (found.factors[lane], chosen[lane]) = (lowest[lane] + best as u8, factor(lane, best));
        }
        for (entries, (pulls, costs)) in found.entries.iter_mut().zip(runs()) {
            let norms = self.tabulate(pulls, costs, products);
            *entries = best_entries(self.book.entries, (products, &norms), chosen);
        }
        found
    }
}

/// An entry's cost over its factor, in each lane, and its norm.
#[inline(always)]
fn cost_of(
    entry: u16,
    (products, norms): (&Halves<Lanes>, &Halves<f32>),
    factors: &Lanes,
) -> (Lanes, f32) {
    let (low, high) = (usize::from(entry & 255), usize::from(entry >> 8));
    let (norm, mut costs) = (norms[0][low] + norms[1][high], [0.0; LANES]);
    for lane in 0..LANES {
        costs[lane] = factors[lane].fma(norm, products[0][low][lane] + products[1][high][lane]);
    }
    (costs, norm)
}

/// For each odd factor from the `first` on, the least cost of an entry over that factor.
#[inline(always)]
fn least_costs(
    entries: &[u16],
    tables: (&Halves<Lanes>, &Halves<f32>),
    first: Lanes,
) -> [Lanes; TRIALS] {
    let mut least = [[f32::INFINITY; LANES]; TRIALS];
    for &entry in entries {
        let (mut costs, norm) = cost_of(entry, tables, &first);
        for least in &mut least {
            for lane in 0..LANES {
                least[lane] = least[lane].at_most(costs[lane]);
                costs[lane] += 2.0 * norm;
            }
        }
    }
    least
}

#[inline(always)]
fn best_entries(
    entries: &[u16],
    tables: (&Halves<Lanes>, &Halves<f32>),
    factors: Lanes,
) -> [u32; LANES] {
    let (mut least, mut best) = ([f32::INFINITY; LANES], [0; LANES]);
    for (place, &entry) in (0..).zip(entries) {
        let (costs, _) = cost_of(entry, tables, &factors);
        for lane in 0..LANES {
            best[lane] = if costs[lane] < least[lane] {
                place
            } else {
                best[lane]
            };
            least[lane] = least[lane].at_most(costs[lane]);
        }
    }
    best
}
