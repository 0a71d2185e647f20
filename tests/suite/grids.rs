//! Schemes, calibration and rules.

use candle_core::{Module, Result, Tensor};
use candle_qat::{
    Calibration, Config, Granularity, Precision, Qat, Quantizer, Scaling, Schedule, Scheme,
    seeded_var_builder,
};

use crate::support::*;

fn hard(scheme: Scheme, values: &Tensor) -> Vec<f64> {
    flat(
        &lone_weight(Config::new(scheme), values)
            .unwrap()
            .0
            .tensor()
            .unwrap(),
    )
}

fn quantizer(scheme: Scheme) -> Result<(Quantizer, Qat)> {
    Qat::prepare(
        Config::float().activations(scheme),
        seeded_var_builder(0, CPU),
        |qat, vb| qat.quantizer(vb.pp("act")),
    )
}

fn row(values: &[f32]) -> Tensor {
    Tensor::new(values, CPU).unwrap().unsqueeze(0).unwrap()
}

/// The value that a huge input is clipped to.
fn ceiling(quantizer: &Quantizer, qat: &Qat) -> f64 {
    flat(&qat.evaluate(|| quantizer.forward(&row(&[1e9]))).unwrap())[0]
}

#[test]
fn min_max_grids_match_hand_calculation() -> Result<()> {
    let covering = |scheme: Scheme| scheme.calibration(Calibration::MinMax);
    let w = Tensor::new(&[[6f32, -2.2, 0.9, 3.1], [-1.0, 0.3, 0.1, 0.75]], CPU)?;
    assert_eq!(
        hard(covering(Scheme::int(3)), &w),
        [6., -2., 0., 4., -1., 0.25, 0., 0.75]
    );
    assert_eq!(
        hard(covering(Scheme::uint(3)), &w),
        hard(covering(Scheme::int(3)), &w)
    );
    assert_eq!(
        hard(
            covering(Scheme::int(3).granularity(Granularity::Tensor)),
            &w
        ),
        [6., -2., 0., 4., 0., 0., 0., 0.]
    );
    assert_eq!(
        hard(covering(Scheme::int(3).signed_scales()), &w),
        [6., -1.5, 1.5, 3., -1., 0.25, 0., 0.75]
    );
    assert_near(
        &hard(
            covering(Scheme::ternary().granularity(Granularity::Group(2))),
            &w,
        ),
        &[6., 0., 0., 3.1, -1., 0., 0., 0.75],
        1e-6,
    );
    assert_eq!(
        hard(
            covering(Scheme::uint(2).asymmetric()),
            &row(&[-1., 0.4, 1.2, 2.])
        ),
        [-1., 0., 1., 2.]
    );
    assert_eq!(
        hard(
            covering(Scheme::ternary().precision(Precision::Bf16)),
            &row(&[1.003])
        ),
        [1.0]
    );
    assert_eq!(
        hard(
            covering(Scheme::ternary().precision(Precision::F16)),
            &row(&[1.003])
        ),
        [1.0 + 3.0 / 1024.0]
    );
    Ok(())
}

#[test]
fn each_width_has_its_levels_and_the_search_beats_min_max() {
    let w = random(&[1, 20_000], 1);
    let error = |y: &[f64]| {
        y.iter()
            .zip(flat(&w))
            .map(|(y, w)| (y - w).powi(2))
            .sum::<f64>()
            / 20_000.0
    };
    for bits in 2..=8 {
        for scheme in [
            Scheme::int(bits),
            Scheme::int(bits).signed_scales(),
            Scheme::uint(bits).asymmetric(),
        ] {
            let mut y = hard(scheme, &w);
            assert!(
                error(&y) <= error(&hard(scheme.calibration(Calibration::MinMax), &w)),
                "{scheme}"
            );
            y.sort_by(f64::total_cmp);
            y.dedup();
            assert!(
                y.len() <= 1 << bits && y.len() > 1 << (bits - 1),
                "{scheme}"
            );
        }
    }
    // The best three levels for a unit Gaussian leave an error of 0.1902 (Max, 1960).
    assert!((error(&hard(Scheme::ternary(), &w)) - 0.1902).abs() < 0.005);
}

#[test]
fn activation_calibrations_find_their_ranges() -> Result<()> {
    let ramp = Tensor::arange(0f32, 1001., CPU)?;
    let cases = [
        (Calibration::MinMax, 2000.0),
        (Calibration::MovingAverage(0.25), 1250.0),
        (Calibration::Percentile(75.0), 1000.0),
    ];
    for (calibration, expected) in cases {
        let (act, qat) = quantizer(Scheme::uint(4).calibration(calibration))?;
        assert_refused(act.forward(&ramp), &["`act`", "Qat::calibrate"]);
        qat.calibrate(|| {
            [1.0, 2.0]
                .iter()
                .try_for_each(|&gain| act.forward(&(&ramp * gain)?).map(drop))
        })?;
        assert_near(&[ceiling(&act, &qat)], &[expected], 1.01);
    }
    Ok(())
}

#[test]
fn a_tracked_range_moves_once_a_step() -> Result<()> {
    let (act, qat) = quantizer(Scheme::uint(4).scaling(Scaling::Tracked(0.5)))?;
    qat.calibrate(|| act.forward(&row(&[15.])).map(drop))?;
    act.forward(&row(&[45.]))?;
    assert_eq!(ceiling(&act, &qat), 15.0);
    qat.anneal(&Schedule::new(9), 1)?;
    qat.anneal(&Schedule::new(9), 2)?;
    assert_eq!(ceiling(&act, &qat), 30.0);
    Ok(())
}

#[test]
fn dynamic_scales_follow_each_token_and_group() -> Result<()> {
    let x = Tensor::new(&[[[7f32, 2.4, 0.7, 0.22], [70., 24., 7., 2.2]]], CPU)?;
    let quantize = |granularity| {
        flat(
            &quantizer(Scheme::int(4).granularity(granularity))
                .unwrap()
                .0
                .forward(&x)
                .unwrap(),
        )
    };
    assert_eq!(
        quantize(Granularity::Token),
        [7., 2., 1., 0., 70., 20., 10., 0.]
    );
    assert_near(
        &quantize(Granularity::Group(2)),
        &[7., 2., 0.7, 0.2, 70., 20., 7., 2.],
        1e-6,
    );
    Ok(())
}

#[test]
fn impossible_schemes_fail_at_construction() {
    let weights = |scheme| Net::fresh(&Config::new(scheme), 0);
    assert_refused(weights(Scheme::int(9)), &["`first`", "9 bits"]);
    assert_refused(weights(Scheme::int(0)), &["0 bits"]);
    assert_refused(
        weights(Scheme::int(4).granularity(Granularity::Token)),
        &["Token", "activations"],
    );
    assert_refused(
        weights(Scheme::int(4).granularity(Granularity::Group(0))),
        &["groups of 0"],
    );
    assert_refused(
        weights(Scheme::int(4).calibration(Calibration::Percentile(0.999))),
        &["percentile is 0.999"],
    );
    assert_refused(
        quantizer(
            Scheme::int(4)
                .granularity(Granularity::Token)
                .scaling(Scaling::Learned),
        ),
        &["`act`", "Dynamic"],
    );
    assert_refused(
        quantizer(Scheme::int(4).scaling(Scaling::Tracked(2.0))),
        &["share of 2"],
    );
    assert_refused(
        lone_weight(
            Config::new(Scheme::int(2).precision(Precision::F16)),
            &row(&[1e9]),
        ),
        &["`layer`", "F16"],
    );
    assert_refused(
        lone_weight(Config::new(Scheme::int(2)), &row(&[f32::NAN])),
        &["`layer`", "NaN"],
    );
}

#[test]
fn later_rules_win_and_the_summary_shows_it() -> Result<()> {
    let config = Config::new(Scheme::int(2))
        .activations(Scheme::int(8))
        .exclude("*")
        .weights_for("f*t", Scheme::int(4))
        .activations_for("second", Scheme::uint(4));
    let summary = Net::calibrated(&config, 0)?.1.summary()?;
    let rows: Vec<_> = summary
        .layers()
        .iter()
        .map(|row| {
            (
                row.name.as_str(),
                row.scheme.map(|scheme| scheme.to_string()),
                row.bytes,
            )
        })
        .collect();
    let grid = |text: &str| Some(text.to_owned());
    assert_eq!(
        rows,
        [
            ("first.weight", grid("int4, per channel"), 256 + 128),
            ("second.weight", None, 512),
            ("second/activations", grid("uint4, per tensor"), 8)
        ]
    );
    // A heading, those three, two biases and the total.
    assert_eq!(summary.to_string().lines().count(), 7);

    let clipping = Config::new(Scheme::ternary().calibration(Calibration::Percentile(70.0)));
    let summary = lone_weight(clipping, &row(&[-1., 0., 1., 3.]))?
        .1
        .summary()?;
    assert_eq!(summary.layers()[0].clipped, Some(0.25));
    assert_near(
        &[summary.layers()[0].error.unwrap()],
        &[(4.0f64 / 11.0).sqrt()],
        1e-7,
    );
    Ok(())
}
