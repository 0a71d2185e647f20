//! Every op on a device against its kernel on the CPU, values and gradients.

use candle_core::{DType, Device, Result, Tensor, Var};
use candle_nn::Conv2dConfig;

use super::integer::with_parts;
use super::{assert_near, random};
use crate::kernel::layer::matmul::product::Products;
use crate::ops::data::first_not_finite;
use crate::ops::device::pretence::{on_a_device, real_device};
use crate::ops::integer::IntegerWeight;
use crate::ops::products::with_products;
use crate::ops::quantization::{Grid, Quantization};
use crate::ops::rounding::Rounding;
use crate::ops::{conv, linear, record, round, transformer};

/// A device, and by how much its results may be further off than the fallbacks' on the CPU.
struct Other(Device, f64);

impl Other {
    /// Runs `op` on variables that hold `inputs`, here and on the CPU.
    fn compare<const N: usize>(
        &self,
        case: &str,
        tolerance: f64,
        inputs: [Tensor; N],
        op: impl Fn([&Tensor; N]) -> Result<Tensor>,
    ) -> Result<()> {
        let run = |device: &Device| -> Result<Vec<Tensor>> {
            let vars = inputs
                .iter()
                .map(|t| Var::from_tensor(&t.to_device(device)?));
            let vars = vars.collect::<Result<Vec<_>>>()?;
            let y = op(std::array::from_fn(|i| vars[i].as_tensor()))?;
            let mut results = vec![y.clone()];
            if y.track_op() {
                let grads = record::backward(&(&y * random(y.dims(), 99).to_device(device)?)?)?;
                results.extend(vars.iter().filter_map(|var| grads.get(var).cloned()));
            }
            results.iter().map(|t| t.to_device(&Device::Cpu)).collect()
        };
        let (expected, found) = (run(&Device::Cpu)?, on_a_device(|| run(&self.0))?);
        assert_eq!(found.len(), expected.len(), "{case}");
        for (i, (found, expected)) in found.iter().zip(&expected).enumerate() {
            let tolerance = tolerance * self.1 * if i == 0 { 1.0 } else { 10.0 };
            assert_near(found, expected, tolerance, &format!("{case}, result {i}"));
        }
        Ok(())
    }

    fn roundings(&self) -> Result<()> {
        // With a scale of 1: ties, integers, both levels, and what lies beside and beyond them.
        let special = [
            0.0,
            0.5,
            -0.5,
            1.5,
            -0.499_999_97,
            0.500_01,
            -4.0,
            3.0,
            3.000_001,
            f32::INFINITY,
        ];
        let special = Tensor::new(&special, &Device::Cpu)?;
        let x = Tensor::cat(&[special, (random(&[3990], 1) * 2.0)?], 0)?;
        let first_is = |value: f32, rest: Tensor| {
            Tensor::cat(&[Tensor::new(&[value], &Device::Cpu)?, rest], 0)
        };
        let scale = first_is(1.0, random(&[99], 2).abs()?.affine(0.3, 0.4)?)?;
        let zero = first_is(0.0, random(&[99], 3))?;
        let smooth = [
            1e-30, 0.5, 4.25, 4.5, 10.0, 22.0, 35.9, 36.1, 200.0, 1e4, 1e30,
        ]
        .into_iter();
        let smooth = smooth.flat_map(|k| [Rounding::Sigmoid { k }, Rounding::Normalized { k }]);
        for rounding in smooth.chain([
            Rounding::Hard,
            Rounding::Ste,
            Rounding::SigmoidSlope { k: 7.0 },
        ]) {
            for (anchored, shifted) in [(false, false), (false, true), (true, false), (true, true)]
            {
                let inputs = [x.clone(), scale.clone(), zero.clone()];
                self.compare(
                    &format!("{rounding:?} {anchored} {shifted}"),
                    1e-6,
                    inputs,
                    |[x, scale, zero]| {
                        let inner = Grid {
                            scale: scale.clone(),
                            zero_point: shifted.then(|| zero.clone()),
                        };
                        let spec = Quantization {
                            on_gradient: None,
                            table: None,
                            grid: inner.map(|t| t * if anchored { 1.25 } else { 1.0 })?,
                            anchor: anchored
                                .then(|| inner.map(|t| Ok(t.detach())))
                                .transpose()?,
                            group_size: 20,
                            levels: [-4, 3],
                            rounding,
                            k: None,
                        };
                        spec.apply(x)
                    },
                )?;
            }
        }
        let x = || [random(&[500], 1)];
        self.compare("ste", 0.0, x(), |[x]| round::round_ste(x))?;
        self.compare("sigmoid", 1e-6, x(), |[x]| round::round_sigmoid(x, 10.0))?;
        self.compare("normalized", 1e-6, x(), |[x]| {
            round::round_normalized(x, 3.0)
        })
    }

    fn layers(&self) -> Result<()> {
        let inputs = || {
            [
                random(&[3, 20, 64], 1),
                random(&[48, 64], 2),
                random(&[48], 3),
            ]
        };
        self.compare("linear", 1e-5, inputs(), |[x, w, b]| {
            linear::linear(x, w, Some(b))
        })?;
        self.compare("bf16 linear", 1e-2, inputs(), |[x, w, b]| {
            with_products(Products::Bf16, || linear::linear(x, w, Some(b)))
        })?;
        for run in [16, 32] {
            self.compare("integer linear", 1e-2, inputs(), |[x, _, b]| {
                with_parts(&[48, 64], run, |parts| {
                    IntegerWeight::new(parts, x.device())
                })?
                .linear(x, Some(b))
            })?;
        }
        let config = Conv2dConfig {
            padding: 1,
            stride: 2,
            groups: 2,
            ..Default::default()
        };
        for (input, filter) in [
            (&[3, 4, 9, 8][..], &[6, 2, 3, 3][..]),
            (&[3, 4, 12], &[6, 2, 3]),
        ] {
            let inputs = [random(input, 1), random(filter, 2), random(&[6], 3)];
            self.compare("conv", 1e-5, inputs, |[x, w, b]| {
                conv::conv(x, w, Some(b), config)
            })?;
        }
        let x = || random(&[2, 3, 9, 8], 1);
        self.compare("pool", 1e-6, [x().round()?], |[x]| {
            conv::max_pool2d(x, 3, 2)
        })?;
        self.compare("norm", 1e-5, [x(), random(&[8], 2)], |[x, w]| {
            transformer::rms_norm(x, w, 1e-5)
        })?;
        let tables = || [x(), random(&[12, 4], 2), random(&[12, 4], 3)];
        self.compare("rope", 1e-6, tables(), |[x, cos, sin]| {
            transformer::rope(x, &cos.detach(), &sin.detach())
        })?;
        #[cfg(feature = "llm")]
        {
            let inputs = || {
                [
                    random(&[2, 70, 48], 1),
                    random(&[2, 70, 16], 2),
                    random(&[2, 70, 16], 3),
                ]
            };
            self.compare("attention", 1e-5, inputs(), |inputs| {
                transformer::attention(inputs, 8, usize::MAX)
            })?;
            self.compare("sliding attention", 1e-5, inputs(), |inputs| {
                transformer::attention(inputs, 8, 5)
            })?;
            let head = [random(&[40, 32], 1), random(&[100, 32], 2)];
            self.compare("prediction", 1e-5, head, |[states, head]| {
                let slabs = head
                    .chunk(3, 0)?
                    .into_iter()
                    .map(|slab| Ok([slab.clone(), slab.sqr()?]));
                crate::ops::prediction::expected_rows(states, None, slabs)
            })?;
            use crate::kernel::layer::gate::Activation;
            for activation in [Activation::Silu, Activation::Gelu] {
                self.compare("gated", 1e-6, inputs(), |[_, gate, up]| {
                    transformer::gated(activation, gate, up)
                })?;
            }
        }
        Ok(())
    }

    fn keeps_and_finds_nan(&self) -> Result<()> {
        let tensor = |values: &[f32]| Tensor::new(values, &self.0);
        let (x, scale) = (
            tensor(&[f32::NAN, f32::NEG_INFINITY, 1.0])?,
            tensor(&[0.5])?,
        );
        on_a_device(|| {
            for rounding in [
                Rounding::Ste,
                Rounding::Sigmoid { k: 20.0 },
                Rounding::Sigmoid { k: 99.0 },
            ] {
                let y = crate::ops::fake_quant::fake_quantize(&x, &scale, None, -8..=7, rounding)?;
                assert_eq!(
                    format!("{:.3?}", y.to_vec1::<f32>()?),
                    "[NaN, -4.000, 1.000]"
                );
            }
            let (large, infinite) = (
                tensor(&[f32::MAX; 3])?,
                x.narrow(0, 1, 2)?.to_dtype(DType::F16)?,
            );
            assert_eq!(first_not_finite(&[&large, &scale])?, None);
            assert_eq!(first_not_finite(&[&large, &infinite, &x])?, Some(1));
            Ok(())
        })
    }

    fn all(&self) -> Result<()> {
        self.roundings()?;
        self.layers()?;
        self.keeps_and_finds_nan()
    }
}

#[test]
fn the_fallbacks_agree_with_the_kernels() -> Result<()> {
    Other(Device::Cpu, 1.0).all()
}

#[test]
#[ignore = "needs a GPU, and the feature `cuda` or `metal`"]
fn a_real_device_agrees_with_the_cpu() -> Result<()> {
    // A GPU's exponential and division may be off by a few more bits.
    Other(real_device()?, 10.0).all()
}
