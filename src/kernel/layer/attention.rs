//! Causal grouped-query attention. The backward pass computes the probabilities again.

use std::ops::Range;

use super::matmul::matrix::{Matrix, Write};
use super::matmul::product::Multiplier;
use super::softmax::exponentiate;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::dot;
use crate::kernel::simd::threads;
use crate::kernel::simd::tiles::zeroed;

/// Queries that are scored together. A band skips the keys that none of them sees.
const BAND: usize = 64;

/// Queries are `[batch, positions, heads, size]`; keys and values have `kv_heads` instead.
#[derive(Clone, Copy)]
pub(crate) struct Attention {
    pub(crate) batch: usize,
    pub(crate) positions: usize,
    pub(crate) heads: usize,
    pub(crate) kv_heads: usize,
    pub(crate) size: usize,
    /// The positions that a query sees, its own included.
    pub(crate) window: usize,
    pub(crate) multiplier: Multiplier,
}

impl Attention {
    pub(crate) fn forward(&self, [q, k, v]: [&[f32]; 3]) -> Vec<f32> {
        let outputs = threads::map(0..self.batch * self.heads, |task| {
            let mut out = vec![0.0; self.positions * self.size];
            let mut scores = vec![0.0; BAND * self.positions];
            for band @ [first, start, end] in self.bands() {
                let keys = |x| self.view(x, self.kv_heads, task, first, end);
                let queries = self.view(q, self.heads, task, start, end);
                let p = self.probabilities(queries, keys(k), band, &mut scores);
                let p = Matrix::new(p, end - start, end - first);
                self.multiplier.multiply(
                    (&mut out[start * self.size..], self.size),
                    Write::Replace,
                    1.0,
                    p,
                    keys(v),
                );
            }
            out
        });
        self.merge(outputs.iter(), self.heads)
    }

    /// The gradients of the queries, keys and values.
    pub(crate) fn backward(&self, [q, k, v]: [&[f32]; 3], grad: &[f32]) -> [Vec<f32>; 3] {
        let (size, factor) = (self.size, self.factor());
        let parts = threads::map(0..self.batch * self.heads, |task| {
            let [mut by_q, mut by_k, mut by_v] = [(); 3].map(|()| vec![0.0; self.positions * size]);
            let [mut scores, mut by_scores] = [(); 2].map(|()| vec![0.0; BAND * self.positions]);
            for band @ [first, start, end] in self.bands() {
                let keys = |x| self.view(x, self.kv_heads, task, first, end);
                let [queries, grad] = [q, grad].map(|x| self.view(x, self.heads, task, start, end));
                let p = self.probabilities(queries, keys(k), band, &mut scores);
                self.multiplier.multiply(
                    (&mut by_scores, end - first),
                    Write::Replace,
                    1.0,
                    grad,
                    keys(v).t(),
                );
                for (by_score, p) in by_scores.chunks_mut(end - first).zip(p.chunks(end - first)) {
                    let mean = dot(p, by_score);
                    by_score
                        .iter_mut()
                        .zip(p)
                        .for_each(|(g, p)| *g = p * (*g - mean));
                }
                let [p, by_scores] =
                    [p, &by_scores].map(|x| Matrix::new(x, end - start, end - first));
                self.multiplier.multiply(
                    (&mut by_v[first * size..], size),
                    Write::Add,
                    1.0,
                    p.t(),
                    grad,
                );
                self.multiplier.multiply(
                    (&mut by_k[first * size..], size),
                    Write::Add,
                    factor,
                    by_scores.t(),
                    queries,
                );
                self.multiplier.multiply(
                    (&mut by_q[start * size..], size),
                    Write::Replace,
                    factor,
                    by_scores,
                    keys(k),
                );
            }
            [by_q, by_k, by_v]
        });
        [(0, self.heads), (1, self.kv_heads), (2, self.kv_heads)]
            .map(|(index, heads)| self.merge(parts.iter().map(|part| &part[index]), heads))
    }

    fn factor(&self) -> f32 {
        (self.size as f32).sqrt().recip()
    }

    /// Each band's first key, and where its queries start and end.
    fn bands(&self) -> impl Iterator<Item = [usize; 3]> {
        (0..self.positions).step_by(BAND).map(|start| {
            [
                self.first_key(start),
                start,
                self.positions.min(start + BAND),
            ]
        })
    }

    fn first_key(&self, query: usize) -> usize {
        (query + 1).saturating_sub(self.window)
    }

    /// Where the head that serves `task` starts, in a tensor with `heads` heads.
    fn offset(&self, heads: usize, task: usize) -> usize {
        let head = task % self.heads / (self.heads / heads);
        (task / self.heads * self.positions * heads + head) * self.size
    }

    fn view<'a>(
        &self,
        x: &'a [f32],
        heads: usize,
        task: usize,
        start: usize,
        end: usize,
    ) -> Matrix<'a> {
        let stride = heads * self.size;
        let first = self.offset(heads, task) + start * stride;
        Matrix::strided(&x[first..], [end - start, self.size], stride)
    }

    fn probabilities<'a>(
        &self,
        queries: Matrix,
        keys: Matrix,
        [first, start, end]: [usize; 3],
        scores: &'a mut [f32],
    ) -> &'a [f32] {
        let scores = &mut scores[..(end - start) * (end - first)];
        self.multiplier.multiply(
            (scores, end - first),
            Write::Replace,
            self.factor(),
            queries,
            keys.t(),
        );
        Isa::best().run(
            #[inline(always)]
            || {
                for (query, scores) in (start..).zip(scores.chunks_mut(end - first)) {
                    let (past, future) = scores.split_at_mut(query + 1 - first);
                    let (forgotten, seen) = past.split_at_mut(self.first_key(query) - first);
                    softmax(seen);
                    forgotten.fill(0.0);
                    future.fill(0.0);
                }
            },
        );
        scores
    }

    /// Adds each task's `[positions, size]` result to its head of one tensor.
    fn merge<'a>(&self, parts: impl Iterator<Item = &'a Vec<f32>>, heads: usize) -> Vec<f32> {
        let (parts, width) = (parts.collect::<Vec<_>>(), heads * self.size);
        let len = self.batch * self.positions * width;
        let (out, _) = zeroed(
            len,
            threads::rows_per_task(self.heads * self.size) * width,
            |start, out| {
                for (row, out) in (start / width..).zip(out.chunks_mut(width)) {
                    let parts = &parts[row / self.positions * self.heads..][..self.heads];
                    for (out, parts) in out
                        .chunks_mut(self.size)
                        .zip(parts.chunks(self.heads / heads))
                    {
                        for part in parts {
                            let part = &part[row % self.positions * self.size..];
                            out.iter_mut()
                                .zip(part)
                                .for_each(|(out, part)| *out += part);
                        }
                    }
                }
            },
        );
        out
    }
}

/// Attention from one position. Each of `groups` has some queries, and room for as many keys and values
/// as the others, of which it sees those in `seen`.
pub(crate) fn attend_once(
    [q, k, v]: [&[f32]; 3],
    [groups, size]: [usize; 2],
    seen: Range<usize>,
) -> Vec<f32> {
    let (width, factor) = (q.len() / groups, (size as f32).sqrt().recip());
    let attend = |start: usize, out: &mut [f32]| {
        let [keys, values] = [k, v].map(|all| {
            &all[start / width * (all.len() / groups)..][seen.start * size..seen.end * size]
        });
        let mut scores = vec![0.0; seen.len()];
        Isa::best().run(
            #[inline(always)]
            || {
                for (out, query) in out.chunks_mut(size).zip(q[start..].chunks(size)) {
                    for (score, key) in scores.iter_mut().zip(keys.chunks(size)) {
                        *score = factor * dot(query, key);
                    }
                    softmax(&mut scores);
                    for (share, value) in scores.iter().zip(values.chunks(size)) {
                        for (out, value) in out.iter_mut().zip(value) {
                            *out += share * value;
                        }
                    }
                }
            },
        )
    };
    zeroed(q.len(), width, attend).0
}

#[inline(always)]
fn softmax(row: &mut [f32]) {
    let inverse = exponentiate(row, f32::MIN)[1].recip();
    for x in row {
        *x *= inverse;
    }
}
