//! GGML's tensor types: their numbers in a file, and the sizes of their blocks.

use candle_core::{Error, Result, bail};

use crate::error::listing;

/// A type that is read, by its name and its number in GGML.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(non_camel_case_types)]
pub(crate) enum TensorType {
    F32 = 0,
    F16 = 1,
    Q4_0 = 2,
    Q4_1 = 3,
    Q5_0 = 6,
    Q5_1 = 7,
    Q8_0 = 8,
    Q2_K = 10,
    Q3_K = 11,
    Q4_K = 12,
    Q5_K = 13,
    Q6_K = 14,
    IQ4_NL = 20,
    IQ4_XS = 23,
    BF16 = 30,
    Q2_0 = 42,
}

use TensorType::*;

/// Types that llama.cpp writes and that are not read, so that a refusal can name them.
#[rustfmt::skip]
const UNREAD: [(u32, &str); 13] = [
    (16, "IQ2_XXS"), (17, "IQ2_XS"), (18, "IQ3_XXS"), (19, "IQ1_S"), (21, "IQ3_S"), (22, "IQ2_S"), (29, "IQ1_M"),
    (34, "TQ1_0"), (35, "TQ2_0"), (39, "MXFP4"), (40, "NVFP4"), (41, "Q1_0"), (43, "F8_E4M3"),
];

impl TensorType {
    pub(super) const ALL: [Self; 16] = [
        F32, F16, BF16, Q8_0, Q6_K, Q5_K, Q5_1, Q5_0, Q4_K, Q4_1, Q4_0, IQ4_NL, IQ4_XS, Q3_K, Q2_K,
        Q2_0,
    ];

    pub(super) fn numbered(id: u32) -> Result<Self> {
        if let Some(found) = Self::ALL.into_iter().find(|&known| known as u32 == id) {
            return Ok(found);
        }
        let name = UNREAD.iter().find(|entry| entry.0 == id);
        bail!(
            "GGML type {id}{} is not supported; start from a file in these types, best the first: {}",
            name.map(|(_, name)| format!(", {name},"))
                .unwrap_or_default(),
            listing(Self::ALL.map(|known| format!("{known:?}")))
        )
    }

    /// The values in a block.
    pub(super) fn block_size(self) -> usize {
        match self {
            F32 | F16 | BF16 => 1,
            Q4_0 | Q4_1 | Q5_0 | Q5_1 | Q8_0 | IQ4_NL => 32,
            Q2_0 => 64,
            Q2_K | Q3_K | Q4_K | Q5_K | Q6_K | IQ4_XS => 256,
        }
    }

    pub(super) fn block_bytes(self) -> usize {
        match self {
            F16 | BF16 => 2,
            F32 => 4,
            Q2_0 | Q4_0 | IQ4_NL => 18,
            Q4_1 => 20,
            Q5_0 => 22,
            Q5_1 => 24,
            Q8_0 => 34,
            Q2_K => 84,
            Q3_K => 110,
            IQ4_XS => 136,
            Q4_K => 144,
            Q5_K => 176,
            Q6_K => 210,
        }
    }

    /// The bytes of a tensor, whose rows must be whole blocks.
    pub(super) fn byte_len(self, shape: &[usize]) -> Result<usize> {
        let count = shape
            .iter()
            .try_fold(1usize, |count, &dim| count.checked_mul(dim))
            .filter(|&count| count > 0);
        let whole_blocks = shape
            .last()
            .is_some_and(|width| width.is_multiple_of(self.block_size()));
        let len = count
            .filter(|_| whole_blocks)
            .and_then(|count| (count / self.block_size()).checked_mul(self.block_bytes()));
        len.ok_or_else(|| Error::Msg(format!("the shape {shape:?} is impossible for {self:?}")))
    }
}
