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
