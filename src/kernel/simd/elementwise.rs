//! Passes over whole slices, on all threads.

use super::isa::Isa;
use super::threads;
use super::tiles::build;

/// Applies `formula` to equally long slices, on all threads.
pub(crate) fn map<S: Copy + Sync, T: Copy + Send, const N: usize>(
    isa: Isa,
    inputs: [&[S]; N],
    formula: impl Fn([S; N]) -> T + Sync + Copy,
) -> Vec<T> {
    let (out, _) = build(isa, inputs[0].len(), |range, out| {
        out.map(
            inputs.map(|input| &input[range.clone()]),
            #[inline(always)]
            move |row| [formula(row)],
        );
    });
    out
}

pub(crate) fn all_finite(x: &[f32]) -> bool {
    let finite = |chunk: &[f32]| {
        Isa::best().run(
            #[inline(always)]
            || chunk.iter().fold(true, |all, x| all & x.is_finite()),
        )
    };
    threads::map(x.chunks(4 * threads::CHUNK), finite)
        .into_iter()
        .all(|finite| finite)
}
