//! Chooses an instruction set at run time and compiles a loop once for each.
//!
//! Loops are plain scalar Rust that the compiler vectorizes. Every set performs the same IEEE
//! operations in the same order, so all of them give the same bits. The exception is
//! `Real::quick_fma`, in which WebAssembly's two sets agree only with each other.

use std::sync::OnceLock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
    /// NEON with its dot products of bytes.
    #[cfg(target_arch = "aarch64")]
    Dotprod,
    /// A WebAssembly module cannot ask for this at run time: it is built with it or without.
    #[cfg(target_feature = "simd128")]
    Simd128,
}

/// An instruction set that this processor has: only [`Isa::available`] makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Isa(Level);

impl Isa {
    /// The sets this processor has, narrowest first.
    pub(crate) fn available() -> Vec<Self> {
        #[allow(unused_mut)]
        let mut sets = vec![Self(Level::Portable)];
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            sets.push(Self(Level::Avx2));
            if is_x86_feature_detected!("avx512f")
                && is_x86_feature_detected!("avx512vl")
                && is_x86_feature_detected!("avx512dq")
                && is_x86_feature_detected!("avx512bw")
            {
                sets.push(Self(Level::Avx512));
            }
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("neon") {
            sets.push(Self(Level::Neon));
            if std::arch::is_aarch64_feature_detected!("dotprod") {
                sets.push(Self(Level::Dotprod));
            }
        }
        #[cfg(target_feature = "simd128")]
        sets.push(Self(Level::Simd128));
        sets
    }

    /// The widest set, or the available one that `CANDLE_QAT_ISA` names.
    pub(crate) fn best() -> Self {
        static BEST: OnceLock<Isa> = OnceLock::new();
        *BEST.get_or_init(|| {
            let wanted = std::env::var("CANDLE_QAT_ISA").unwrap_or_default();
            let sets = Self::available();
            let named = |set: &&Self| format!("{:?}", set.0).eq_ignore_ascii_case(&wanted);
            *sets.iter().find(named).unwrap_or(&sets[sets.len() - 1])
        })
    }

    /// Whether it has the registers for a long loop to beat several short ones.
    pub(crate) fn suits_long_loops(self) -> bool {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => true,
            _ => false,
        }
    }

    /// Whether it has AVX2 and FMA.
    #[cfg(target_arch = "x86_64")]
    pub(in crate::kernel) fn has_avx2(self) -> bool {
        self.0 != Level::Portable
    }

    /// Whether it has AVX-512.
    #[cfg(target_arch = "x86_64")]
    pub(in crate::kernel) fn has_avx512(self) -> bool {
        self.0 == Level::Avx512
    }

    /// Whether it has AVX-512 with its dot products of bf16.
    pub(in crate::kernel) fn has_bf16(self) -> bool {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => is_x86_feature_detected!("avx512bf16"),
            _ => false,
        }
    }

    /// Whether it has AVX-512 with its dot products of bytes.
    #[cfg(target_arch = "x86_64")]
    pub(in crate::kernel) fn has_vnni(self) -> bool {
        self.0 == Level::Avx512 && is_x86_feature_detected!("avx512vnni")
    }

    /// Whether it has NEON.
    #[cfg(target_arch = "aarch64")]
    pub(in crate::kernel) fn has_neon(self) -> bool {
        self.0 != Level::Portable
    }

    /// Whether it has NEON with its dot products of bytes.
    #[cfg(target_arch = "aarch64")]
    pub(in crate::kernel) fn has_dotprod(self) -> bool {
        self.0 == Level::Dotprod
    }

    /// Whether it has WebAssembly's vectors.
    #[cfg(target_feature = "simd128")]
    pub(in crate::kernel) fn has_simd128(self) -> bool {
        self.0 == Level::Simd128
    }

    /// Runs `body` with this set enabled. Mark it, and all it calls, `#[inline(always)]`:
    /// what is not inlined is compiled for the baseline processor.
    #[inline(always)]
    pub(in crate::kernel) fn run<R>(self, body: impl FnOnce() -> R) -> R {
        match self.0 {
            Level::Portable => portable(body),
            // SAFETY: `available` makes this level only after detecting AVX2 and FMA.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2(body) },
            // SAFETY: `available` makes this level only after detecting all four extensions.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512(body) },
            // On these two targets the baseline has the vectors already.
            #[cfg(target_arch = "aarch64")]
            Level::Neon | Level::Dotprod => portable(body),
            #[cfg(target_feature = "simd128")]
            Level::Simd128 => portable(body),
        }
    }
}

#[inline(never)]
fn portable<R>(body: impl FnOnce() -> R) -> R {
    body()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,fma")]
fn avx2<R>(body: impl FnOnce() -> R) -> R {
    body()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512vl,avx512dq,avx512bw")]
fn avx512<R>(body: impl FnOnce() -> R) -> R {
    body()
}
