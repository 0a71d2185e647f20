//! Export into a float ONNX graph. With `ONNX_CASES` set to a folder, each file that is checked here
//! also goes there, for scripts/check_onnx to run in ONNX Runtime.

mod interpreter;
mod proto;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use candle_core::{DType, Result, Tensor};
use candle_nn::{BatchNormConfig, VarBuilder, VarMap};
use candle_qat::compress::Target;
use candle_qat::*;

use crate::support::*;
use proto::*;

type Weights = HashMap<String, Tensor>;
type Model = Box<dyn Fn(&Tensor) -> Result<Tensor>>;
type Build = fn(&Qat, VarBuilder) -> Result<Model>;

fn weights(shapes: &[(&str, &[usize])]) -> Weights {
    let tensor = |(seed, &(name, dims)): (usize, &(&str, &[usize]))| {
        let values = (random(dims, seed as u64) * 0.3).unwrap();
        let is_variance = name.ends_with("running_var");
        (
            name.to_owned(),
            if is_variance {
                values.sqr().unwrap()
            } else {
                values
            },
        )
    };
    shapes.iter().enumerate().map(tensor).collect()
}

fn source(weights: &Weights) -> VarBuilder<'static> {
    VarBuilder::from_tensors(weights.clone(), DType::F32, CPU)
}

/// A quantized model, and the input that it is checked on.
struct Case {
    model: Model,
    qat: Qat,
    x: Tensor,
    folder: tempfile::TempDir,
}

/// An export's report and its file.
struct Written(OnnxReport, Proto);

impl Written {
    fn ops(&self) -> Vec<String> {
        let nodes = self.1.child(7).children(1);
        nodes.iter().map(|node| node.text(4)).collect()
    }

    fn count(&self, op: &str) -> usize {
        self.ops().iter().filter(|other| *other == op).count()
    }
}

impl Case {
    fn of((model, qat): (Model, Qat), x: &Tensor) -> Self {
        let (x, folder) = (x.clone(), tempfile::tempdir().unwrap());
        Self {
            model,
            qat,
            x,
            folder,
        }
    }

    fn new(config: Config, weights: &Weights, build: Build, x: &Tensor) -> Result<Self> {
        let case = Self::of(Qat::prepare(config, source(weights), build)?, x);
        case.qat.calibrate(|| (case.model)(x).map(drop))?;
        Ok(case)
    }

    /// Moves every tensor well away from the float graph's.
    fn trained(self) -> Result<Self> {
        let before = self.outputs()?;
        let mut trainer = Trainer::new(&self.qat, Schedule::new(8).float_rate(0.02))?;
        while !trainer.is_finished() {
            trainer.step(&candle_nn::loss::mse(
                &(self.model)(&self.x)?,
                &random(before.dims(), 9),
            )?)?;
        }
        assert!(relative_error(&self.outputs()?, &before) > 0.01);
        Ok(self)
    }

    fn reloaded(&self, build: Build) -> Result<Self> {
        self.qat.export(self.path("packed"))?;
        Ok(Self::of(
            Qat::load(self.path("packed"), CPU, build)?,
            &self.x,
        ))
    }

    fn outputs(&self) -> Result<Tensor> {
        self.qat.evaluate(|| (self.model)(&self.x))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn export_bytes(&self, float: &[u8], options: &OnnxOptions) -> Result<Written> {
        let (graph, out) = (self.path("float.onnx"), self.path("out.onnx"));
        std::fs::write(&graph, float)?;
        let report = self.qat.export_onnx_with(graph, &out, options)?;
        let bytes = std::fs::read(out)?;
        assert_eq!(report.bytes, bytes.len() as u64);
        Ok(Written(report, Proto::decode(&bytes)))
    }

    fn export(&self, float: &Proto) -> Result<Written> {
        self.export_bytes(&float.encode(), &OnnxOptions::default())
    }

    /// Asserts that the file gives `evaluate`'s outputs. A runtime may round the inputs of a case whose
    /// name starts with `rounded`.
    fn check_with(&self, name: &str, float: &Proto, options: &OnnxOptions) -> Result<Written> {
        let (written, expected) = (
            self.export_bytes(&float.encode(), options)?,
            self.outputs()?,
        );
        let found = interpreter::run(&written.1, &self.x)?;
        let error = relative_error(&found, &expected);
        assert!(
            found.dims() == expected.dims() && error < 1e-5,
            "{name}: {error}"
        );
        if let Some(folder) = std::env::var_os("ONNX_CASES") {
            let path = Path::new(&folder).join(name);
            std::fs::copy(self.path("out.onnx"), path.with_extension("onnx"))?;
            let values = HashMap::from([("x", self.x.clone()), ("y", expected)]);
            candle_core::safetensors::save(&values, path.with_extension("safetensors"))?;
        }
        Ok(written)
    }

    fn check(&self, name: &str, float: &Proto) -> Result<Written> {
        self.check_with(name, float, &OnnxOptions::default())
    }
}

fn groups(bits: u8, size: usize) -> Scheme {
    let scheme = Scheme::int(bits).signed_scales().precision(Precision::F16);
    scheme.granularity(Granularity::Group(size))
}

fn tokens(dims: &[usize]) -> Result<Tensor> {
    let count = dims.iter().product::<usize>() as i64;
    Tensor::from_iter((0..count).map(|at| at * 7 % 24), CPU)?.reshape(dims)
}

/// A table, a linear layer to 40 columns, which no block size divides, one back, and the table as a head.
fn text(qat: &Qat, vb: VarBuilder) -> Result<Model> {
    let table = qat.embedding(24, 96, vb.pp("table"))?;
    let (up, down) = (
        qat.linear(96, 40, vb.pp("up"))?,
        qat.linear(40, 96, vb.pp("down"))?,
    );
    let head = table.tied_head(qat, vb.pp("head"))?;
    Ok(Box::new(move |x| {
        x.apply(&table)?
            .apply(&up)?
            .relu()?
            .apply(&down)?
            .apply(&head)
    }))
}

fn text_weights() -> Weights {
    weights(&[
        ("table.weight", &[24, 96]),
        ("up.weight", &[40, 96]),
        ("up.bias", &[40]),
        ("down.weight", &[96, 40]),
        ("down.bias", &[96]),
    ])
}

fn text_graph(w: &Weights) -> Result<Graph> {
    let mut g = Graph::default();
    let table = g.constant(&w["table.weight"]);
    let y = g.op("Gather", &[&table, "x"]);
    let y = g.apply("MatMul", &y, &[&w["up.weight"].t()?], &[]);
    let y = g.apply("Add", &y, &[&w["up.bias"]], &[]);
    let y = g.op("Relu", &[&y]);
    let y = g.apply(
        "Gemm",
        &y,
        &[&w["down.weight"], &w["down.bias"]],
        &[int("transB", 1)],
    );
    let head = g.op("Transpose", &[&table]);
    g.op("MatMul", &[&y, &head]);
    Ok(g)
}

fn text_model(w: &Weights) -> Result<Proto> {
    Ok(text_graph(w)?.model(11, &tokens(&[48])?, 2))
}

fn text_case(config: Config) -> Result<Case> {
    Case::new(config, &text_weights(), text, &tokens(&[48])?)
}

#[test]
fn matrices_on_every_even_grid_become_block_operators_with_their_trained_values() -> Result<()> {
    let float = text_model(&text_weights())?;
    let found = interpreter::run(&float, &tokens(&[48])?)?;
    assert!(relative_error(&found, &text_case(Config::float())?.outputs()?) < 1e-5);
    for bits in 2..=8 {
        let asymmetric = Scheme::uint(bits).asymmetric();
        for (kind, scheme) in [
            ("signed", groups(bits, 32)),
            ("wide", groups(bits, 48).precision(Precision::Bf16)),
            ("narrow", Scheme::int(bits).narrow()),
            (
                "tensor",
                Scheme::uint(bits).granularity(Granularity::Tensor),
            ),
            ("asymmetric", asymmetric.granularity(Granularity::Group(32))),
            ("asymmetric-int", Scheme::int(bits).asymmetric()),
        ] {
            let config =
                Config::new(scheme).weights_for("down", scheme.granularity(Granularity::Channel));
            let (case, name) = (
                text_case(config)?.trained()?,
                format!("matrices-{kind}-{bits}"),
            );
            let rounding = OnnxOptions::default().round_inputs();
            case.check_with(&format!("rounded-{name}"), &float, &rounding)?;
            let written = case.check(&name, &float)?;
            let ops = [
                "MatMulNBits",
                "GatherBlockQuantized",
                "MatMul",
                "Gemm",
                "Transpose",
            ];
            assert_eq!(ops.map(|op| written.count(op)), [3, 1, 0, 0, 0]);
            let mut stored = written.0.weights.iter().map(|weight| weight.bits);
            assert!(stored.all(|stored| stored == bits.next_power_of_two()));
        }
    }
    Ok(())
}

#[test]
fn a_tied_weight_is_stored_once_and_no_float_weight_is_left() -> Result<()> {
    let config = Config::new(groups(4, 32)).weights_for("down", Scheme::int(4));
    let (case, float) = (text_case(config)?, text_model(&text_weights())?);
    let written = case.check("tied", &float)?;
    let table = &written.0.weights[1];
    assert_eq!(table.operators, ["MatMulNBits", "GatherBlockQuantized"]);
    // The codes, a scale for each 32, and the shape in which the product reads them.
    assert_eq!(table.bytes, 24 * 96 / 2 + 24 * 3 * 2 + 24);
    let weights: u64 = written.0.weights.iter().map(|weight| weight.bytes).sum();
    assert!(
        written.0.bytes < weights + 4 * (40 + 96) + 1700,
        "{}",
        written.0
    );

    let rounding = case.check_with(
        "rounded-inputs",
        &float,
        &OnnxOptions::default().round_inputs(),
    )?;
    for (written, level) in [(written, 0), (rounding, 4)] {
        let nodes = written.1.child(7).children(1);
        let attributes = nodes.iter().flat_map(|node| node.children(5));
        let levels = attributes.filter(|one| one.text(1) == "accuracy_level");
        assert_eq!(
            Vec::from_iter(levels.flat_map(|one| one.ints(3))),
            [level; 3]
        );
    }
    Ok(())
}

#[test]
fn a_table_whose_rows_fill_no_block_is_cut_back_to_its_width() -> Result<()> {
    let build: Build = |qat, vb| {
        let table = qat.embedding(24, 21, vb)?;
        Ok(Box::new(move |x| x.apply(&table)))
    };
    let (w, x, mut g) = (
        weights(&[("weight", &[24, 21])]),
        tokens(&[3, 5])?,
        Graph::default(),
    );
    let table = g.constant(&w["weight"]);
    g.op("Gather", &[&table, "x"]);
    let case = Case::new(Config::new(Scheme::int(4)), &w, build, &x)?;
    assert_eq!(
        case.check("padded", &g.model(11, &x, 3))?.ops(),
        ["GatherBlockQuantized", "Slice"]
    );
    Ok(())
}

#[test]
fn groups_and_nodes_that_no_block_operator_takes_are_dequantized() -> Result<()> {
    let case = text_case(Config::new(groups(2, 8)))?.trained()?;
    let written = case.check("small-groups", &text_model(&text_weights())?)?;
    let mut all = written.0.weights.iter();
    assert!(all.all(|weight| weight.operators == ["DequantizeLinear"] && weight.bits == 4));

    let build: Build = |qat, vb| {
        let layer = qat.linear_no_bias(32, 32, vb)?;
        Ok(Box::new(move |x| x.apply(&layer)? * 0.5))
    };
    // It equals its transpose only until it has trained.
    let (half, x) = (random(&[32, 32], 1), random(&[8, 32], 2));
    let w = Weights::from([("weight".to_owned(), (&half + half.t()?)?)]);
    let case = Case::new(Config::new(groups(4, 16)), &w, build, &x)?.trained()?;
    let mut g = Graph::default();
    g.apply(
        "Gemm",
        "x",
        &[&w["weight"]],
        &[float("alpha", 0.5), int("transB", 1)],
    );
    assert_eq!(
        case.check("scaled-gemm", &g.model(21, &x, 2))?
            .count("Gemm"),
        1
    );
    let mut g = Graph::default();
    let y = g.apply("MatMul", "x", &[&w["weight"]], &[]);
    g.apply("Mul", &y, &[&Tensor::new(0.5f32, CPU)?], &[]);
    assert_eq!(
        case.check("symmetric", &g.model(21, &x, 2))?
            .count("MatMulNBits"),
        1
    );
    Ok(())
}

const EPSILON: f64 = 1e-3;

fn norm_config() -> BatchNormConfig {
    EPSILON.into()
}

/// A convolution, a BatchNorm that stays, and a linear layer.
fn image(qat: &Qat, vb: VarBuilder) -> Result<Model> {
    let conv = qat.conv2d_no_bias(4, 8, 2, Default::default(), vb.pp("0"))?;
    let norm = candle_nn::batch_norm(8, norm_config(), vb.pp("1"))?;
    let head = qat.linear(32, 5, vb.pp("4"))?;
    Ok(Box::new(move |x| {
        let y = x.apply(&conv)?.apply_t(&norm, false)?;
        y.relu()?.flatten_from(1)?.apply(&head)
    }))
}

/// The same with the BatchNorm folded in.
fn folded_image(qat: &Qat, vb: VarBuilder) -> Result<Model> {
    let conv = qat.conv2d_no_bias(4, 8, 2, Default::default(), vb.pp("0"))?;
    let conv = qat.batch_norm(conv, norm_config(), vb.pp("1"))?;
    let head = qat.linear(32, 5, vb.pp("4"))?;
    Ok(Box::new(move |x| {
        x.apply_t(&conv, false)?
            .relu()?
            .flatten_from(1)?
            .apply(&head)
    }))
}

fn from_torch(name: &str) -> PathBuf {
    in_repository("tests/data/graphs").join(name)
}

fn torch_graph(name: &str) -> Result<Proto> {
    Ok(Proto::decode(&std::fs::read(from_torch(&format!(
        "{name}.onnx"
    )))?))
}

fn image_case(config: Config, build: Build) -> Result<Case> {
    let w = tensors_in(&from_torch("image.safetensors"));
    Case::new(config, &w, build, &random(&[16, 4, 3, 3], 1))
}

fn batch_norm_node(g: &mut Graph, x: &str, w: &Weights) -> String {
    let norm = ["1.weight", "1.bias", "1.running_mean", "1.running_var"].map(|name| &w[name]);
    g.apply(
        "BatchNormalization",
        x,
        &norm,
        &[float("epsilon", EPSILON as f32)],
    )
}

/// The graph of [`image`] that keeps its BatchNorm.
fn image_model(opset: u64) -> Proto {
    let (w, mut g) = (
        tensors_in(&from_torch("image.safetensors")),
        Graph::default(),
    );
    let y = g.apply("Conv", "x", &[&w["0.weight"]], &[]);
    let y = batch_norm_node(&mut g, &y, &w);
    let y = g.op("Relu", &[&y]);
    let y = g.op("Flatten", &[&y]);
    g.apply(
        "Gemm",
        &y,
        &[&w["4.weight"].t().unwrap(), &w["4.bias"]],
        &[],
    );
    g.model(opset, &random(&[16, 4, 3, 3], 1), 2)
}

#[test]
fn convolutions_are_dequantized_and_a_batch_norm_may_be_folded_on_either_side() -> Result<()> {
    for (grid, scheme) in [
        ("channel", Scheme::int(8).precision(Precision::F16)),
        (
            "tensor",
            Scheme::uint(8)
                .asymmetric()
                .granularity(Granularity::Tensor),
        ),
        ("groups", groups(3, 8)),
        (
            "asymmetric",
            groups(4, 8).asymmetric().precision(Precision::F32),
        ),
    ] {
        for (model, build) in [("kept", image as Build), ("folded", folded_image)] {
            let case = image_case(Config::new(scheme), build)?.trained()?;
            for (graph, float, has_norm) in [
                ("11", image_model(11), true),
                ("21", image_model(21), true),
                ("script", torch_graph("image-script")?, false),
                ("dynamo", torch_graph("image-dynamo")?, false),
            ] {
                let written = case.check(&format!("image-{grid}-{model}-{graph}"), &float)?;
                let norms = usize::from(has_norm && model == "kept");
                assert_eq!(written.count("BatchNormalization"), norms);
                assert_eq!(written.0.weights[0].operators, ["DequantizeLinear"]);
                assert!(written.0.only_in_graph.is_empty());
            }
        }
    }
    let config = Config::new(Scheme::int(4)).exclude("0");
    let case = image_case(config, folded_image)?.trained()?;
    case.check("image-excluded", &torch_graph("image-script")?)
        .map(drop)
}

#[test]
fn a_batch_norm_after_a_linear_layer_is_folded_with_its_bias() -> Result<()> {
    let build: Build = |qat, vb| {
        let layer = qat.batch_norm(qat.linear(32, 8, vb.pp("0"))?, norm_config(), vb.pp("1"))?;
        Ok(Box::new(move |x| x.apply_t(&layer, false)))
    };
    let mut w = tensors_in(&from_torch("image.safetensors"));
    w.extend(weights(&[("0.weight", &[8, 32]), ("0.bias", &[8])]));
    let (x, mut g) = (random(&[16, 32], 1), Graph::default());
    let y = g.apply("MatMul", "x", &[&w["0.weight"].t()?], &[]);
    let y = g.apply("Add", &y, &[&w["0.bias"]], &[]);
    batch_norm_node(&mut g, &y, &w);
    let case = Case::new(Config::new(Scheme::int(4)), &w, build, &x)?.trained()?;
    assert_eq!(
        case.check("linear-norm", &g.model(13, &x, 2))?.ops(),
        ["MatMulNBits", "Add"]
    );
    Ok(())
}

#[test]
fn static_activations_become_quantize_and_dequantize() -> Result<()> {
    for (name, scheme, clips) in [
        ("uint8", Scheme::uint(8).asymmetric(), 0),
        ("int8", Scheme::int(8), 0),
        ("narrow", Scheme::int(8).narrow(), 1),
        ("int4", Scheme::int(4).asymmetric(), 1),
    ] {
        let config = Config::new(Scheme::int(8).signed_scales()).activations(scheme);
        let case = image_case(config.clone(), image)?.trained()?;
        let written = case.check(
            &format!("rounded-image-{name}"),
            &torch_graph("image-script")?,
        )?;
        assert_eq!(
            [written.count("QuantizeLinear"), written.count("Clip")],
            [2, 2 * clips]
        );
        let case = text_case(config)?.trained()?;
        let written = case.check(
            &format!("rounded-text-{name}"),
            &text_model(&text_weights())?,
        )?;
        assert_eq!(written.count("QuantizeLinear"), 3);
    }
    Ok(())
}

/// A model whose norms are all ones and zeros at first, like its bias.
fn normed(qat: &Qat, vb: VarBuilder) -> Result<Model> {
    let table = qat.embedding(24, 32, vb.pp("0"))?;
    let norm = |name| nn::layer_norm(32, 1e-5, vb.pp(name));
    let (first, layer, second) = (norm("1")?, qat.linear(32, 32, vb.pp("2"))?, norm("3")?);
    let head = table.tied_head(qat, vb.pp("4"))?;
    Ok(Box::new(move |x| {
        let y = x.apply(&table)?.apply(&first)?.apply(&layer)?;
        y.apply(&second)?.apply(&head)
    }))
}

fn normed_case(config: Config) -> Result<Case> {
    let w = tensors_in(&from_torch("text.safetensors"));
    Case::new(config, &w, normed, &tokens(&[4, 6])?)
}

#[test]
fn equal_tensors_that_pytorch_stores_once_each_get_their_own_trained_values() -> Result<()> {
    let case = normed_case(Config::new(groups(4, 16)))?.trained()?;
    for name in ["text-script", "text-dynamo"] {
        assert_eq!(
            case.check(name, &torch_graph(name)?)?.count("MatMulNBits"),
            2
        );
    }
    Ok(())
}

#[test]
fn equal_tensors_without_names_are_refused_once_they_differ() -> Result<()> {
    let (w, x) = (
        tensors_in(&from_torch("text.safetensors")),
        tokens(&[4, 6])?,
    );
    let mut g = Graph::default();
    let (table, norm) = (g.constant(&w["0.weight"]), [&w["1.weight"], &w["1.bias"]]);
    let y = g.op("Gather", &[&table, "x"]);
    let y = g.apply("LayerNormalization", &y, &norm, &[]);
    // The exporter has left out the bias of zeros.
    let y = g.apply("MatMul", &y, &[&w["2.weight"].t()?], &[]);
    let y = g.apply("LayerNormalization", &y, &norm, &[]);
    g.apply("MatMul", &y, &[&w["0.weight"].t()?], &[]);
    let (float, config) = (g.model(17, &x, 3), Config::new(Scheme::int(4)));

    let case = normed_case(config.clone())?;
    case.check("nameless", &float)?;
    let words = ["several constants", "`1.weight`", "`3.bias`", "freeze"];
    let compress = Compress::config(config.clone()).target(Target::Onnx(case.path("float.onnx")));
    let compress = compress.progress(|_| panic!("the work has begun"));
    let samples = vec![x; 4];
    assert_refused(
        compress.run(source(&w), normed, &samples, |model, x| model(x)),
        &words,
    );
    assert_refused(case.trained()?.export(&float), &words);
    let frozen = normed_case(config.freeze("1").freeze("3"))?.trained()?;
    assert_eq!(frozen.check("nameless-frozen", &float)?.count("Add"), 1);
    Ok(())
}

#[test]
fn a_model_from_a_packed_file_is_matched_by_its_rounded_values() -> Result<()> {
    let loaded = text_case(Config::new(Scheme::ternary()))?
        .trained()?
        .reloaded(text)?;
    loaded.check("loaded-text", &text_model(&text_weights())?)?;
    let mut other = text_weights();
    other.insert("up.weight".into(), (random(&[40, 96], 77) * 0.3)?);
    assert_refused(
        loaded.export(&text_model(&other)?),
        &["no constant", "`up.weight`"],
    );

    let config = Config::new(Scheme::int(4));
    let loaded = normed_case(config.clone())?.trained()?.reloaded(normed)?;
    loaded.check("loaded-norms", &torch_graph("text-script")?)?;
    let loaded = image_case(config.clone(), folded_image)?
        .trained()?
        .reloaded(folded_image)?;
    loaded.check("loaded-folded", &image_model(13))?;
    let loaded = image_case(config, image)?.reloaded(image)?;
    loaded.check("loaded-kept", &image_model(13))?;
    let words = ["`1.running_var`", "keeps its BatchNorms"];
    assert_refused(loaded.export(&torch_graph("image-script")?), &words);
    Ok(())
}

#[test]
fn weights_that_were_loaded_into_a_map_after_prepare_are_found_too() -> Result<()> {
    let (w, mut map) = (text_weights(), VarMap::new());
    let vb = VarBuilder::from_varmap(&map, DType::F32, CPU);
    let case = Case::of(
        Qat::prepare(Config::new(Scheme::int(4)), vb, text)?,
        &tokens(&[48])?,
    );
    map.set(w.iter())?;
    case.qat.calibrate(|| (case.model)(&case.x).map(drop))?;
    case.trained()?.check("map", &text_model(&w)?).map(drop)
}

#[test]
fn a_graph_of_other_weights_is_refused_by_the_tensor_that_differs() -> Result<()> {
    let case = text_case(Config::new(Scheme::int(4)))?;
    for name in ["up.weight", "down.bias", "table.weight"] {
        for factor in [1.02, f64::NAN] {
            let mut other = text_weights();
            other.insert(name.into(), (&other[name] * factor)?);
            let only = format!("values of `{name}`;");
            assert_refused(case.export(&text_model(&other)?), &["float.onnx", &only]);
        }
    }
    assert_refused(
        case.export(&image_model(13)),
        &["another model", "`up.weight`"],
    );
    assert!(!case.path("out.onnx").exists());
    Ok(())
}

#[test]
fn what_only_one_side_has_is_reported_and_a_part_can_be_exported() -> Result<()> {
    let build: Build = |qat, vb| {
        let (used, _idle) = (
            qat.linear(96, 40, vb.pp("up"))?,
            qat.linear(40, 96, vb.pp("down"))?,
        );
        Ok(Box::new(move |x| {
            x.apply(&used)?.matmul(&random(&[40, 3], 50))
        }))
    };
    let (w, x, mut g) = (text_weights(), random(&[4, 96], 1), Graph::default());
    let y = g.apply(
        "Gemm",
        "x",
        &[&w["up.weight"], &w["up.bias"]],
        &[int("transB", 1)],
    );
    let filter = g.named("filter", &random(&[40, 3], 50));
    g.op("MatMul", &[&y, &filter]);
    let (float, config) = (g.model(13, &x, 2), Config::new(Scheme::int(4)));
    let case = Case::new(config.clone(), &w, build, &x)?;
    assert_refused(case.export(&float), &["`down.weight`", "OnnxOptions::part"]);
    let part = |name| OnnxOptions::default().part(name);
    assert_eq!(
        case.check_with("part", &float, &part("up"))?
            .0
            .only_in_graph,
        ["filter"]
    );
    assert_refused(
        case.check_with("", &float, &part("u")),
        &["no tensor", "`u`"],
    );

    let frozen = Case::new(config.exclude("down").freeze("down"), &w, build, &x)?;
    let Written(report, _) = frozen.check("frozen", &float)?;
    assert_eq!(report.only_in_model, ["down.bias", "down.weight"]);
    assert!(report.to_string().contains("left in float: filter"));
    Ok(())
}

#[test]
fn slices_of_a_weight_match_a_graph_that_has_them_apart_or_in_one_piece() -> Result<()> {
    let build: Build = |_, vb| {
        let both = vb.get((16, 32), "both")?;
        let half = |start| {
            let weight = both.narrow(0, start, 8)?;
            Result::Ok(
                nn::drop_in::Layer::new(nn::drop_in::Kind::Linear, &weight, None, None).unwrap(),
            )
        };
        let (first, second) = (half(0)?, half(8)?);
        Ok(Box::new(move |x| x.apply(&first)? + x.apply(&second)?))
    };
    let (w, x) = (weights(&[("both", &[16, 32])]), random(&[4, 32], 1));
    let case = Case::new(Config::new(Scheme::int(4)), &w, build, &x)?.trained()?;
    let (mut g, halves) = (Graph::default(), w["both"].t()?.chunk(2, 1)?);
    let [first, second] = [0, 1].map(|at| g.apply("MatMul", "x", &[&halves[at]], &[]));
    g.op("Add", &[&first, &second]);
    assert_eq!(
        case.check("apart", &g.model(13, &x, 2))?
            .count("MatMulNBits"),
        2
    );

    let (mut g, eye) = (Graph::default(), Tensor::eye(8, DType::F32, CPU)?);
    let y = g.apply("MatMul", "x", &[&w["both"].t()?], &[]);
    g.apply("MatMul", &y, &[&Tensor::cat(&[&eye, &eye], 0)?], &[]);
    assert_eq!(
        case.check("whole", &g.model(13, &x, 2))?.0.weights[0].name,
        "both"
    );
    Ok(())
}

fn lone_layer(qat: &Qat, vb: VarBuilder) -> Result<Model> {
    let layer = qat.linear(96, 40, vb.pp("up"))?;
    Ok(Box::new(move |x| x.apply(&layer)))
}

fn lone_case() -> Result<Case> {
    let config = Config::new(groups(4, 32));
    Case::new(config, &text_weights(), lone_layer, &random(&[4, 96], 1))?.trained()
}

#[test]
fn weights_are_found_in_constant_nodes_and_from_within_subgraphs() -> Result<()> {
    let (w, case) = (text_weights(), lone_case()?);
    for taken in [0, 1] {
        let mut g = Graph::default();
        let weight = g.constant(&w["up.weight"].t()?);
        let branches = ["then_branch", "else_branch"].map(|name| {
            // Both branches use the same names.
            let mut branch = Graph {
                prefix: "inner",
                ..Graph::default()
            };
            let value = header("", &[40]).and(4, Field::Bytes(little_endian(&w["up.bias"])));
            let bias = branch.op_with(
                "Constant",
                &[],
                &[Proto::of(1, "value").and(20, 4).and(5, value)],
            );
            let y = branch.op("MatMul", &["x", &weight]);
            branch.op("Add", &[&bias, &y]);
            Proto::of(1, name).and(20, 5).and(6, branch.closed(2))
        });
        let number = g.constant(&Tensor::new(taken as f32, CPU)?);
        let condition = g.op_with("Cast", &[&number], &[int("to", 9)]);
        g.op_with("If", &[&condition], &branches);
        let written = case.check(&format!("branch-{taken}"), &g.model(13, &case.x, 2))?;
        assert!(written.0.bytes < 4000, "{}", written.0);
    }
    Ok(())
}

/// The graph of [`lone_layer`], with its tensors in another file.
fn with_external_data(case: &Case, location: &str, bias_offset: &str) -> Proto {
    let pair = |key: &str, value: &str| Proto::of(1, key).and(2, value);
    let external = |name, dims| {
        header(name, dims)
            .and(14, 1)
            .and(13, pair("location", location))
    };
    let mut g = Graph::default();
    g.push(5, external("w", &[40, 96]).and(13, pair("length", "15360")));
    g.push(5, external("b", &[40]).and(13, pair("offset", bias_offset)));
    g.op_with("Gemm", &["x", "w", "b"], &[int("transB", 1)]);
    g.model(13, &case.x, 2)
}

#[test]
fn external_data_are_read_and_the_result_needs_none() -> Result<()> {
    let (w, case) = (text_weights(), lone_case()?);
    let data = [&w["up.weight"], &w["up.bias"]].map(little_endian).concat();
    std::fs::write(case.path("data"), &data)?;
    let written = case.check("external", &with_external_data(&case, "data", "15360"))?;
    let tensors = written.1.child(7).children(5);
    assert!(
        tensors
            .iter()
            .all(|one| one.all(13).chain(one.all(14)).count() == 0)
    );
    for own in ["data", "float.onnx"] {
        let outcome = case
            .qat
            .export_onnx(case.path("float.onnx"), case.path(own));
        assert_refused(outcome, &[own, "another path"]);
    }
    assert_eq!(std::fs::read(case.path("data"))?, data);
    for (location, offset, words) in [
        ("lost", "15360", ["`w`", "lost"]),
        ("../data", "15360", ["`w`", "graph's folder"]),
        ("data", "99999", ["`b`", "too few"]),
        ("data", "-1", ["`b`", "its offset is `-1`"]),
        ("data", "15364", ["`b`", "156 bytes"]),
    ] {
        assert_refused(
            case.export(&with_external_data(&case, location, offset)),
            &words,
        );
    }
    Ok(())
}

#[test]
fn no_field_is_lost_and_a_weight_that_was_an_input_is_none_any_more() -> Result<()> {
    let (w, case) = (text_weights(), lone_case()?);
    let unknown = Proto::of(900, u64::MAX)
        .and(901, "text")
        .and(902, Field::Float(0.5));
    let marked = |message: Proto| Proto([message.0, unknown.0.clone()].concat());
    let node = |op: &str, [a, b]: [&str; 2], y: &str| {
        marked(
            Proto::of(4, op)
                .and(1, a)
                .and(1, b)
                .and(2, y)
                .and(3, op)
                .and(6, "its text"),
        )
    };
    let mut g = Graph {
        fields: unknown.clone(),
        prefix: "",
    };
    g.named("w", &w["up.weight"].t()?);
    g.push(
        5,
        marked(header("b", &[40]).and(9, Field::Bytes(little_endian(&w["up.bias"])))),
    );
    g.push(1, node("MatMul", ["x", "w"], "product"));
    g.push(1, node("Add", ["product", "b"], "y"));
    g.push(11, value_info("w", DType::F32, 2));
    g.push(13, marked(value_info("product", DType::F32, 2)));
    let property = Proto::of(1, "licence").and(2, "MIT");
    let float = marked(
        g.model(13, &case.x, 2)
            .and(2, "a producer")
            .and(14, property.clone()),
    );

    let Written(_, model) = case.check("fields", &float)?;
    let graph = model.child(7);
    let nodes = graph.children(1).split_off(2);
    let bias = graph.children(5).into_iter().find(|one| one.text(8) == "b");
    for message in [
        &model,
        &graph,
        &nodes[0],
        &nodes[1],
        &bias.unwrap(),
        &graph.child(13),
    ] {
        assert!(unknown.0.iter().all(|field| message.0.contains(field)));
    }
    assert_eq!([nodes[0].text(3), nodes[0].text(6)], ["MatMul", "its text"]);
    assert_eq!(
        (model.text(2), model.child(14)),
        ("a producer".into(), property)
    );
    assert_eq!(
        Vec::from_iter(graph.children(11).iter().map(|one| one.text(1))),
        ["x"]
    );

    // A group that holds 8 bytes: the two wire types that are left.
    let group = [0xfb, 0x7f, 0x09, 1, 2, 3, 4, 5, 6, 7, 8, 0xfc, 0x7f];
    std::fs::write(
        case.path("float.onnx"),
        [&float.encode(), &group[..]].concat(),
    )?;
    drop(
        case.qat
            .export_onnx(case.path("float.onnx"), case.path("out.onnx"))?,
    );
    let bytes = std::fs::read(case.path("out.onnx"))?;
    assert!(bytes.windows(group.len()).any(|window| window == group));
    Ok(())
}

#[test]
fn grids_that_onnx_cannot_hold_are_refused_by_layer() -> Result<()> {
    let (float, plain) = (text_model(&text_weights())?, Config::new(Scheme::int(4)));
    let refusal = |config| text_case(config)?.export(&float);
    let table = plain.clone().weights_for("up", Scheme::nf4());
    assert_refused(refusal(table), &["layer `up`", "table", "Scheme::int"]);
    let by_token = Scheme::int(8).granularity(Granularity::Token);
    let dynamic = plain.clone().activations_for("down", by_token);
    assert_refused(
        refusal(dynamic),
        &["layer `down`", "dynamic", "round_inputs"],
    );
    let build: Build = |qat, vb| {
        let (layer, last) = (lone_layer(qat, vb.clone())?, qat.quantizer(vb.pp("last"))?);
        Ok(Box::new(move |x| layer(x)?.apply(&last)))
    };
    let config = plain.activations(Scheme::int(8));
    let case = Case::new(config, &text_weights(), build, &random(&[4, 96], 1))?;
    assert_refused(case.export(&float), &["layer `last`", "no place"]);
    Ok(())
}

#[test]
fn a_vocabulary_with_fine_rows_is_refused_and_the_target_gives_it_none() -> Result<()> {
    let build: Build = |qat, vb| {
        let table = qat.embedding(1600, 32, vb.pp("table"))?;
        Ok(Box::new(move |x| x.apply(&table)))
    };
    let (w, x) = (weights(&[("table.weight", &[1600, 32])]), tokens(&[200])?);
    let mut g = Graph::default();
    let table = g.constant(&w["table.weight"]);
    g.op("Gather", &[&table, "x"]);
    let float = g.model(13, &x, 2);
    let run = |target| {
        let compress = Compress::size(32_000).target(target).steps(4);
        let (model, qat, _) = compress.run(source(&w), build, &[&x; 8], |model, x| model(x))?;
        Result::Ok(Case::of((model, qat), &x))
    };
    let packed = run(Target::Packed)?;
    assert_refused(
        packed.export(&float),
        &["layer `table`", "grid of their own", "Target::Onnx"],
    );
    run(Target::Onnx(packed.path("float.onnx")))?
        .check("vocabulary", &float)
        .map(drop)
}

#[test]
fn damaged_files_are_errors_that_leave_the_last_result_whole() -> Result<()> {
    let (case, options) = (
        image_case(Config::new(Scheme::int(4)), folded_image)?,
        OnnxOptions::default(),
    );
    let float = image_model(13).encode();
    let good = case.export_bytes(&float, &options)?.1.encode();
    for len in (0..float.len()).step_by(13) {
        assert_refused(
            case.export_bytes(&float[..len], &options),
            &["float.onnx", "no ONNX file"],
        );
    }
    assert_refused(case.export(&image_model(9)), &["opset is 9", "11 or later"]);
    let mut halves = Graph::default();
    halves.push(
        5,
        Proto::of(8, "w")
            .and(2, 10)
            .and(9, Field::Bytes(vec![0; 2])),
    );
    halves.op("Relu", &["x"]);
    assert_refused(
        case.export(&halves.model(13, &case.x, 4)),
        &["float16", "float32"],
    );
    let nest = |graph, _| Proto::of(1, Proto::of(5, Proto::of(6, graph)));
    let deep = Proto::of(7, (0..500).fold(Proto::default(), nest));
    assert_refused(case.export(&deep), &["nested"]);
    let lost = case
        .qat
        .export_onnx(case.path("lost.onnx"), case.path("out.onnx"));
    assert_refused(lost, &["lost.onnx", "cannot read"]);
    assert_eq!(std::fs::read(case.path("out.onnx"))?, good);

    // Any changed byte gives a file or an error that names the graph, and never a panic.
    let mut refused = 0;
    for (at, flip) in (0..float.len()).flat_map(|at| [(at, 1), (at, 0x82)]) {
        let mut changed = float.clone();
        changed[at] ^= flip;
        std::fs::write(case.path("float.onnx"), changed)?;
        let outcome = case
            .qat
            .export_onnx(case.path("float.onnx"), case.path("no/out.onnx"));
        let message = outcome.unwrap_err().to_string();
        refused += usize::from(message.contains("float.onnx"));
        assert!(
            message.contains("float.onnx") || message.contains("create it first"),
            "{message}"
        );
    }
    assert!(refused > 100);
    Ok(())
}

#[test]
fn compress_fills_a_size_with_grids_that_the_operators_take() -> Result<()> {
    let (w, (_folder, graph)) = (text_weights(), scratch("float.onnx"));
    let (float, x) = (text_model(&w)?, tokens(&[48])?);
    std::fs::write(&graph, float.encode())?;
    let samples = Vec::from_iter((20..32).map(|len| tokens(&[len]).unwrap()));
    let run = |bytes, graph: &Path| {
        let compress = Compress::size(bytes).target(Target::Onnx(graph.into()));
        compress
            .steps(8)
            .run(source(&w), text, &samples, |model, x| model(x))
    };
    let mut errors = Vec::new();
    for size in [6_000, 9_000, 13_500] {
        let (model, qat, report) = run(size, &graph)?;
        let case = Case::of((model, qat), &x);
        let written = case.check(&format!("compress-{size}"), &float)?;
        assert_eq!(written.0.bytes, report.bytes);
        assert!(
            (size * 3 / 4..=size).contains(&report.bytes),
            "{}",
            written.0
        );
        assert_eq!(written.count("DequantizeLinear"), 0);
        errors.push(relative_error(
            &case.outputs()?,
            &interpreter::run(&float, &x)?,
        ));
    }
    assert!(
        errors[0] > 1.5 * errors[1] && errors[1] > 1.5 * errors[2],
        "{errors:?}"
    );
    assert_refused(run(3_000, &graph), &["does not fit", "ask for at least"]);
    assert_refused(run(9_000, &graph.with_extension("lost")), &["float.lost"]);
    Ok(())
}
