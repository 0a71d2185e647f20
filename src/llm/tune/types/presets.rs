//! The types that llama.cpp's presets give to the tensors of a dense model, when it has an
//! importance matrix. They follow its version 0.9.0.

use super::format::Format;
use crate::ggml::types::TensorType::{self, *};
use crate::llm::model::architecture::Architecture;
use crate::llm::model::tensors::{Role, TensorSpec};

/// None if no quantized type of the preset fits the matrix's rows.
pub(super) fn preset_type(
    preset: Format,
    a: &Architecture,
    spec: &TensorSpec,
) -> Option<TensorType> {
    let (main, width) = (preset.main_type()?, spec.columns());

    let wanted = match spec.block {
        Some(block) => raised(preset, a, spec.role, block).unwrap_or(main),
        None if spec.role == a.head_matrix().role => Q6_K,
        None if preset == Format::Q2_0 => Q4_K,
        None => main,
    };
    let mut types = [Some(wanted), wanted.row().fallback].into_iter().flatten();
    types.find(|dtype| dtype.fits(width))
}

/// The type of a block's matrix, if that is not the preset's main one.
fn raised(preset: Format, a: &Architecture, role: Role, block: usize) -> Option<TensorType> {
    let (blocks, attention) = (a.blocks.len(), &a.blocks[block].attention);
    let eighth = blocks / 8;
    // The first and the last eighth of the blocks, and every third between them.
    let is_favoured = !(eighth..7 * blocks / 8).contains(&block) || (block - eighth) % 3 == 2;
    let (is_value, is_down) = (matches!(role, Role::Value | Role::Qkv), role == Role::Down);
    let has_small_values = is_value && attention.heads / attention.kv_heads >= 4;
    let adds_or_is_value = is_value || is_down || role == Role::AttentionOut;
    let dtype = match preset {
        Format::Q2_K | Format::Q2_K_S if has_small_values => Q4_K,
        Format::Q2_K if adds_or_is_value => Q3_K,
        Format::Q2_K_S if is_down && block < eighth => Q4_K,
        Format::Q3_K_M if is_value && block < 2 || is_down && block < blocks / 16 => Q5_K,
        Format::Q3_K_M if adds_or_is_value => Q4_K,
        Format::Q3_K_L if adds_or_is_value => Q5_K,
        Format::IQ4_NL | Format::IQ4_XS if has_small_values => Q5_K,
        Format::Q4_K_S if is_value && block < 4 || is_down && block < eighth => Q5_K,
        Format::Q4_K_M | Format::Q5_K_M if (is_value || is_down) && is_favoured => Q6_K,
        _ => preset.main_type()?,
    };
    Some(
        if a.counts_as_70b && is_value && matches!(dtype, Q3_K | Q4_K) {
            Q5_K
        } else {
            dtype
        },
    )
}
