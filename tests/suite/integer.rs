//! `Qat::load_integer` against `Qat::load`.

use candle_core::{DType, Module, Result, Tensor};
use candle_nn::{Conv1dConfig, Conv2dConfig, VarBuilder};
use candle_qat::{Config, Granularity, Qat, Scheme, seeded_var_builder};

use crate::checkpoint::rich_config;
use crate::support::*;

/// The model that `build` makes, from its file: in float, and in integers.
fn both<M>(scheme: Scheme, build: impl Fn(&Qat, VarBuilder) -> Result<M>) -> Result<[M; 2]> {
    let (_folder, path) = scratch("model.safetensors");
    Qat::prepare(Config::new(scheme), seeded_var_builder(0, CPU), &build)?
        .1
        .export(&path)?;
    Ok([
        Qat::load(&path, CPU, &build)?.0,
        Qat::load_integer(&path, CPU, &build)?.0,
    ])
}

/// The size of the difference of the two models' outputs, over that of the first's.
fn gap(models: &[impl Module; 2], x: &Tensor) -> Result<f64> {
    let (float, integer) = (models[0].forward(x)?, models[1].forward(x)?);
    assert_eq!(
        (integer.dims(), integer.dtype()),
        (float.dims(), float.dtype())
    );
    assert!(!integer.track_op());
    let size = |values: &mut dyn Iterator<Item = f64>| values.map(|x| x * x).sum::<f64>().sqrt();
    let (float, integer) = (flat(&float), flat(&integer));
    Ok(size(&mut float.iter().zip(integer).map(|(a, b)| a - b)) / size(&mut float.iter().copied()))
}

#[test]
fn every_grid_multiplies_within_a_percent() -> Result<()> {
    use Granularity::{Channel, Group};
    let kinds = |bits| {
        let int = Scheme::int(bits);
        [
            int,
            int.narrow(),
            int.signed_scales(),
            int.asymmetric(),
            Scheme::uint(bits).asymmetric(),
        ]
    };
    let tables = [
        Scheme::nf4(),
        Scheme::table(&[-1.5, -0.45, 0.4, 1.25])?.signed_scales(),
        Scheme::table(&[-0.7, 1.0])?,
    ];
    for scheme in (2..=8).flat_map(kinds).chain(tables) {
        for (granularity, inputs) in [
            (Granularity::Tensor, 77),
            (Channel, 131),
            (Group(64), 192),
            (Group(5), 45),
        ] {
            let scheme = scheme.granularity(granularity);
            let layers = both(scheme, |qat, vb| qat.linear(inputs, 37, vb.pp("fc")))?;
            let gap = gap(&layers, &random(&[2, 3, inputs], 1))?;
            assert!(gap > 0.0 && gap < 0.01, "{scheme}: {gap}");
        }
    }
    Ok(())
}

#[test]
fn bytes_give_the_outputs_of_their_file() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    Net::calibrated(&rich_config(), 0)?.1.export(&path)?;
    let outputs = |(net, qat): (Net, Qat)| bits(&net.outputs(&qat));
    let float = outputs(Qat::load(&path, CPU, Net::new)?);
    let integer = outputs(Qat::load_integer(&path, CPU, Net::new)?);
    assert_ne!(float, integer);
    let bytes = std::fs::read(&path)?;
    std::fs::remove_file(&path)?;
    assert_eq!(outputs(Qat::load_bytes(&bytes[..], CPU, Net::new)?), float);
    assert_eq!(
        outputs(Qat::load_integer_bytes(bytes, CPU, Net::new)?),
        integer
    );
    Ok(())
}

#[test]
fn an_outlier_costs_only_its_neighbours_their_precision() -> Result<()> {
    // The outlier's own column is zero, so the output is made of the small values alone.
    let mask = Tensor::arange(0u32, 1024, CPU)?
        .ge(32u32)?
        .to_dtype(DType::F32)?;
    let (_folder, path) = scratch("model.safetensors");
    let build = |qat: &Qat, vb: VarBuilder| qat.linear_no_bias(1024, 16, vb.pp("fc"));
    let vb = builder([("fc.weight", random(&[16, 1024], 1).broadcast_mul(&mask)?)]);
    Qat::prepare(Config::new(Scheme::int(4)), vb, build)?
        .1
        .export(&path)?;
    let layers = [
        Qat::load(&path, CPU, build)?.0,
        Qat::load_integer(&path, CPU, build)?.0,
    ];
    let mut sizes = vec![1f32; 1024];
    sizes[7] = 500.0;
    assert!(
        gap(
            &layers,
            &random(&[8, 1024], 2).broadcast_mul(&Tensor::new(sizes, CPU)?)?
        )? < 0.01
    );
    Ok(())
}

#[test]
fn convolutions_are_near_and_embeddings_exact() -> Result<()> {
    [Scheme::uint(3).asymmetric(), Scheme::nf4()]
        .into_iter()
        .try_for_each(check_convolutions_and_embeddings)
}

fn check_convolutions_and_embeddings(scheme: Scheme) -> Result<()> {
    for groups in [1, 2, 16] {
        let config = Conv2dConfig {
            padding: 1,
            stride: 2,
            groups,
            ..Default::default()
        };
        let layers = both(scheme, |qat, vb| {
            qat.conv2d(16, 48, 3, config, vb.pp("conv"))
        })?;
        assert!(gap(&layers, &random(&[2, 16, 9, 8], 1))? < 0.01);
        let config = Conv1dConfig {
            padding: 2,
            dilation: 2,
            groups,
            ..Default::default()
        };
        let layers = both(scheme, |qat, vb| {
            qat.conv1d(16, 48, 3, config, vb.pp("conv"))
        })?;
        assert!(gap(&layers, &random(&[2, 16, 21], 1).to_dtype(DType::BF16)?)? < 0.01);
    }
    let tables = both(scheme, |qat, vb| qat.embedding(50, 20, vb.pp("table")))?;
    assert_eq!(
        gap(&tables, &Tensor::new(&[[49u32, 0], [33, 33]], CPU)?)?,
        0.0
    );
    Ok(())
}

#[test]
fn bad_inputs_are_named_and_nan_is_kept() -> Result<()> {
    let [_, layer] = both(Scheme::int(4), |qat, vb| qat.linear(40, 3, vb.pp("fc")))?;
    assert_refused(layer.forward(&random(&[2, 41], 1)), &["`fc`", "must be 40"]);
    assert_refused(
        layer.forward(&Tensor::ones((2, 40), DType::U32, CPU)?),
        &["`fc`", "to_dtype"],
    );
    let mut x = vec![0f32; 80];
    x[79] = f32::INFINITY;
    let y = layer
        .forward(&Tensor::from_vec(x, (2, 40), CPU)?)?
        .to_vec2::<f32>()?;
    assert!(y[0].iter().all(|y| y.is_finite()) && y[1].iter().all(|y| y.is_nan()));
    Ok(())
}
