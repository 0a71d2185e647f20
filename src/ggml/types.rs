//! The table of tensor types. One row holds all that this crate knows of a type.

use std::str::FromStr;

use candle_core::quantized::GgmlDType;
use candle_core::{Error, Result, bail};

use super::block::{Block, field, fill, half_at};
use super::read_only;
use super::vectors::{self, VectorType};
use crate::error::listing;

/// A row of the table.
pub(crate) struct BlockType {
    /// The values in a block.
    pub(crate) values: usize,
    /// The bytes of a block.
    pub(crate) bytes: usize,
    /// The `general.file_type` of a file that is mostly of this type.
    pub(crate) file_type: u32,
    /// What llama.cpp's presets take in its place for rows that its blocks do not divide.
    pub(crate) fallback: Option<TensorType>,
    pub(crate) decode: Decode,
    /// None for a float type, one with a codebook, and one that is only read.
    pub(crate) training: Option<Training>,
}

/// How a type's blocks are read.
pub(crate) enum Decode {
    /// By candle, which can also multiply with them.
    Candle(GgmlDType),
    /// By a function that fills in the values of one block from its bytes.
    Own(fn(&[u8], &mut [f32])),
    /// Through a codebook, by which it is also written.
    Vectors(&'static VectorType),
}

/// The grid that a type is trained on, and how its blocks are written.
pub(crate) struct Training {
    pub(crate) bits: u8,
    pub(crate) levels: Levels,
    /// The values that share a scale.
    pub(crate) group_size: usize,
    /// In a super-block, the lowest and the highest factor that a group puts on the block's scale.
    pub(crate) factors: Option<[i16; 2]>,
    /// The bytes at which a block has the `f16` values that all its weights are in proportion to.
    pub(crate) scales_at: &'static [usize],
    /// Whether only recent runtimes read it, so that it is chosen only where it gains much.
    pub(crate) is_recent: bool,
    /// The fields of a block, in order.
    pub(crate) encode: fn(&Block) -> Vec<Vec<u8>>,
}

/// What the codes of a type stand for, times their scale.
#[derive(Clone, Copy)]
pub(crate) enum Levels {
    /// Signed integers. A scale may be negative.
    Signed,
    /// Signed integers, trained without the lowest: runtimes negate the codes.
    Narrow,
    /// Unsigned integers, to which an offset is added.
    Offset,
    /// The entries of a table.
    Table(&'static [i8]),
}

/// Makes the enum and its table from the same rows.
macro_rules! tensor_types {
    ($($(#[$doc:meta])* $name:ident = $id:literal $row:tt)*) => {
        /// The type of a tensor in a GGUF file, by its name in GGML. A tensor's rows must divide by
        /// the size of the type's blocks.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[allow(non_camel_case_types, clippy::upper_case_acronyms)]
        #[non_exhaustive]
        pub enum TensorType {
            $($(#[$doc])* $name = $id,)*
        }

        impl TensorType {
            /// In the order of the table.
            pub(crate) const ALL: &[Self] = &[$(Self::$name),*];

            pub(crate) fn row(self) -> &'static BlockType {
                match self {
                    $(Self::$name => &const { BlockType $row },)*
                }
            }
        }
    };
}

use Decode::{Candle, Own, Vectors};
use Levels::{Narrow, Offset, Signed, Table};
use TensorType::*;

// The order decides between types that are equally good, and an unfinished run counts the trained
// types by it. Add a row at the end.
tensor_types! {
    /// 32-bit floats.
    F32 = 0 { values: 1, bytes: 4, file_type: 0, fallback: None, decode: Candle(GgmlDType::F32), training: None }
    /// IEEE half precision.
    F16 = 1 { values: 1, bytes: 2, file_type: 1, fallback: None, decode: Candle(GgmlDType::F16), training: None }
    /// bfloat16.
    BF16 = 30 { values: 1, bytes: 2, file_type: 32, fallback: None, decode: Candle(GgmlDType::BF16), training: None }
    /// 8.5 bits a weight, in blocks of 32.
    Q8_0 = 8 {
        values: 32, bytes: 34, file_type: 7, fallback: None, decode: Candle(GgmlDType::Q8_0),
        training: Some(Training {
            bits: 8, levels: Narrow, group_size: 32, factors: None, scales_at: &[0], is_recent: false,
            encode: |b| vec![b.scale(), b.codes.iter().map(|code| code ^ 0x80).collect()],
        }),
    }
    /// 6.56 bits a weight, in super-blocks of 256.
    Q6_K = 14 {
        values: 256, bytes: 210, file_type: 18, fallback: Some(Q8_0), decode: Candle(GgmlDType::Q6K),
        training: Some(Training {
            bits: 6, levels: Signed, group_size: 16, factors: Some([-128, 127]), scales_at: &[208], is_recent: false,
            encode: |b| {
                let factors = b.scale_factors.iter().map(|&factor| factor as u8).collect();
                vec![b.codes(0, 4, 64), b.codes(4, 2, 32), factors, b.scale()]
            },
        }),
    }
    /// 5.5 bits a weight, in super-blocks of 256.
    Q5_K = 13 {
        values: 256, bytes: 176, file_type: 16, fallback: Some(Q5_1), decode: Candle(GgmlDType::Q5K),
        training: Some(Training {
            bits: 5, levels: Offset, group_size: 32, factors: Some([0, 63]), scales_at: &[0, 2], is_recent: false,
            encode: |b| vec![b.scale(), b.min(), b.six_bit_factors(), b.codes(4, 1, 32), b.codes(0, 4, 32)],
        }),
    }
    /// 6 bits a weight, in blocks of 32: 32 levels with an offset.
    Q5_1 = 7 {
        values: 32, bytes: 24, file_type: 9, fallback: None, decode: Candle(GgmlDType::Q5_1),
        training: Some(Training {
            bits: 5, levels: Offset, group_size: 32, factors: None, scales_at: &[0, 2], is_recent: false,
            encode: |b| vec![b.scale(), b.min(), b.codes(4, 1, 1), b.codes(0, 4, 16)],
        }),
    }
    /// 5.5 bits a weight, in blocks of 32.
    Q5_0 = 6 {
        values: 32, bytes: 22, file_type: 8, fallback: None, decode: Candle(GgmlDType::Q5_0),
        training: Some(Training {
            bits: 5, levels: Signed, group_size: 32, factors: None, scales_at: &[0], is_recent: false,
            encode: |b| vec![b.scale(), b.codes(4, 1, 1), b.codes(0, 4, 16)],
        }),
    }
    /// 4.5 bits a weight, in super-blocks of 256.
    Q4_K = 12 {
        values: 256, bytes: 144, file_type: 14, fallback: Some(Q5_0), decode: Candle(GgmlDType::Q4K),
        training: Some(Training {
            bits: 4, levels: Offset, group_size: 32, factors: Some([0, 63]), scales_at: &[0, 2], is_recent: false,
            encode: |b| vec![b.scale(), b.min(), b.six_bit_factors(), b.codes(0, 4, 32)],
        }),
    }
    /// 5 bits a weight, in blocks of 32: 16 levels with an offset.
    Q4_1 = 3 {
        values: 32, bytes: 20, file_type: 3, fallback: None, decode: Candle(GgmlDType::Q4_1),
        training: Some(Training {
            bits: 4, levels: Offset, group_size: 32, factors: None, scales_at: &[0, 2], is_recent: false,
            encode: |b| vec![b.scale(), b.min(), b.codes(0, 4, 16)],
        }),
    }
    /// 4.5 bits a weight, in blocks of 32.
    Q4_0 = 2 {
        values: 32, bytes: 18, file_type: 2, fallback: None, decode: Candle(GgmlDType::Q4_0),
        training: Some(Training {
            bits: 4, levels: Signed, group_size: 32, factors: None, scales_at: &[0], is_recent: false,
            encode: |b| vec![b.scale(), b.codes(0, 4, 16)],
        }),
    }
    /// 4.5 bits a weight, in blocks of 32, on uneven levels. candle does not read it.
    IQ4_NL = 20 {
        values: 32, bytes: 18, file_type: 25, fallback: None,
        decode: Own(|block, out| fill(out, half_at(block, 0), |i| iq4_level(&block[2..], i))),
        training: Some(Training {
            bits: 4, levels: Table(&IQ4_LEVELS), group_size: 32, factors: None, scales_at: &[0], is_recent: false,
            encode: |b| vec![b.scale(), b.codes(0, 4, 16)],
        }),
    }
    /// 4.25 bits a weight, in super-blocks of 256, on uneven levels. candle does not read it.
    IQ4_XS = 23 {
        values: 256, bytes: 136, file_type: 30, fallback: Some(IQ4_NL),
        decode: Own(|block, out| {
            for (group, out) in out.chunks_mut(32).enumerate() {
                let factor = field(&block[2..], 2, 1, group) << 4 | field(&block[4..], 4, 1, group);
                let scale = half_at(block, 0) * (f32::from(factor) - 32.0);
                fill(out, scale, |i| iq4_level(&block[8 + 16 * group..], i));
            }
        }),
        training: Some(Training {
            bits: 4, levels: Table(&IQ4_LEVELS), group_size: 32, factors: Some([-32, 31]), scales_at: &[0], is_recent: false,
            encode: |b| vec![b.scale(), b.factors(4, 2, 1), b.factors(0, 4, 1), b.codes(0, 4, 16)],
        }),
    }
    /// 3.44 bits a weight, in super-blocks of 256.
    Q3_K = 11 {
        values: 256, bytes: 110, file_type: 11, fallback: Some(Q4_0), decode: Candle(GgmlDType::Q3K),
        training: Some(Training {
            bits: 3, levels: Signed, group_size: 16, factors: Some([-32, 31]), scales_at: &[108], is_recent: false,
            encode: |b| vec![b.codes(2, 1, 32), b.codes(0, 2, 32), b.factors(0, 4, 8), b.factors(4, 2, 4), b.scale()],
        }),
    }
    /// 2.63 bits a weight, in super-blocks of 256.
    Q2_K = 10 {
        values: 256, bytes: 84, file_type: 10, fallback: Some(Q4_0), decode: Candle(GgmlDType::Q2K),
        training: Some(Training {
            bits: 2, levels: Offset, group_size: 16, factors: Some([0, 15]), scales_at: &[80, 82], is_recent: false,
            encode: |b| vec![b.four_bit_factors(), b.codes(0, 2, 32), b.scale(), b.min()],
        }),
    }
    /// 2.25 bits a weight, in blocks of 64. candle does not read it.
    Q2_0 = 42 {
        values: 64, bytes: 18, file_type: 41, fallback: Some(Q4_0),
        decode: Own(|block, out| fill(out, half_at(block, 0), |i| f32::from(field(&block[2..], 2, 1, i)) - 1.0)),
        training: Some(Training {
            bits: 2, levels: Signed, group_size: 64, factors: None, scales_at: &[0], is_recent: true,
            // Its levels are -1 to 2: those of the grid, mirrored.
            encode: |b| vec![(-b.scale).to_le_bytes().into(), b.codes(0, 2, 1).iter().map(|byte| !byte).collect()],
        }),
    }
    /// 2.06 bits a weight, in blocks of 256, on the levels -1, 0 and 1. It is read, but not written.
    TQ2_0 = 35 {
        values: 256, bytes: 66, file_type: 37, fallback: Some(Q4_0),
        decode: Own(|block, out| fill(out, half_at(block, 64), |i| f32::from(field(block, 2, 32, i)) - 1.0)),
        training: None,
    }
    /// 3.44 bits a weight, in super-blocks of 256, from a codebook of runs of 4. candle does not read it.
    IQ3_S = 21 { values: 256, bytes: 110, file_type: 26, fallback: Some(IQ4_NL), decode: Vectors(&vectors::IQ3_S), training: None }
    /// 3.06 bits a weight, in super-blocks of 256, from a codebook of runs of 4. candle does not read it.
    IQ3_XXS = 18 { values: 256, bytes: 98, file_type: 23, fallback: Some(IQ4_NL), decode: Vectors(&vectors::IQ3_XXS), training: None }
    /// 2.56 bits a weight, in super-blocks of 256, from a codebook of runs of 8. candle does not read it.
    IQ2_S = 22 { values: 256, bytes: 82, file_type: 29, fallback: Some(IQ4_NL), decode: Vectors(&vectors::IQ2_S), training: None }
    /// 2.31 bits a weight, in super-blocks of 256, from a codebook of runs of 8. candle does not read it.
    IQ2_XS = 17 { values: 256, bytes: 74, file_type: 20, fallback: Some(IQ4_NL), decode: Vectors(&vectors::IQ2_XS), training: None }
    /// 2.06 bits a weight, in super-blocks of 256, from a codebook of runs of 8. candle does not read it.
    IQ2_XXS = 16 { values: 256, bytes: 66, file_type: 19, fallback: Some(IQ4_NL), decode: Vectors(&vectors::IQ2_XXS), training: None }
    /// 1.75 bits a weight, in super-blocks of 256, from a codebook. It is read, but not written.
    IQ1_M = 29 { values: 256, bytes: 56, file_type: 31, fallback: Some(IQ4_NL), decode: Own(read_only::iq1_m), training: None }
    /// 1.56 bits a weight, in super-blocks of 256, from a codebook. It is read, but not written.
    IQ1_S = 19 { values: 256, bytes: 50, file_type: 24, fallback: Some(IQ4_NL), decode: Own(read_only::iq1_s), training: None }
    /// 1.69 bits a weight, in blocks of 256, on the levels -1, 0 and 1. It is read, but not written.
    TQ1_0 = 34 { values: 256, bytes: 54, file_type: 36, fallback: Some(Q4_0), decode: Own(read_only::tq1_0), training: None }
    /// 4.25 bits a weight: 4-bit floats in blocks of 32. It is read, but not written.
    MXFP4 = 39 { values: 32, bytes: 17, file_type: 38, fallback: None, decode: Own(read_only::mxfp4), training: None }
    /// 1.13 bits a weight, in blocks of 128, on the levels -1 and 1. It is read, but not written.
    Q1_0 = 41 {
        values: 128, bytes: 18, file_type: 40, fallback: None,
        decode: Own(|block, out| fill(out, half_at(block, 0), |i| 2.0 * f32::from(field(&block[2..], 1, 1, i)) - 1.0)),
        training: None,
    }
}

/// Types that llama.cpp knows and that have no row, so that a refusal can name them.
const UNREAD: [(u32, &str); 2] = [(40, "NVFP4"), (43, "F8_E4M3")];

/// The uneven levels of IQ4_NL and IQ4_XS.
const IQ4_LEVELS: [i8; 16] = [
    -127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113,
];

fn iq4_level(codes: &[u8], index: usize) -> f32 {
    IQ4_LEVELS[usize::from(field(codes, 4, 16, index))].into()
}

impl TensorType {
    /// The types that have a grid to train on.
    pub(crate) fn trained() -> impl Iterator<Item = Self> {
        let all = Self::ALL.iter().copied();
        all.filter(|dtype| dtype.row().training.is_some())
    }

    pub(crate) fn with_codebooks() -> impl Iterator<Item = Self> {
        Self::ALL
            .iter()
            .copied()
            .filter(|dtype| dtype.vectors().is_some())
    }

    pub(crate) fn vectors(self) -> Option<&'static VectorType> {
        match self.row().decode {
            Vectors(vectors) => Some(vectors),
            Candle(_) | Own(_) => None,
        }
    }

    /// Refuses a type that is only read.
    pub(crate) fn require_written(self) -> Result<()> {
        match self.is_float() || self.vectors().is_some() {
            true => Ok(()),
            false => self.training().map(drop),
        }
    }

    /// The bytes at which a block has the `f16` values that all its weights are in proportion to.
    pub(crate) fn scales_at(self) -> &'static [usize] {
        match (&self.row().training, self.vectors()) {
            (Some(training), _) => training.scales_at,
            (None, Some(_)) => &[0],
            (None, None) => &[],
        }
    }

    pub(crate) fn training(self) -> Result<&'static Training> {
        self.row().training.as_ref().ok_or_else(|| {
            let trained = listing(
                Self::trained()
                    .chain(Self::with_codebooks())
                    .map(|dtype| format!("{dtype:?}")),
            );
            Error::Msg(format!(
                "{self:?} has no grid to quantize to; choose one of {trained}"
            ))
        })
    }

    pub(crate) fn numbered(id: u32) -> Result<Self> {
        if let Some(&found) = Self::ALL.iter().find(|&&known| known as u32 == id) {
            return Ok(found);
        }
        let name = UNREAD.iter().find(|entry| entry.0 == id);
        bail!(
            "GGML type {id}{} is not supported; start from a file in these types, best the first: {}",
            name.map(|(_, name)| format!(", {name},"))
                .unwrap_or_default(),
            listing(Self::ALL.iter().map(|known| format!("{known:?}")))
        )
    }

    /// The same type in candle, if that reads it.
    pub(crate) fn in_candle(self) -> Option<GgmlDType> {
        match self.row().decode {
            Candle(dtype) => Some(dtype),
            Own(_) | Vectors(_) => None,
        }
    }

    pub(crate) fn is_float(self) -> bool {
        self.row().values == 1
    }

    /// Whether its blocks divide a row of this many values.
    pub(crate) fn fits(self, columns: usize) -> bool {
        columns.is_multiple_of(self.row().values)
    }

    /// The bytes of a tensor, whose rows must be whole blocks.
    pub(crate) fn byte_len(self, shape: &[usize]) -> Result<usize> {
        let count = shape
            .iter()
            .try_fold(1usize, |count, &dim| count.checked_mul(dim));
        let len = count
            .filter(|_| shape.last().is_some_and(|&columns| self.fits(columns)))
            .and_then(|count| (count / self.row().values).checked_mul(self.row().bytes));
        len.ok_or_else(|| Error::Msg(format!("the shape {shape:?} is impossible for {self:?}")))
    }
}

impl FromStr for TensorType {
    type Err = Error;

    /// Reads a name such as `q5_0`, in either case.
    fn from_str(name: &str) -> Result<Self> {
        let named = |known: &Self| format!("{known:?}").to_lowercase();
        let mut all = Self::ALL.iter();
        match all.find(|known| named(known).eq_ignore_ascii_case(name)) {
            Some(&found) => Ok(found),
            None => bail!(
                "`{name:.80}` is no tensor type; these are: {}",
                listing(Self::ALL.iter().map(named))
            ),
        }
    }
}
