//! The integer layers against the float ones on the same weights.

use candle_core::quantized::{GgmlDType, QMatMul};
use candle_core::{DType, Device, Result, Tensor, Var};
use candle_nn::Conv2dConfig;

use super::{assert_near, random};
use crate::kernel::quantize::table::Table;
use crate::ops::data::to_vec;
use crate::ops::integer::{IntegerParts, IntegerWeight, Uploaded};
use crate::ops::{conv, linear};

/// Calls `body` with 4-bit codes in runs of `run`, whose scales fit `f16`.
pub(super) fn with_parts<R>(
    shape: &[usize],
    run: usize,
    body: impl FnOnce(IntegerParts) -> Result<R>,
) -> Result<R> {
    let steps = to_vec(&random(shape, 1))?.into_iter();
    let steps: Vec<u8> = steps.map(|x| (3.0 * x + 8.0).min(15.0) as u8).collect();
    let scales = to_vec(&random(&[steps.len() / run], 2).to_dtype(DType::F16)?)?;
    body(IntegerParts {
        shape,
        levels: [-8, 7],
        steps: &steps,
        scales: &scales,
        zero_points: None,
        offsets: None,
        table: None,
    })
}

fn weight(shape: &[usize], run: usize) -> Result<IntegerWeight> {
    with_parts(shape, run, |parts| IntegerWeight::new(parts, &Device::Cpu))
}

#[test]
fn an_integer_convolution_is_near_the_float_one() -> Result<()> {
    for [padding, stride, dilation, groups] in
        [[0, 1, 1, 1], [1, 2, 1, 2], [2, 3, 2, 4], [1, 1, 1, 8]]
    {
        let config = Conv2dConfig {
            padding,
            stride,
            dilation,
            groups,
            ..Default::default()
        };
        for (input, filter) in [
            (&[19, 8, 9, 11][..], &[40, 8 / groups, 3, 2][..]),
            (&[2, 8, 1300], &[40, 8 / groups, 5]),
        ] {
            let weight = weight(filter, filter[1..].iter().product())?;
            let (x, bias) = (random(input, 3), random(&[40], 4));
            let expected = conv::conv(&x, &weight.dequantize()?, Some(&bias), config)?;
            assert_near(
                &weight.conv(&x, Some(&bias), config)?,
                &expected,
                0.01,
                &format!("{config:?}"),
            );
        }
    }
    Ok(())
}

#[test]
fn integer_results_are_untracked_and_in_the_dtype_of_the_input() -> Result<()> {
    let (weight, bias) = (weight(&[5, 64], 32)?, Var::from_tensor(&random(&[5], 4))?);
    for dtype in [DType::F32, DType::BF16, DType::F16, DType::F64] {
        let x = Var::from_tensor(&random(&[64, 3, 2], 3).to_dtype(dtype)?)?.transpose(0, 2)?;
        let y = weight.linear(&x, Some(&bias))?;
        assert_eq!((y.dtype(), y.track_op()), (dtype, false));
        assert_near(
            &y,
            &linear::linear(&x, &weight.dequantize()?, Some(&bias))?,
            0.015,
            "linear",
        );
    }
    assert_eq!(weight.linear(&random(&[0, 64], 3), None)?.dims(), [0, 5]);
    Ok(())
}

#[test]
fn both_forms_for_other_devices_agree_with_the_cpus_and_keep_nan() -> Result<()> {
    for (run, in_blocks) in [(32, true), (16, false)] {
        let (shape, bias) = ([16, 64], random(&[16], 4));
        let uploaded = with_parts(&shape, run, |parts| {
            Uploaded::new(parts.checked()?, &shape, &Device::Cpu)
        })?;
        assert_eq!(matches!(uploaded, Uploaded::Blocks(_)), in_blocks);
        let weight = weight(&shape, run)?;
        let both = |x: &Tensor| -> Result<_> {
            Ok([
                weight.linear(x, Some(&bias))?,
                uploaded.linear(&shape, x, Some(&bias))?,
            ])
        };
        let [ours, theirs] = both(&random(&[2, 3, 64], 3))?;
        assert_near(&theirs, &ours, 0.01, "linear");
        for flaw in [f32::NAN, f32::INFINITY, f32::NEG_INFINITY] {
            let mut x = vec![1f32; 128];
            x[70] = flaw;
            for y in both(&Tensor::from_vec(x, (2, 64), &Device::Cpu)?)? {
                let y = y.to_vec2::<f32>()?;
                assert!(y[0].iter().all(|y| y.is_finite()) && y[1].iter().all(|y| !y.is_finite()));
            }
        }
    }
    Ok(())
}

#[test]
fn a_table_goes_to_other_devices_with_its_exact_levels() -> Result<()> {
    let levels = Vec::from_iter((0..16).map(|i| (i as f32 - 7.3).powi(3)));
    let (table, shape) = (Table::new(&levels), [16, 64]);
    with_parts(&shape, 32, |even| {
        let mut parts = IntegerParts {
            table: table.as_ref(),
            ..even
        };
        assert!(parts.checked().is_err());
        parts.levels = [0, 15];
        let (weight, x) = (
            IntegerWeight::new(parts, &Device::Cpu)?,
            random(&[3, 64], 3),
        );
        let expected = linear::linear(&x, &weight.dequantize()?, None)?;
        let uploaded = Uploaded::new(parts.checked()?, &shape, &Device::Cpu)?;
        assert_near(&uploaded.linear(&shape, &x, None)?, &expected, 0.0, "table");
        Ok(())
    })
}

#[test]
fn rows_are_exact_and_a_wrong_index_is_named() -> Result<()> {
    let weight = weight(&[70, 30], 10)?;
    let indices = Tensor::new(&[[69u32, 0], [33, 69]], &Device::Cpu)?;
    let expected = weight
        .dequantize()?
        .index_select(&indices.flatten_all()?, 0)?;
    assert_near(
        &weight.rows(&indices)?,
        &expected.reshape((2, 2, 30))?,
        0.0,
        "rows",
    );
    for index in [70i64, -1] {
        let error = weight
            .rows(&Tensor::new(&[index], &Device::Cpu)?)
            .unwrap_err();
        assert!(
            error
                .to_string()
                .contains(&format!("the index {index} is not"))
        );
    }
    Ok(())
}

#[test]
fn float_offsets_go_into_the_types_that_have_them() -> Result<()> {
    let halves = |seed| to_vec(&random(&[6], seed).to_dtype(DType::F16)?);
    let (scales, offsets) = (halves(1)?, halves(2)?);
    for (top, dtype) in [(15, GgmlDType::Q4_1), (31, GgmlDType::Q5_1)] {
        let steps: Vec<u8> = (0..192).map(|i| ((i * i / 3) % (top + 1)) as u8).collect();
        let parts = IntegerParts {
            shape: &[3, 64],
            levels: [0, top],
            steps: &steps,
            scales: &scales,
            zero_points: None,
            offsets: Some(&offsets),
            table: None,
        };
        let uploaded = Uploaded::new(parts.checked()?, parts.shape, &Device::Cpu)?;
        let Uploaded::Blocks(QMatMul::QTensor(blocks)) = uploaded else {
            panic!("no type was found for {dtype:?}")
        };
        assert_eq!(blocks.dtype(), dtype);
        let expected = IntegerWeight::new(parts, &Device::Cpu)?.dequantize()?;
        assert_near(&blocks.dequantize(&Device::Cpu)?, &expected, 0.0, "offsets");
    }
    Ok(())
}
