//! Chooses the kernel of a product.

use super::library;
use super::matrix::{Matrix, Target, Write, fits};
#[cfg(target_arch = "x86_64")]
use super::{packed, shorts, vectors};
use crate::kernel::simd::isa::Isa;

/// The fewest multiplications that repay a hand-off to other threads.
const SHARED: usize = 1 << 19;
/// With a side shorter than this, packing costs more than it saves.
#[cfg(target_arch = "x86_64")]
const THINNEST: usize = 32;
/// The same for rounding to 16-bit integers.
#[cfg(target_arch = "x86_64")]
const THINNEST_IN_INTEGERS: usize = 128;

/// The precision of the factors in a layer's matrix products. Results are always `f32`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Products {
    /// Full precision.
    #[default]
    F32,
    /// Factors rounded to bfloat16, where that is faster: on a CPU with AVX-512 BF16, and on a GPU
    /// that has the type. Elsewhere it is the same as `F32`.
    Bf16,
    /// Factors rounded to 16 bits, where that is faster: as `Bf16` where that applies, and else to
    /// integers on an x86 CPU with AVX2. Each row and column then has its own scale.
    Bits16,
}

type Kernel = unsafe fn(Target, Matrix, Matrix);

/// A way to multiply on this processor.
#[derive(Clone, Copy)]
pub(crate) struct Multiplier {
    isa: Isa,
    products: Products,
}

impl Multiplier {
    pub(crate) fn new(products: Products) -> Self {
        Self::on(Isa::best(), products)
    }

    pub(in crate::kernel) fn on(isa: Isa, products: Products) -> Self {
        Self { isa, products }
    }

    /// Whether it rounds factors to bf16, unless they are very thin.
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub(crate) fn rounds(self) -> bool {
        self.products != Products::F32 && self.isa.has_bf16()
    }

    /// The kernels for one thread and for all. This processor has their instructions.
    fn kernels(self, a: Matrix, b: Matrix) -> [Kernel; 2] {
        #[cfg(target_arch = "x86_64")]
        if self.isa.has_avx2() && a.shape.iter().chain(&b.shape).all(|&side| side >= THINNEST) {
            use packed::{alone, shared};
            use shorts::Shorts;
            use vectors::{Avx2, Avx512, Bf16};
            let in_integers = self.products == Products::Bits16
                && a.shape
                    .iter()
                    .chain(&b.shape)
                    .all(|&side| side >= THINNEST_IN_INTEGERS);
            return match (self.rounds(), self.isa.has_avx512()) {
                (true, _) => [alone::<Bf16>, shared::<Bf16>],
                (false, true) if in_integers && self.isa.has_vnni() => {
                    [alone::<Shorts<Avx512>>, shared::<Shorts<Avx512>>]
                }
                (false, false) if in_integers => [alone::<Shorts<Avx2>>, shared::<Shorts<Avx2>>],
                (false, true) => [alone::<Avx512>, shared::<Avx512>],
                (false, false) => [alone::<Avx2>, shared::<Avx2>],
            };
        }
        assert_eq!(a.shape[1], b.shape[0]);
        [library::alone, library::shared]
    }

    /// Writes `factor * a * b` to rows of `out` that start `stride` apart, on this thread.
    pub(in crate::kernel) fn multiply(
        self,
        (out, stride): (&mut [f32], usize),
        write: Write,
        factor: f32,
        a: Matrix,
        b: Matrix,
    ) {
        assert!(fits([a.shape[0], b.shape[1]], stride, out.len()));
        let start = out.as_mut_ptr();
        // SAFETY: the destination rows lie within `out`, which is initialized and ours alone.
        unsafe {
            self.kernels(a, b)[0](
                Target {
                    start,
                    stride,
                    write,
                    factor,
                },
                a,
                b,
            )
        }
    }

    /// `a * b`, on all threads when it is large enough.
    pub(crate) fn product(self, a: Matrix, b: Matrix) -> Vec<f32> {
        let ([rows, terms], columns) = (a.shape, b.shape[1]);
        let len = rows * columns;
        if len == 0 || terms == 0 {
            return vec![0.0; len];
        }
        let mut out = Vec::<f32>::with_capacity(len);
        let target = Target {
            start: out.as_mut_ptr(),
            stride: columns,
            write: Write::Replace,
            factor: 1.0,
        };
        // SAFETY: the `len` reserved elements are ours alone, and `Replace` writes each of them
        // before it reads any.
        unsafe {
            self.kernels(a, b)[usize::from(len * terms >= SHARED)](target, a, b);
            out.set_len(len);
        }
        out
    }
}
