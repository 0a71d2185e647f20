//! The "pack-quantized" layout of compressed-tensors, for symmetric grids.

use candle_core::{Error, Result, bail};
use serde_json::{Value, json};

use super::bits::{pack_bits, unpack_bits};
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::{Granularity, Scheme};

/// The 32-bit words that a row of codes takes.
pub(crate) fn words(columns: usize, bits: u8) -> usize {
    (columns * usize::from(bits)).div_ceil(32)
}

/// The bytes of `weight_packed`: each row a dense run of bits, padded to whole words.
pub(crate) fn pack(codes: &Codes) -> Vec<u8> {
    let mut out = Vec::new();
    for row in codes.steps.chunks(codes.shape[1]) {
        pack_bits(row.iter().copied(), codes.scheme.bits, &mut out);
        out.resize(out.len().next_multiple_of(4), 0);
    }
    out
}

/// The steps in those bytes.
pub(crate) fn unpack(bytes: &[u8], columns: usize, bits: u8) -> Vec<u8> {
    let rows = bytes.chunks(4 * words(columns, bits));
    let mut steps = Vec::with_capacity(rows.len() * columns);
    for row in rows {
        steps.extend(unpack_bits(row, bits, columns));
    }
    steps
}

/// The `quantization_config` of config.json.
pub(crate) fn config(bits: u8, group: usize) -> Value {
    json!({
        "quant_method": "compressed-tensors",
        "format": "pack-quantized",
        "quantization_status": "compressed",
        "ignore": ["lm_head"],
        "config_groups": {"group_0": {
            "targets": ["Linear"],
            "input_activations": null,
            "output_activations": null,
            "weights": {
                "num_bits": bits,
                "type": "int",
                "symmetric": true,
                "strategy": "group",
                "group_size": group,
                "dynamic": false,
            },
        }},
    })
}

/// The scheme of a `quantization_config` like the one that [`config`] makes.
pub(crate) fn scheme(config: &Value) -> Result<Scheme> {
    let groups = config["config_groups"]
        .as_object()
        .filter(|groups| groups.len() == 1);
    let group = groups
        .and_then(|groups| groups.values().next())
        .unwrap_or(&Value::Null);
    let weights = &group["weights"];
    let expected = [
        (
            "quant_method",
            &config["quant_method"],
            json!("compressed-tensors"),
        ),
        ("format", &config["format"], json!("pack-quantized")),
        ("type", &weights["type"], json!("int")),
        ("symmetric", &weights["symmetric"], json!(true)),
        ("strategy", &weights["strategy"], json!("group")),
        (
            "input_activations",
            &group["input_activations"],
            Value::Null,
        ),
    ];
    if let Some((key, found, wanted)) = expected.iter().find(|(_, found, wanted)| *found != wanted)
    {
        bail!(
            "quantization_config has {key} = {found}, and only {wanted} is supported; start from the float model"
        )
    }
    // These change what the stored weights mean, or what is computed with them.
    let is_set = |value: &Value| value.as_object().is_some_and(|map| !map.is_empty());
    let extras = [
        ("transform_config", &config["transform_config"]),
        ("kv_cache_scheme", &config["kv_cache_scheme"]),
        ("output_activations", &group["output_activations"]),
    ];
    if let Some((key, _)) = extras.iter().find(|(_, value)| is_set(value)) {
        bail!(
            "quantization_config has a `{key}`, which is not supported; start from the float model"
        )
    }
    let number = |key: &str, range: std::ops::RangeInclusive<u64>| {
        let refusal = || {
            Error::Msg(format!(
                "quantization_config has {key} = {}; it must be in {range:?}",
                weights[key]
            ))
        };
        weights[key]
            .as_f64()
            .filter(|number| number.fract() == 0.0)
            .map(|number| number as u64)
            .filter(|number| range.contains(number))
            .ok_or_else(refusal)
    };
    Ok(
        Scheme::int(number("num_bits", 2..=8)? as u8).granularity(Granularity::Group(number(
            "group_size",
            1..=1 << 20,
        )?
            as usize)),
    )
}
