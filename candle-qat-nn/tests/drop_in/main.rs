//! The drop-in layers against candle-nn's own.

mod computed;
mod kernels;
mod released_api;

use candle_core::{D, DType, Device, Module, ModuleT, Result, Tensor, Var};
use candle_nn::{Init, VarBuilder};
use candle_qat::{Config, Granularity, Qat, Schedule, Scheme, Trainer, seeded_var_builder};
use candle_qat_nn as nn;

const CPU: &Device = &Device::Cpu;
const NORMAL: Init = Init::Randn {
    mean: 0.0,
    stdev: 1.0,
};

type Model = Box<dyn Fn() -> Result<Tensor>>;
type Build = fn(VarBuilder) -> Result<Model>;

fn random(shape: &[usize], seed: u64) -> Tensor {
    seeded_var_builder(seed, CPU)
        .get_with_hints(shape, "x", NORMAL)
        .unwrap()
}

fn flat(tensor: &Tensor) -> Vec<f32> {
    tensor
        .to_dtype(DType::F32)
        .unwrap()
        .flatten_all()
        .unwrap()
        .to_vec1()
        .unwrap()
}

fn error(found: &Tensor, expected: &Tensor) -> f32 {
    assert_eq!(found.dims(), expected.dims());
    let norm = |x: &Tensor| flat(x).iter().map(|x| x * x).sum::<f32>().sqrt();
    norm(&(found - expected).unwrap()) / norm(expected)
}

fn on(layer: impl ModuleT + 'static, shape: &[usize]) -> Result<Model> {
    // As real activations, these share a mean, which gives training something to make up for.
    let x = random(shape, 1).affine(0.5, 1.0)?;
    Ok(Box::new(move || layer.forward_t(&x, false)))
}

/// The same constructors, written against one crate or the other.
macro_rules! models {
    ($nn:ident) => {{
        let models: [(&str, Build); 10] = [
            ("linear", |vb| {
                on($nn::linear_b(16, 8, true, vb.pp("fc"))?, &[2, 3, 16])
            }),
            ("conv1d", |vb| {
                let config = $nn::Conv1dConfig {
                    padding: 1,
                    stride: 2,
                    groups: 2,
                    ..Default::default()
                };
                on($nn::conv1d(8, 6, 3, config, vb.pp("conv"))?, &[2, 8, 9])
            }),
            ("transposed 1d", |vb| {
                let config = $nn::ConvTranspose1dConfig {
                    padding: 3,
                    output_padding: 1,
                    stride: 2,
                    dilation: 2,
                    groups: 2,
                };
                let layer = $nn::conv_transpose1d(16, 12, 5, config, vb.pp("up"))?;
                on(layer, &[2, 16, 7])
            }),
            ("transposed 2d", |vb| {
                let config = $nn::ConvTranspose2dConfig {
                    padding: 1,
                    output_padding: 1,
                    stride: 2,
                    dilation: 1,
                };
                let layer = $nn::conv_transpose2d(4, 3, 3, config, vb.pp("up"))?;
                on(layer, &[2, 4, 5, 4])
            }),
            ("tied head", |vb| {
                let table = $nn::embedding(12, 16, vb.pp("embed"))?;
                let norm = $nn::rms_norm(16, 1e-5, vb.pp("norm"))?;
                let head = $nn::Linear::new(table.embeddings().clone(), None);
                let tokens = Tensor::arange(0u32, 12, CPU)?;
                Ok(Box::new(move || {
                    tokens.apply(&table)?.apply(&norm)?.apply(&head)
                }))
            }),
            ("table read in forward", |vb| {
                let (table, x) = ($nn::embedding(12, 16, vb.pp("embed"))?, random(&[5, 16], 1));
                Ok(Box::new(move || x.matmul(&table.embeddings().t()?)))
            }),
            ("slices", |vb| {
                let weights = vb.get_with_hints((16, 16), "in_proj", NORMAL)?;
                let biases = vb.get_with_hints(16, "in_bias", NORMAL)?.chunk(2, 0)?;
                let weights = weights.chunk(2, 0)?;
                let part = |i: usize| $nn::Linear::new(weights[i].clone(), Some(biases[i].clone()));
                let [q, k] = [0, 1].map(part);
                on(move |x: &Tensor| q.forward(x)? * k.forward(x)?, &[5, 16])
            }),
            ("weight norm", |vb| {
                let v = vb.get_with_hints((6, 8, 3), "conv.weight_v", NORMAL)?;
                let g = vb.get_with_hints((6, 1, 1), "conv.weight_g", NORMAL)?;
                let weight = v.broadcast_mul(&(g / v.sqr()?.sum_keepdim((1, 2))?.sqrt()?)?)?;
                on(
                    $nn::Conv1d::new(weight, None, Default::default()),
                    &[2, 8, 9],
                )
            }),
            ("absorbed norm", |vb| {
                let conv = $nn::conv2d_no_bias(4, 6, 3, Default::default(), vb.pp("conv"))?;
                let norm = $nn::batch_norm(6, 0.5, vb.pp("bn"))?;
                on(conv.absorb_bn(&norm)?, &[2, 4, 5, 5])
            }),
            ("norms and an overlapping pool", |vb| {
                let conv = |name| $nn::conv2d(4, 4, 3, Default::default(), vb.pp(name));
                let (first, second) = (conv("first")?, conv("second")?);
                let batch = $nn::batch_norm(4, 0.5, vb.pp("bn"))?;
                let group = $nn::group_norm(2, 4, 1e-5, vb.pp("gn"))?;
                let layer = $nn::layer_norm(8, 1e-5, vb.pp("ln"))?;
                let rest = $nn::func(move |x| {
                    let y = x.apply(&second)?.apply(&group)?.apply(&layer)?;
                    y.broadcast_add(&x.mean_all()?)
                });
                let whole = move |x: &Tensor| {
                    let x = x.apply(&first)?.apply_t(&batch, false)?;
                    x.max_pool2d_with_stride(3, 2)?.apply(&rest)
                };
                on(whole, &[1, 4, 13, 23])
            }),
        ];
        models
    }};
}

#[test]
fn each_way_to_build_a_layer_equals_candles_trains_and_loads() -> Result<()> {
    let (folder, vb) = (tempfile::tempdir()?, seeded_var_builder(0, CPU));
    let path = folder.path().join("model.safetensors");
    for ((name, ours), (_, theirs)) in models!(nn).into_iter().zip(models!(candle_nn)) {
        let target = theirs(vb.clone())?()?.detach();
        assert_eq!(
            flat(&ours(vb.clone())?()?),
            flat(&target),
            "{name} outside prepare"
        );
        let (float, _) = Qat::prepare(Config::float(), vb.clone(), |_, vb| ours(vb))?;
        assert!(error(&float()?, &target) < 1e-5, "{name} in float");

        let weights = Config::new(Scheme::int(3));
        let both =
            (name != "table read in forward").then(|| weights.clone().activations(Scheme::int(8)));
        // In integers an input is rounded once more, which also flips some of the next layer's codes.
        for (config, reach) in [(weights, 0.02)]
            .into_iter()
            .chain(both.map(|config| (config, 0.05)))
        {
            let (model, qat) = Qat::prepare(config, vb.clone(), |_, vb| ours(vb))?;
            qat.calibrate(|| model().map(drop))?;
            let (before, summary) = (error(&qat.evaluate(&model)?, &target), qat.summary()?);
            assert!(
                summary.layers().iter().all(|row| row.scheme.is_some()),
                "{name}: {summary}"
            );
            assert!(
                summary
                    .floats()
                    .iter()
                    .all(|row| row.note.is_none() && row.bytes <= 64),
                "{name}: {summary}"
            );
            let mut trainer = Trainer::new(&qat, Schedule::new(150))?;
            candle_qat::check_gradients(qat.named_vars(), &model()?.backward()?)?;
            while !trainer.is_finished() {
                trainer.step(&candle_nn::loss::mse(&model()?, &target)?)?;
            }
            let hard = qat.evaluate(&model)?;
            assert!(
                !hard.track_op() && error(&hard, &target) < before,
                "{name}: {before} to {}",
                error(&hard, &target)
            );
            qat.export(&path)?;
            let (loaded, again) = Qat::load(&path, CPU, |_, vb| ours(vb))?;
            assert!(
                flat(&loaded()?) == flat(&hard) && !loaded()?.track_op(),
                "{name} loaded"
            );
            again.export(&path)?;
            let (packed, _) = Qat::load_integer(&path, CPU, |_, vb| ours(vb))?;
            let off = error(&packed()?, &hard);

            assert!(off < reach, "{name} is off by {off} in integers");
        }
    }
    Ok(())
}

/// Never write this fixture again: it pins how a file names what a constructor computed.
#[test]
fn a_version_1_file_of_a_constructor_that_computes_gives_its_recorded_outputs() -> Result<()> {
    let build = |_: &Qat, vb: VarBuilder| {
        let all = (0..)
            .zip(models!(nn))
            .map(|(index, (_, build))| build(vb.pp(index)));
        all.collect::<Result<Vec<_>>>()
    };
    let fixtures = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/v1");
    let recorded =
        candle_core::safetensors::load(fixtures.join("computed-outputs.safetensors"), CPU)?;
    for (index, model) in Qat::load(fixtures.join("computed.safetensors"), CPU, build)?
        .0
        .iter()
        .enumerate()
    {
        assert!(
            error(&model()?, &recorded[&index.to_string()]) < 1e-5,
            "model {index}"
        );
    }
    Ok(())
}

#[test]
fn layers_follow_the_rules_for_their_names_and_errors_reach_prepare() -> Result<()> {
    let build = |_: &Qat, vb: VarBuilder| {
        let made = nn::Linear::new(vb.get_with_hints((8, 6), "b.weight", NORMAL)?, None);
        let kept = nn::embedding(4, 8, vb.pp("c"))?;
        Ok((
            nn::linear(8, 8, vb.pp("a"))?,
            made,
            kept.embeddings().clone(),
            kept,
            nn::lstm(2, 2, Default::default(), vb.pp("d"))?,
        ))
    };
    let grouped = Config::new(Scheme::int(4).granularity(Granularity::Group(4)));
    let message = Qat::prepare(grouped.clone(), seeded_var_builder(0, CPU), build)
        .unwrap_err()
        .to_string();
    assert!(
        message.contains("`b`") && message.contains("do not divide 6"),
        "{message}"
    );
    let summary = Qat::prepare(
        grouped.weights_for("b", Scheme::int(2)),
        seeded_var_builder(0, CPU),
        build,
    )?
    .1
    .summary()?
    .to_string();
    for (name, words) in [
        ("a.weight", "int4"),
        ("b.weight", "int2"),
        ("c.weight", "keeps it outside its layer"),
        ("d.weight_ih_l0", "no quantized layer"),
    ] {
        assert!(
            summary
                .lines()
                .any(|line| line.starts_with(name) && line.contains(words)),
            "{summary}"
        );
    }
    Ok(())
}

/// Compares the gradients of `op` with central differences along a random direction.
fn check_gradient(
    name: &str,
    shapes: &[&[usize]],
    op: impl Fn(&[Tensor]) -> Result<Tensor>,
) -> Result<()> {
    let inputs: Vec<_> = (0..)
        .zip(shapes)
        .map(|(seed, shape)| random(shape, seed))
        .collect();
    let weights = random(op(&inputs)?.dims(), 9);
    for (index, input) in inputs.iter().enumerate() {
        let loss = |x: &Tensor| {
            let mut inputs = inputs.clone();
            inputs[index] = x.clone();
            (op(&inputs)? * &weights)?.sum_all()
        };
        let (var, direction) = (Var::from_tensor(input)?, random(input.dims(), 8));
        assert_eq!(flat(&loss(&var)?), flat(&loss(input)?), "{name}");
        let slope = flat(&(loss(&var)?.backward()?.get(&var).unwrap() * &direction)?.sum_all()?)[0];
        let at = |step: f64| loss(&(input + (&direction * step)?)?);
        let expected = flat(&((at(0.01)? - at(-0.01)?)? / 0.02)?)[0];
        assert!(
            (slope - expected).abs() < 0.01 * expected.abs().max(1.0),
            "{name}, input {index}: {slope}, not {expected}"
        );
    }
    Ok(())
}

#[test]
fn each_way_to_build_a_layer_has_the_gradients_of_central_differences() -> Result<()> {
    for (name, build) in models!(nn) {
        let (model, qat) = Qat::prepare(Config::float(), seeded_var_builder(0, CPU), |_, vb| {
            build(vb)
        })?;
        let weights = random(model()?.dims(), 9);
        let loss = || (model()? * &weights)?.sum_all();
        let grads = loss()?.backward()?;
        for (part, var) in qat.named_vars() {
            let (start, direction) = (var.detach().force_contiguous()?, random(var.dims(), 8));
            let slope = flat(&(grads.get(&var).unwrap() * &direction)?.sum_all()?)[0];
            let at = |step: f64| {
                var.set(&(&start + (&direction * step)?)?)
                    .and_then(|()| loss())
            };
            let expected = flat(&((at(2e-4)? - at(-2e-4)?)? / 4e-4)?)[0];
            at(0.0)?;
            assert!(
                (slope - expected).abs() < 0.02 * expected.abs().max(5.0),
                "{name}, {part}: {slope}, not {expected}"
            );
        }
    }
    Ok(())
}

#[test]
fn fused_ops_keep_their_values_and_gain_their_gradients() -> Result<()> {
    use nn::attention::{AttnMask, flash_attn};
    use nn::kv_cache::{ConcatKvCache, KvCache, RotatingKvCache};

    let (heads, row): (&[usize], &[usize]) = (&[1, 3, 3, 8], &[8]);
    check_gradient("softmax", &[heads], |x| {
        nn::ops::softmax_last_dim(&x[0])?
            + nn::ops::softmax(&x[0], 1)?
            + nn::ops::softmax(&x[0], D::Minus1)?
    })?;
    check_gradient("rms", &[heads, row], |x| {
        nn::ops::rms_norm(&x[0], &x[1], 1e-5)?
            + nn::RmsNorm::new(x[1].clone(), 1e-5).forward(&x[0])?
    })?;
    check_gradient("layer norm", &[heads, row, row], |x| {
        let wide = |i: usize| x[i].to_dtype(DType::F64);
        let strided =
            nn::LayerNorm::new(wide(1)?, wide(2)?, 1e-5).forward(&wide(0)?.transpose(1, 2)?)?;
        nn::ops::layer_norm(&x[0], &x[1], &x[2], 1e-5)? + strided.to_dtype(DType::F32)?
    })?;
    for rope in [
        nn::rotary_emb::rope,
        nn::rotary_emb::rope_i,
        nn::rotary_emb::rope_thd,
    ] {
        check_gradient("rope", &[heads], |x| {
            rope(&x[0], &random(&[5, 4], 5), &random(&[5, 4], 6))
        })?;
    }
    for (mask, cap) in [
        (AttnMask::causal_with_offset(2), None),
        (AttnMask::None, Some(2.0)),
        (AttnMask::Mask(random(&[1, 3, 5], 4)), None),
    ] {
        check_gradient(
            "attention",
            &[&[1, 3, 4, 8], &[1, 5, 2, 8], &[1, 5, 2, 8]],
            |x| flash_attn::<f32>(&x[0], &x[1], &x[2], 0.3, mask.clone(), None, cap),
        )?;
    }
    macro_rules! check_cache {
        ($($cache:expr),*) => {$(
            for earlier in [0, 2] {
                check_gradient(stringify!($cache), &[heads, heads], |x| {
                    let (mut cache, past) = ($cache, random(&[1, 3, earlier, 8], 7));
                    (earlier > 0).then(|| cache.append(&past, &past)).transpose()?;
                    cache.append(&x[0], &x[1]).and_then(|(k, v)| k * v)
                })?;
            }
        )*};
    }
    check_cache!(
        KvCache::new(2, 9),
        ConcatKvCache::new(2),
        RotatingKvCache::new(2, 9),
        RotatingKvCache::new(2, 4),
        RotatingKvCache::new(2, 2)
    );
    Ok(())
}
