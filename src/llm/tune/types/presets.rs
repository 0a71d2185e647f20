//! The types that llama.cpp's presets give to the tensors of a model, when it has an
//! importance matrix. They follow its version 0.9.0.

use super::format::Format;
use crate::ggml::types::TensorType::{self, *};
use crate::llm::model::architecture::{Architecture, BlockSpec};
use crate::llm::model::tensors::{Role, TensorSpec};

const VALUES: [Role; 2] = [Role::Value, Role::Qkv];

/// None if no quantized type of the preset fits the matrix's rows.
pub(super) fn preset_type(
    preset: Format,
    a: &Architecture,
    spec: &TensorSpec,
) -> Option<TensorType> {
    let (main, width) = (preset.main_type()?, spec.columns());

    let wanted = match spec
        .block
        .or((!spec.is_vocabulary()).then_some(a.blocks.len()))
    {
        Some(block) => raised(preset, a, spec.role, block).unwrap_or(main),
        None if spec.role == Role::Head || a.tied => Q6_K,
        None if preset == Format::Q2_0 => Q4_K,
        None => main,
    };
    let mut types = [Some(wanted), wanted.row().fallback].into_iter().flatten();
    types.find(|dtype| dtype.fits(width))
}

/// The type of a block's matrix, if that is not the preset's main one.
fn raised(preset: Format, a: &Architecture, role: Role, block: usize) -> Option<TensorType> {
    let (is_value, is_down) = (
        VALUES.contains(&role),
        matches!(role, Role::Down | Role::ExpertDown),
    );
    // Values count their own place among the blocks that have any. A draft is one more block.
    let with_values = |blocks: &[BlockSpec]| {
        blocks
            .iter()
            .filter(|block| block.tensors.iter().any(|spec| VALUES.contains(&spec.role)))
            .count()
    };
    let (block, blocks) = match is_value {
        true => (with_values(&a.blocks[..block]), with_values(&a.blocks)),
        false => (block, a.blocks.len()),
    };
    let blocks = blocks + usize::from(!a.draft.is_empty());
    let sharing = a
        .blocks
        .iter()
        .find_map(BlockSpec::attention)
        .map_or(1, |attention| attention.heads / attention.kv_heads);
    let has_8_experts = a
        .blocks
        .iter()
        .any(|block| block.experts.is_some_and(|experts| experts.count == 8));
    let eighth = blocks / 8;
    // The first and the last eighth of the blocks, and every third between them.
    let is_favoured = !(eighth..7 * blocks / 8).contains(&block) || (block - eighth) % 3 == 2;
    let has_small_values = is_value && sharing >= 4;
    let adds_or_is_value = is_value || is_down || role == Role::AttentionOut;
    let dtype = match preset {
        _ if has_8_experts && (is_value || role == Role::Key) => Q8_0,
        Format::Q2_K
        | Format::Q3_K_S
        | Format::Q3_K_M
        | Format::IQ4_NL
        | Format::IQ4_XS
        | Format::Q4_K_S
        | Format::Q4_K_M
            if has_8_experts && role == Role::AttentionOut =>
        {
            Q5_K
        }
        _ if has_8_experts && role == Role::AttentionOut => preset.main_type()?,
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
