//! The packed model.

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;
use candle_qat::{
    Calibration, Config, Granularity, Precision, Qat, Scaling, Schedule, Scheme, Trainer, nn,
    seeded_var_builder,
};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::support::*;

#[test]
fn any_trained_model_loads_to_the_same_bits_and_exports_the_same_codes() -> Result<()> {
    let (mut rng, (_folder, path)) = (
        rand_chacha::ChaCha8Rng::seed_from_u64(0),
        scratch("model.safetensors"),
    );
    for seed in 0..150 {
        let width = rng.random_range(2..=8);
        let (int, uint) = (Scheme::int(width), Scheme::uint(width));
        let weights = [
            int,
            uint,
            int.narrow(),
            int.signed_scales(),
            int.asymmetric(),
            uint.asymmetric(),
            Scheme::ternary(),
            Scheme::ternary().asymmetric(),
        ]
        .choose(&mut rng)
        .unwrap()
        .granularity(
            *[
                Granularity::Tensor,
                Granularity::Channel,
                Granularity::Group(8),
            ]
            .choose(&mut rng)
            .unwrap(),
        )
        .precision(
            *[Precision::F32, Precision::F16, Precision::Bf16]
                .choose(&mut rng)
                .unwrap(),
        )
        .scaling(
            *[
                Scaling::Fixed,
                Scaling::Dynamic,
                Scaling::Learned,
                Scaling::LearnedOutput,
            ]
            .choose(&mut rng)
            .unwrap(),
        );
        let activations = [
            None,
            Some(int),
            Some(uint.asymmetric()),
            Some(int.scaling(Scaling::Tracked(0.2))),
            Some(int.granularity(Granularity::Token)),
        ];
        let config = activations
            .choose(&mut rng)
            .unwrap()
            .iter()
            .copied()
            .fold(Config::new(weights), Config::activations);
        let (net, qat) = Net::calibrated(&config, seed)?;
        net.train(
            &mut Trainer::new(&qat, Schedule::new(10).grid_rate(0.2).scale_rate(0.2))?,
            5,
        )?;
        qat.export(&path)?;
        let first = tensors_in(&path);
        let (loaded, again) = Qat::load(&path, CPU, Net::new)?;
        assert_eq!(
            bits(&loaded.forward(&random(&[8, 16], 3))?),
            bits(&net.outputs(&qat)),
            "{config:?}"
        );
        again.export(&path)?;
        assert!(
            tensors_in(&path)
                .iter()
                .all(|(name, tensor)| bits(tensor) == bits(&first[name])),
            "{config:?}"
        );
    }
    Ok(())
}

#[test]
fn codes_are_packed_as_documented() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    let codes = |scheme: Scheme, values: &[f32]| -> Result<Vec<u8>> {
        lone_weight(
            Config::new(scheme.calibration(Calibration::MinMax)),
            &Tensor::new(values, CPU)?.unsqueeze(0)?,
        )?
        .1
        .export(&path)?;
        tensors_in(&path)["layer.weight/codes"].to_vec1()
    };
    assert_eq!(codes(Scheme::int(4), &[-8., 7., 1.])?, [0xf0, 0x09]);
    assert_eq!(codes(Scheme::int(3), &[-3., 3., 1.])?, [0b01_111_001, 0b1]);
    assert_eq!(
        codes(Scheme::ternary(), &[1., 0., -1., 1., 1., 0.])?,
        [2 + 3 + 54 + 162, 1]
    );
    Ok(())
}

#[test]
fn a_megabyte_model_has_under_two_percent_overhead() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    let config = Config::new(
        Scheme::int(3)
            .granularity(Granularity::Group(32))
            .precision(Precision::F16),
    );
    let build = |qat: &Qat, vb: VarBuilder| {
        (0..36)
            .map(|i| qat.linear(256, 256, vb.pp("encoder.layers").pp(i)))
            .collect::<Result<Vec<_>>>()
    };
    Qat::prepare(config, seeded_var_builder(0, CPU), build)?
        .1
        .export(&path)?;
    let payload = 36 * (256 * 256 * 3 / 8 + 256 * 8 * 2 + 256 * 4);
    assert!(
        payload > 1_000_000 && (payload..=payload * 102 / 100).contains(&path.metadata()?.len())
    );
    Ok(())
}

#[test]
fn candles_own_layers_are_exported_too_and_nothing_is_dropped() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    let build = |qat: &Qat, vb: VarBuilder| {
        Ok((
            qat.linear(4, 4, vb.pp("a"))?,
            candle_nn::linear(4, 4, vb.pp("b"))?,
            nn::rms_norm(4, 1e-5, vb.pp("c"))?,
        ))
    };
    let (model, qat) = Qat::prepare(
        Config::new(Scheme::int(4)),
        seeded_var_builder(0, CPU),
        build,
    )?;
    qat.export(&path)?;
    assert_eq!(
        bits(Qat::load(&path, CPU, build)?.0.1.weight()),
        bits(model.1.weight())
    );
    assert_refused(
        Qat::load(&path, CPU, |qat, vb| qat.linear(4, 4, vb.pp("a"))),
        &["model.safetensors", "does not read", "b.weight"],
    );
    assert_refused(
        Qat::load(&path, CPU, |qat, vb| qat.linear(5, 4, vb.pp("a"))),
        &["model.safetensors", "a.weight"],
    );
    assert_refused(qat.export(path.join("below")), &["cannot write", "below"]);
    assert_refused(
        Net::fresh(&Config::float().activations(Scheme::int(8)), 0)?
            .1
            .export(&path),
        &["`first`", "calibrate"],
    );
    Ok(())
}
