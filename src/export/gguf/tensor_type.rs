//! GGML's tensor types: their numbers in a file, and the sizes of their blocks.

use std::str::FromStr;

use candle_core::quantized::GgmlDType;
use candle_core::{Error, Result, bail};

use crate::error::listing;

/// The uneven levels of IQ4_NL and IQ4_XS.
pub(super) const IQ4_LEVELS: [i8; 16] = [
    -127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113,
];

/// The type of a tensor in a GGUF file, by its name in GGML. Those that end in `_K`, and `IQ4_XS`,
/// need rows that divide by 256; `Q2_0` by 64; and the other quantized ones by 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(non_camel_case_types)]
#[non_exhaustive]
pub enum TensorType {
    /// 32-bit floats.
    F32 = 0,
    /// IEEE half precision.
    F16 = 1,
    /// 4.5 bits a weight.
    Q4_0 = 2,
    /// 5 bits a weight: 16 levels with an offset.
    Q4_1 = 3,
    /// 5.5 bits a weight.
    Q5_0 = 6,
    /// 6 bits a weight: 32 levels with an offset.
    Q5_1 = 7,
    /// 8.5 bits a weight.
    Q8_0 = 8,
    /// 2.63 bits a weight.
    Q2_K = 10,
    /// 3.44 bits a weight.
    Q3_K = 11,
    /// 4.5 bits a weight.
    Q4_K = 12,
    /// 5.5 bits a weight.
    Q5_K = 13,
    /// 6.56 bits a weight.
    Q6_K = 14,
    /// 4.5 bits a weight, on uneven levels. candle does not read it.
    IQ4_NL = 20,
    /// 4.25 bits a weight, on uneven levels. candle does not read it.
    IQ4_XS = 23,
    /// bfloat16.
    BF16 = 30,
    /// 2.25 bits a weight. candle does not read it.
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
    pub(crate) const ALL: [Self; 16] = [
        F32, F16, BF16, Q8_0, Q6_K, Q5_K, Q5_1, Q5_0, Q4_K, Q4_1, Q4_0, IQ4_NL, IQ4_XS, Q3_K, Q2_K,
        Q2_0,
    ];

    pub(crate) fn numbered(id: u32) -> Result<Self> {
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

    /// The same type in candle, if that reads it.
    pub(crate) fn in_candle(self) -> Option<GgmlDType> {
        Some(match self {
            F32 => GgmlDType::F32,
            F16 => GgmlDType::F16,
            BF16 => GgmlDType::BF16,
            Q4_0 => GgmlDType::Q4_0,
            Q4_1 => GgmlDType::Q4_1,
            Q5_0 => GgmlDType::Q5_0,
            Q5_1 => GgmlDType::Q5_1,
            Q8_0 => GgmlDType::Q8_0,
            Q2_K => GgmlDType::Q2K,
            Q3_K => GgmlDType::Q3K,
            Q4_K => GgmlDType::Q4K,
            Q5_K => GgmlDType::Q5K,
            Q6_K => GgmlDType::Q6K,
            IQ4_NL | IQ4_XS | Q2_0 => return None,
        })
    }

    pub(crate) fn is_float(self) -> bool {
        matches!(self, F32 | F16 | BF16)
    }

    /// Where a block has the `f16` values that all its weights are in proportion to.
    pub(crate) fn scale_places(self) -> &'static [usize] {
        match self {
            F32 | F16 | BF16 => &[],
            Q2_0 | Q4_0 | Q5_0 | Q8_0 | IQ4_NL | IQ4_XS => &[0],
            Q4_1 | Q5_1 | Q4_K | Q5_K => &[0, 2],
            Q2_K => &[80, 82],
            Q3_K => &[108],
            Q6_K => &[208],
        }
    }

    /// The values in a block.
    pub(crate) fn block_size(self) -> usize {
        match self {
            F32 | F16 | BF16 => 1,
            Q4_0 | Q4_1 | Q5_0 | Q5_1 | Q8_0 | IQ4_NL => 32,
            Q2_0 => 64,
            Q2_K | Q3_K | Q4_K | Q5_K | Q6_K | IQ4_XS => 256,
        }
    }

    pub(crate) fn block_bytes(self) -> usize {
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
    pub(crate) fn byte_len(self, shape: &[usize]) -> Result<usize> {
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

impl FromStr for TensorType {
    type Err = Error;

    /// Reads a name such as `q5_0`, in either case.
    fn from_str(name: &str) -> Result<Self> {
        let names = Self::ALL.map(|known| format!("{known:?}").to_lowercase());
        match names
            .iter()
            .position(|known| known.eq_ignore_ascii_case(name))
        {
            Some(at) => Ok(Self::ALL[at]),
            None => Err(Error::Msg(format!(
                "`{name:.80}` is no tensor type; these are: {}",
                listing(names)
            ))),
        }
    }
}
