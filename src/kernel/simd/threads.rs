//! Shares work among the threads of candle's own pool.
//!
//! That pool's workers spin for a while after each job, so a second pool would compete with
//! them for cores. The pool is not re-entrant: a task must not call a tensor op or this module.

use std::sync::{Mutex, PoisonError};

/// Elements in one task of an element-wise kernel. A tensor this small stays on its thread.
pub(crate) const CHUNK: usize = 1 << 15;

pub(in crate::kernel) fn count() -> usize {
    candle_core::utils::barrier_pool().n_workers() + 1
}

/// Runs `work` on every task and returns the results in the tasks' order.
pub(crate) fn map<I, R>(tasks: I, work: impl Fn(I::Item) -> R + Sync) -> Vec<R>
where
    I: ExactSizeIterator + Send,
    R: Send,
{
    if tasks.len() <= 1 {
        return tasks.map(work).collect();
    }
    let results = Mutex::new(Vec::with_capacity(tasks.len()));
    let queue = Mutex::new(tasks.enumerate());
    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
    candle_core::utils::barrier_pool().execute(|_| {
        let mine: Vec<_> = std::iter::from_fn(next)
            .map(|(i, task)| (i, work(task)))
            .collect();
        results
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .extend(mine);
    });
    let mut results = results.into_inner().unwrap_or_else(PoisonError::into_inner);
    results.sort_unstable_by_key(|&(index, _)| index);
    results.into_iter().map(|(_, result)| result).collect()
}

/// How many whole rows of `width` elements make one task.
pub(crate) fn rows_per_task(width: usize) -> usize {
    (CHUNK / width.max(1)).max(1)
}

/// The top left corner of a patch of a matrix, and its piece of each of its rows.
pub(crate) type Patch<'a, T> = ([usize; 2], Vec<&'a mut [T]>);

/// Cuts a matrix of `columns` columns into patches of at most `height` by `width`.
pub(crate) fn patches<T>(
    matrix: &mut [T],
    columns: usize,
    [height, width]: [usize; 2],
) -> Vec<Patch<'_, T>> {
    let mut patches = Vec::new();
    for (band, rows) in matrix.chunks_mut(height * columns).enumerate() {
        let first = patches.len();
        let corners = (0..columns)
            .step_by(width)
            .map(|left| [band * height, left]);
        patches.extend(corners.map(|corner| (corner, Vec::with_capacity(height))));
        for row in rows.chunks_mut(columns) {
            for ((_, patch), piece) in patches[first..].iter_mut().zip(row.chunks_mut(width)) {
                patch.push(piece);
            }
        }
    }
    patches
}
