//! The layers against candle's.

use candle_core::{D, DType, Module, ModuleT, Result, Tensor, Var};
use candle_nn::{Conv1dConfig, Conv2dConfig, VarBuilder, VarMap};
use candle_qat::{Config, Qat, Schedule, Scheme, Trainer, nn, seeded_var_builder};

use crate::support::*;

#[test]
fn layers_read_candles_tensors_and_give_its_outputs() -> Result<()> {
    let one = Conv1dConfig {
        padding: 1,
        stride: 2,
        groups: 2,
        ..Default::default()
    };
    let two = Conv2dConfig {
        padding: 2,
        stride: 2,
        dilation: 2,
        ..Default::default()
    };
    let vb = seeded_var_builder(0, CPU);
    let theirs: [Box<dyn Module>; 4] = [
        Box::new(candle_nn::linear(6, 4, vb.pp("a"))?),
        Box::new(candle_nn::conv1d(6, 4, 3, one, vb.pp("b"))?),
        Box::new(candle_nn::conv2d(6, 4, 3, two, vb.pp("c"))?),
        Box::new(candle_nn::embedding(6, 4, vb.pp("d"))?),
    ];
    let inputs = [
        random(&[2, 3, 6], 1),
        random(&[2, 6, 9], 1),
        random(&[2, 6, 9, 8], 1),
        Tensor::new(&[[5u32, 0]], CPU)?,
    ];
    for (config, low, high) in [
        (Config::float(), 0.0, 1e-5),
        (Config::new(Scheme::int(8)), 1e-4, 0.05),
    ] {
        let (ours, _) = Qat::prepare(
            config,
            vb.clone(),
            |qat, vb| -> Result<[Box<dyn Module>; 4]> {
                Ok([
                    Box::new(qat.linear(6, 4, vb.pp("a"))?),
                    Box::new(qat.conv1d(6, 4, 3, one, vb.pp("b"))?),
                    Box::new(qat.conv2d(6, 4, 3, two, vb.pp("c"))?),
                    Box::new(qat.embedding(6, 4, vb.pp("d"))?),
                ])
            },
        )?;
        for ((ours, theirs), x) in ours.iter().zip(&theirs).zip(&inputs) {
            let gap = flat(&(ours.forward(x)? - theirs.forward(x)?)?.abs()?.max_all()?)[0];
            assert!((low..high).contains(&gap), "{gap}");
        }
        assert_refused(ours[0].forward(&random(&[2, 5], 1)), &["`a`", "must be 6"]);
        assert_refused(
            ours[2].forward(&random(&[2, 5, 4, 4], 1)),
            &["`c`", "6 channels"],
        );
    }
    Ok(())
}

fn conv_norm(qat: &Qat, vb: VarBuilder) -> Result<nn::WithBatchNorm<nn::Conv2d>> {
    qat.batch_norm(
        qat.conv2d(3, 4, 3, Default::default(), vb.pp("conv"))?,
        1e-5,
        vb.pp("norm"),
    )
}

#[test]
fn folding_keeps_the_function_and_survives_export() -> Result<()> {
    let (x, map) = (random(&[8, 3, 5, 5], 1).affine(2.0, 1.0)?, VarMap::new());
    let vb = VarBuilder::from_varmap(&map, DType::F32, CPU);
    let (float, qat) = Qat::prepare(Config::float(), vb.clone(), conv_norm)?;
    let mut trainer = Trainer::new(&qat, Schedule::new(20).float_rate(0.05))?;
    (0..20)
        .try_for_each(|_| trainer.step(&(float.forward_t(&x, true)? - 2.0)?.sqr()?.mean_all()?))?;
    let expected = flat(&float.forward_t(&x, false)?);

    let (folded, qat) = Qat::prepare(Config::new(Scheme::int(4)), vb, conv_norm)?;
    qat.calibrate(|| {
        assert_near(&flat(&folded.forward_t(&x, true)?), &expected, 1e-5);
        Ok(())
    })?;
    assert_eq!(
        flat(&float.forward_t(&x, false)?),
        expected,
        "the float model is untouched"
    );
    let (_folder, path) = scratch("model.safetensors");
    qat.export(&path)?;
    assert!(
        tensors_in(&path)
            .keys()
            .all(|name| name.starts_with("conv."))
    );
    assert_eq!(
        bits(&Qat::load(&path, CPU, conv_norm)?.0.forward_t(&x, false)?),
        bits(&folded.forward_t(&x, false)?)
    );

    map.data().lock().unwrap()["norm.running_var"].set(&Tensor::new(&[9f32; 4], CPU)?)?;
    assert_refused(
        Trainer::new(&qat, Schedule::new(1)),
        &["conv.weight", "before Qat::prepare"],
    );
    Ok(())
}

#[test]
fn weights_loaded_into_a_var_map_later_need_new_scales() -> Result<()> {
    let (config, mut map) = (Config::new(Scheme::int(4)), Net::map(1)?);
    let (reference, source) = Net::calibrated(&config, 0)?;
    let (net, qat) = Qat::prepare(
        config,
        VarBuilder::from_varmap(&map, DType::F32, CPU),
        Net::new,
    )?;
    map.set(source.tensors()?.iter())?;
    assert_refused(
        Trainer::new(&qat, Schedule::new(1)),
        &["first.weight", "Qat::calibrate"],
    );
    qat.calibrate(|| net.forward(&random(&[64, 16], 7)).map(drop))?;
    Trainer::new(&qat, Schedule::new(1))?;
    assert_eq!(bits(&net.outputs(&qat)), bits(&reference.outputs(&source)));
    Ok(())
}

#[test]
fn replacements_match_candles_fused_ops_and_pass_the_gradient() -> Result<()> {
    let x = Var::from_tensor(&random(&[2, 3, 4, 8], 1))?;
    let vb = builder([("gamma", random(&[8], 2)), ("bias", random(&[8], 3))]);
    let (cos, sin) = (random(&[4, 4], 4), random(&[4, 4], 5));
    let pairs = [
        (
            nn::rms_norm(8, 1e-5, vb.clone())?.forward(&x)?,
            candle_nn::rms_norm(8, 1e-5, vb.clone())?.forward(&x)?,
        ),
        (
            nn::layer_norm(8, 1e-5, vb.clone())?.forward(&x)?,
            candle_nn::layer_norm(8, 1e-5, vb)?.forward(&x)?,
        ),
        (
            nn::softmax_last_dim(&x)?,
            candle_nn::ops::softmax_last_dim(&x)?,
        ),
        (
            nn::rope(&x, &cos, &sin)?,
            candle_nn::rotary_emb::rope(&x, &cos, &sin)?,
        ),
        (nn::max_pool2d(&x, 2, 2)?, x.max_pool2d(2)?),
    ];
    for (ours, theirs) in pairs {
        assert_near(&flat(&ours), &flat(&theirs), 1e-5);
        assert!(
            flat(ours.sqr()?.sum(D::Minus1)?.backward()?.get(&x).unwrap())
                .iter()
                .any(|&slope| slope != 0.0)
        );
    }
    Ok(())
}

#[test]
fn max_pool_gives_the_whole_gradient_to_the_maximum() -> Result<()> {
    let x = Var::new(&[[[[1f32, 5.], [2., 3.]]]], CPU)?;
    assert_eq!(
        flat(nn::max_pool2d(&x, 2, 2)?.backward()?.get(&x).unwrap()),
        [0., 1., 0., 0.]
    );
    assert!(
        flat(&nn::max_pool2d(
            &Tensor::new(&[[[[1., f32::NAN], [2., 3.]]]], CPU)?,
            2,
            2
        )?)[0]
            .is_nan()
    );
    assert_refused(nn::max_pool2d(&x, 3, 1), &["does not fit"]);
    Ok(())
}
