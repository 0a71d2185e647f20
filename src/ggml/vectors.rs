//! The IQ2 and IQ3 types, whose runs of 4 or 8 weights are entries of a codebook.

use candle_core::{Result, bail};
use half::f16;

use super::block::{field, plane};
use super::codebooks;
use crate::kernel::layer::feedback::codebook::{BLOCK, Codebook, Magnitudes, VectorBlock};
use crate::kernel::layer::feedback::factors::Feedback;

/// A codebook, and how the bytes after a super-block's leading scale are laid out.
pub(crate) struct VectorType {
    pub(crate) codebook: Codebook,
    /// About the bits of a code.
    pub(crate) bits: u8,
    read: fn(&[u8], &mut VectorBlock),
    write: fn(&VectorBlock) -> Vec<u8>,
}

impl VectorType {
    /// Fills in the values of one super-block from its bytes.
    pub(crate) fn decode(&self, bytes: &[u8], values: &mut [f32]) {
        let mut block = VectorBlock::new(f16::from_le_bytes([bytes[0], bytes[1]]));
        (self.read)(&bytes[2..], &mut block);
        self.codebook.fill(&block, 0, values);
    }

    /// The bytes of some rows that are rounded under a metric, and the values that those stand for.
    pub(crate) fn round(&self, values: &[f32], metric: &Feedback) -> Result<(Vec<u8>, Vec<f32>)> {
        let (mut bytes, mut rounded) = (Vec::new(), vec![0.0; values.len()]);
        for (block, rounded) in self
            .codebook
            .round(values, metric)
            .iter()
            .zip(rounded.chunks_mut(BLOCK))
        {
            if !block.scale.is_finite() {
                bail!("the values need a scale beyond F16; choose a float type for them")
            }
            bytes.extend(block.scale.to_le_bytes());
            bytes.extend((self.write)(block));
            self.codebook.fill(block, 0, rounded);
        }
        Ok((bytes, rounded))
    }
}

const IQ2: Codebook = Codebook {
    width: 8,
    magnitudes: Magnitudes::new(2, &[8, 25, 43]),
    entries: &[],
    group_size: 16,
    has_even_signs: true,
    unit: 0.125,
};

/// Each group has its 4 entries, and then its word.
pub(super) static IQ2_XXS: VectorType = VectorType {
    codebook: Codebook {
        entries: &codebooks::IQ2_XXS,
        group_size: 32,
        ..IQ2
    },
    bits: 2,
    read: |bytes, block| {
        for (group, bytes) in bytes.chunks(8).enumerate() {
            (0..4).for_each(|run| block.entries[4 * group + run] = bytes[run].into());
            read_word(&bytes[4..], group, block);
        }
    },
    write: |block| {
        let group = |group| {
            [
                entry_plane(&block.entries[4 * group..][..4], 0, 8),
                word(block, group).into(),
            ]
        };
        (0..8).flat_map(group).flatten().collect()
    },
};

/// Each run has 9 bits of entry and 7 of signs. The factors follow.
pub(super) static IQ2_XS: VectorType = VectorType {
    codebook: Codebook {
        entries: &codebooks::IQ2_XS,
        ..IQ2
    },
    bits: 2,
    read: |bytes, block| {
        for (run, &pair) in bytes[..64].as_chunks().0.iter().enumerate() {
            (block.entries[run], block.signs[run]) =
                (u16::from_le_bytes(pair) & 511, made_even(pair[1] >> 1));
        }
        read_factors(&bytes[64..], block);
    },
    write: |block| {
        let runs = block.entries.iter().zip(block.signs);
        let runs =
            runs.flat_map(|(entry, signs)| (entry | u16::from(signs & 127) << 9).to_le_bytes());
        runs.chain(plane(&block.factors, 0, 4, 1)).collect()
    },
};

/// The entries' low bytes, the signs, the entries' two high bits, and the factors.
pub(super) static IQ2_S: VectorType = VectorType {
    codebook: Codebook {
        entries: &codebooks::IQ2_S,
        has_even_signs: false,
        ..IQ2
    },
    bits: 2,
    read: |bytes, block| {
        (0..32).for_each(|run| {
            block.entries[run] = u16::from_le_bytes([bytes[run], field(&bytes[64..], 2, 1, run)])
        });
        block.signs.copy_from_slice(&bytes[32..64]);
        read_factors(&bytes[72..], block);
    },
    write: |block| {
        let entries = &block.entries[..32];
        [
            entry_plane(entries, 0, 8),
            block.signs.into(),
            entry_plane(entries, 8, 2),
            plane(&block.factors, 0, 4, 1),
        ]
        .concat()
    },
};

/// All entries, and then each group's word.
pub(super) static IQ3_XXS: VectorType = VectorType {
    codebook: Codebook {
        width: 4,
        magnitudes: Magnitudes::new(4, &[4, 12, 20, 28, 36, 44, 52, 62]),
        entries: &codebooks::IQ3_XXS,
        group_size: 32,
        has_even_signs: true,
        unit: 0.25,
    },
    bits: 3,
    read: |bytes, block| {
        (0..64).for_each(|run| block.entries[run] = bytes[run].into());
        (0..8).for_each(|group| read_word(&bytes[64 + 4 * group..], group, block));
    },
    write: |block| {
        let words = (0..8).flat_map(|group| word(block, group));
        entry_plane(&block.entries, 0, 8)
            .into_iter()
            .chain(words)
            .collect()
    },
};

/// The entries' low bytes, their high bit, the signs, and the factors.
pub(super) static IQ3_S: VectorType = VectorType {
    codebook: Codebook {
        width: 4,
        magnitudes: Magnitudes::new(4, &[1, 3, 5, 7, 9, 11, 13, 15]),
        entries: &codebooks::IQ3_S,
        group_size: 32,
        has_even_signs: false,
        unit: 1.0,
    },
    bits: 3,
    read: |bytes, block| {
        (0..64).for_each(|run| {
            block.entries[run] = u16::from_le_bytes([bytes[run], field(&bytes[64..], 1, 1, run)])
        });
        block.signs.copy_from_slice(&bytes[72..104]);
        read_factors(&bytes[104..], block);
    },
    write: |block| {
        let entries = &block.entries;
        [
            entry_plane(entries, 0, 8),
            entry_plane(entries, 8, 1),
            block.signs.into(),
            plane(&block.factors[..8], 0, 4, 1),
        ]
        .concat()
    },
};

/// `bits` bits of each entry, from bit `from` on.
fn entry_plane(entries: &[u16], from: usize, bits: usize) -> Vec<u8> {
    let bytes = Vec::from_iter(entries.iter().map(|entry| (entry >> from) as u8));
    match bits {
        8 => bytes,
        _ => plane(&bytes, 0, bits, 1),
    }
}

fn read_factors(bytes: &[u8], block: &mut VectorBlock) {
    (0..2 * bytes.len()).for_each(|group| block.factors[group] = field(bytes, 4, 1, group));
}

/// Seven signs, with the eighth that makes the negative ones even.
fn made_even(signs: u8) -> u8 {
    signs | (signs.count_ones() as u8 & 1) << 7
}

/// A group of 32 values' signs, 7 bits for each 8, and then its factor.
fn word(block: &VectorBlock, group: usize) -> [u8; 4] {
    let signs = block.signs[4 * group..][..4].iter();
    signs
        .rfold(u32::from(block.factors[group]), |word, signs| {
            word << 7 | u32::from(signs & 127)
        })
        .to_le_bytes()
}

fn read_word(bytes: &[u8], group: usize, block: &mut VectorBlock) {
    let word = u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]);
    block.factors[group] = (word >> 28) as u8;
    (0..4)
        .for_each(|run| block.signs[4 * group + run] = made_even((word >> (7 * run)) as u8 & 127));
}
