//! The gated delta rule (Yang et al., 2025), and the short convolution before it.
//!
//! Each value head has a state `S` of keys by values. At each position it decays by `a`, moves what it
//! holds for the key `k` a share `β` towards the value `v`, and answers the query `q`:
//!
//! ```text
//! S ← a S        S ← S + β k (v - Sᵀ k)ᵀ        o = Sᵀ q / √(key size)
//! ```
//!
//! Queries and keys are scaled to length 1 first. The columns of `S` do not meet, so a strip of them
//! goes through all positions while it is in the cache.

use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;
use crate::kernel::simd::threads;

/// What is added to the squared length of a query or a key.
pub(crate) const LENGTH_EPS: f32 = 1e-6;
/// The columns in a strip.
const STRIP: usize = 32;
/// The backward pass keeps one state for so many positions, and makes those between again.
const SPAN: usize = 16;
/// A smaller decay counts as 0, which keeps denormals out.
const LEAST_DECAY: f32 = 1e-20;

/// One row of a strip.
pub(crate) type Lanes = [f32; STRIP];

/// A position's inputs are all queries, all keys and all values. Its gates are each value head's `ln a`,
/// and then each one's `β`. Neighbouring value heads share a key head.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DeltaRule {
    pub(crate) key_heads: usize,
    pub(crate) value_heads: usize,
    pub(crate) key_size: usize,
    pub(crate) value_size: usize,
}

/// What one position gives to one strip.
struct Turn<'a> {
    query: &'a [f32],
    key: &'a [f32],
    value: Lanes,
    decay: f32,
    beta: f32,
}

fn padded(values: &[f32]) -> Lanes {
    let mut lanes = [0.0; STRIP];
    lanes[..values.len()].copy_from_slice(values);
    lanes
}

/// Eight sums of the products, whose own sum is the dot product.
#[inline(always)]
fn add_products(sums: &mut [f32; 8], a: &Lanes, b: &Lanes) {
    for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
        for lane in 0..8 {
            sums[lane] = a[lane].fma(b[lane], sums[lane]);
        }
    }
}

#[inline(always)]
fn total(s: [f32; 8]) -> f32 {
    ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]))
}

#[inline(always)]
fn dot(a: &Lanes, b: &Lanes) -> f32 {
    let mut sums = [0.0; 8];
    add_products(&mut sums, a, b);
    total(sums)
}

/// `a + factor b`.
#[inline(always)]
fn plus(mut a: Lanes, factor: f32, b: &Lanes) -> Lanes {
    for lane in 0..STRIP {
        a[lane] = factor.fma(b[lane], a[lane]);
    }
    a
}

#[inline(always)]
fn times(factor: f32, mut a: Lanes) -> Lanes {
    for lane in &mut a {
        *lane *= factor;
    }
    a
}

impl Turn<'_> {
    /// Moves the state on. Returns the output, and what the decayed state missed the value by.
    #[inline(always)]
    fn advance(&self, state: &mut [Lanes]) -> [Lanes; 2] {
        let (mut held, mut output) = ([0.0; STRIP], [0.0; STRIP]);
        for (row, &key) in state.iter().zip(self.key) {
            held = plus(held, key, row);
        }
        let miss = plus(self.value, -self.decay, &held);
        let change = times(self.beta, miss);
        for ((row, &key), &query) in state.iter_mut().zip(self.key).zip(self.query) {
            *row = plus(times(self.decay, *row), key, &change);
            output = plus(output, query, row);
        }
        [output, miss]
    }

    /// Moves the gradient of the state back, between the states `before` and `after`, and adds to those
    /// of the query and the key. Returns those of the value, of `ln a` and of `β`.
    #[inline(always)]
    fn retreat(
        &self,
        [before, after]: [&[Lanes]; 2],
        [by_output, miss]: [&Lanes; 2],
        by_state: &mut [Lanes],
        [by_query, by_key]: [&mut [f32]; 2],
    ) -> (Lanes, [f32; 2]) {
        let (change, mut by_change) = (times(self.beta, *miss), [0.0; STRIP]);
        for (row, by_row) in by_state.iter_mut().enumerate() {
            *by_row = plus(*by_row, self.query[row], by_output);
            by_change = plus(by_change, self.key[row], by_row);
            by_query[row] += dot(&after[row], by_output);
        }
        let by_value = times(self.beta, by_change);
        let (by_held, mut by_decay) = (times(-self.decay, by_value), [0.0; 8]);
        for (row, by_row) in by_state.iter_mut().enumerate() {
            let mut sums = [0.0; 8];
            add_products(&mut sums, by_row, &change);
            add_products(&mut sums, &before[row], &by_held);
            by_key[row] += total(sums);
            *by_row = plus(times(self.decay, *by_row), self.key[row], &by_held);
            add_products(&mut by_decay, by_row, &before[row]);
        }
        (by_value, [total(by_decay), dot(&by_change, miss)])
    }
}

/// One key head of one sequence, with its value heads.
struct Head<'a> {
    rule: DeltaRule,
    place: usize,
    inputs: &'a [f32],
    gates: &'a [f32],
    /// The queries and the keys, as they are used, and what each was multiplied by.
    units: [(Vec<f32>, Vec<f32>); 2],
}

impl<'a> Head<'a> {
    fn new(
        rule: DeltaRule,
        [inputs, gates]: [&'a [f32]; 2],
        positions: usize,
        task: usize,
    ) -> Self {
        let (sequence, place, size) = (task / rule.key_heads, task % rule.key_heads, rule.key_size);
        let own = |all: &'a [f32], width: usize| {
            &all[sequence * positions * width..][..positions * width]
        };
        let inputs = own(inputs, rule.width());
        let units =
            [(place, rule.query_gain()), (rule.key_heads + place, 1.0)].map(|(head, gain)| {
                let (mut units, mut factors) = (Vec::with_capacity(positions * size), Vec::new());
                for row in inputs
                    .chunks(rule.width())
                    .map(|row| &row[head * size..][..size])
                {
                    let factor =
                        gain / (row.iter().map(|x| x * x).sum::<f32>() + LENGTH_EPS).sqrt();
                    units.extend(row.iter().map(|x| x * factor));
                    factors.push(factor);
                }
                (units, factors)
            });
        Self {
            rule,
            place,
            inputs,
            gates: own(gates, 2 * rule.value_heads),
            units,
        }
    }

    /// Each strip's value head, and its columns among all values.
    fn strips(&self) -> Vec<(usize, std::ops::Range<usize>)> {
        let (group, size) = (self.rule.group(), self.rule.value_size);
        let of = |head: usize| {
            (0..size).step_by(STRIP).map(move |start| {
                (
                    head,
                    head * size + start..head * size + size.min(start + STRIP),
                )
            })
        };
        (self.place * group..).take(group).flat_map(of).collect()
    }

    #[inline(always)]
    fn turn(&self, position: usize, (head, columns): &(usize, std::ops::Range<usize>)) -> Turn<'_> {
        let (rule, size) = (self.rule, self.rule.key_size);
        let gates = &self.gates[position * 2 * rule.value_heads..];
        let decay = gates[*head].exp();
        Turn {
            query: &self.units[0].0[position * size..][..size],
            key: &self.units[1].0[position * size..][..size],
            value: padded(
                &self.inputs[(position + 1) * rule.width() - rule.values()..][columns.clone()],
            ),
            decay: if decay < LEAST_DECAY { 0.0 } else { decay },
            beta: gates[rule.value_heads + head],
        }
    }
}

impl DeltaRule {
    /// The inputs of a position.
    pub(crate) fn width(self) -> usize {
        2 * self.key_heads * self.key_size + self.values()
    }

    /// Its outputs.
    pub(crate) fn values(self) -> usize {
        self.value_heads * self.value_size
    }

    /// The value heads of each key head.
    pub(crate) fn group(self) -> usize {
        self.value_heads / self.key_heads
    }

    fn query_gain(self) -> f32 {
        (self.key_size as f32).sqrt().recip()
    }

    /// The rows of one sequence's states.
    pub(crate) fn state_rows(self) -> usize {
        self.value_heads * self.value_size.div_ceil(STRIP) * self.key_size
    }

    /// The outputs for sequences of so many `positions`, which go on from their `states`.
    pub(crate) fn forward(
        self,
        all: [&[f32]; 2],
        positions: usize,
        states: &mut [Lanes],
    ) -> Vec<f32> {
        let own = self.group() * self.value_size;
        let tasks = states
            .chunks_mut(self.state_rows() / self.key_heads)
            .enumerate();
        let parts = threads::map(tasks, |(task, states)| {
            let (head, mut outputs) = (
                Head::new(self, all, positions, task),
                vec![0.0; positions * own],
            );
            for (strip, state) in head.strips().iter().zip(states.chunks_mut(self.key_size)) {
                Isa::best().run(
                    #[inline(always)]
                    || {
                        for (position, row) in outputs.chunks_mut(own).enumerate() {
                            let [output, _] = head.turn(position, strip).advance(state);
                            row[strip.1.start % own..][..strip.1.len()]
                                .copy_from_slice(&output[..strip.1.len()]);
                        }
                    },
                );
            }
            outputs
        });
        self.side_by_side(&[(&parts, own)], positions)
    }

    /// The gradients of the inputs and of the gates, for sequences that start from empty states.
    pub(crate) fn backward(
        self,
        all: [&[f32]; 2],
        positions: usize,
        grad: &[f32],
    ) -> [Vec<f32>; 2] {
        let (size, group, own) = (self.key_size, self.group(), self.group() * self.value_size);
        let tasks = 0..grad.len() / (positions * self.values()) * self.key_heads;
        let parts = threads::map(tasks, |task| {
            let (head, grad) = (
                Head::new(self, all, positions, task),
                &grad[task / self.key_heads * positions * self.values()..],
            );
            let mut by = [size, size, own, group, group].map(|width| vec![0.0; positions * width]);
            for strip in &head.strips() {
                Isa::best().run(
                    #[inline(always)]
                    || self.go_back(&head, strip, grad, &mut by),
                );
            }
            // Only a change across a query or a key counts, as its length is taken away.
            for ((by, (units, factors)), gain) in
                by.iter_mut().zip(&head.units).zip([self.query_gain(), 1.0])
            {
                for ((by, unit), factor) in by.chunks_mut(size).zip(units.chunks(size)).zip(factors)
                {
                    let along =
                        by.iter().zip(unit).map(|(by, x)| by * x).sum::<f32>() / (gain * gain);
                    by.iter_mut()
                        .zip(unit)
                        .for_each(|(by, x)| *by = factor * (*by - along * x));
                }
            }
            by
        });
        let [queries, keys, values, decays, betas] =
            std::array::from_fn(|kind| Vec::from_iter(parts.iter().map(|part| &part[kind][..])));
        [
            self.side_by_side(
                &[(&queries, size), (&keys, size), (&values, own)],
                positions,
            ),
            self.side_by_side(&[(&decays, group), (&betas, group)], positions),
        ]
    }

    /// Adds one strip's share to the gradients of its head's queries, keys, values, `ln a` and `β`.
    #[inline(always)]
    fn go_back(
        self,
        head: &Head,
        strip: &(usize, std::ops::Range<usize>),
        grad: &[f32],
        [by_queries, by_keys, by_values, by_decays, by_betas]: &mut [Vec<f32>; 5],
    ) {
        let (size, group, own, positions) = (
            self.key_size,
            self.group(),
            self.group() * self.value_size,
            head.units[0].1.len(),
        );
        let (mut state, mut kept) = (vec![[0.0; STRIP]; size], Vec::new());
        for position in 0..positions {
            if position % SPAN == 0 {
                kept.extend_from_slice(&state);
            }
            head.turn(position, strip).advance(&mut state);
        }
        let (mut by_state, mut states, mut misses) = (
            vec![[0.0; STRIP]; size],
            vec![[0.0; STRIP]; (SPAN + 1) * size],
            [[0.0; STRIP]; SPAN],
        );
        for (span, first) in kept.chunks(size).enumerate().rev() {
            let (start, len) = (span * SPAN, SPAN.min(positions - span * SPAN));
            states[..size].copy_from_slice(first);
            for at in 0..len {
                states.copy_within(at * size..(at + 1) * size, (at + 1) * size);
                misses[at] = head
                    .turn(start + at, strip)
                    .advance(&mut states[(at + 1) * size..][..size])[1];
            }
            for (at, position) in (0..len).map(|at| (at, start + at)).rev() {
                let (by_value, [by_decay, by_beta]) = head.turn(position, strip).retreat(
                    [
                        &states[at * size..][..size],
                        &states[(at + 1) * size..][..size],
                    ],
                    [
                        &padded(&grad[position * self.values()..][strip.1.clone()]),
                        &misses[at],
                    ],
                    &mut by_state,
                    [
                        &mut by_queries[position * size..][..size],
                        &mut by_keys[position * size..][..size],
                    ],
                );
                by_values[position * own + strip.1.start % own..][..strip.1.len()]
                    .copy_from_slice(&by_value[..strip.1.len()]);
                by_decays[position * group + strip.0 % group] += by_decay;
                by_betas[position * group + strip.0 % group] += by_beta;
            }
        }
    }

    /// Rows that hold each of some `kinds` in turn, for all heads. A kind has each task's rows, and their width.
    fn side_by_side<T: AsRef<[f32]>>(
        self,
        kinds: &[(&Vec<T>, usize)],
        positions: usize,
    ) -> Vec<f32> {
        let mut rows = Vec::with_capacity(
            kinds
                .iter()
                .map(|(parts, width)| parts.len() * positions * width)
                .sum(),
        );
        for first in (0..kinds[0].0.len()).step_by(self.key_heads) {
            for position in 0..positions {
                for (parts, width) in kinds {
                    for part in &parts[first..][..self.key_heads] {
                        rows.extend_from_slice(&part.as_ref()[position * width..][..*width]);
                    }
                }
            }
        }
        rows
    }
}

/// Each channel as a weighted sum of its own last values. `taps` has a row for each, the present one last.
/// `is_transposed` looks ahead instead, which takes a gradient back.
pub(crate) fn causal_conv(
    [x, taps]: [&[f32]; 2],
    [positions, width]: [usize; 2],
    is_transposed: bool,
) -> Vec<f32> {
    let (mut y, each) = (vec![0.0; x.len()], threads::rows_per_task(width));
    threads::map(y.chunks_mut(each * width).enumerate(), |(task, rows)| {
        for (at, sums) in (task * each..).zip(rows.chunks_mut(width)) {
            let reach = if is_transposed {
                positions - at % positions
            } else {
                at % positions + 1
            };
            for (lag, tap) in taps.chunks(width).rev().take(reach).enumerate() {
                let row = &x[if is_transposed { at + lag } else { at - lag } * width..][..width];
                sums.iter_mut()
                    .zip(tap.iter().zip(row))
                    .for_each(|(sum, (tap, x))| *sum += tap * x);
            }
        }
    });
    y
}
