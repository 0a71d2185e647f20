//! Makes a pretrained model small, and writes it into its float ONNX graph. `check_onnx.py` makes
//! that graph, calls this, and runs the results in ONNX Runtime.

#[path = "../inputs.rs"]
#[expect(dead_code, reason = "this program caches nothing")]
mod inputs;

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use candle_core::{DType, Module, Tensor};
use candle_nn::{Func, VarBuilder};
use candle_qat::compress::{Compress, Loss, Target};
use candle_qat::{Config, Granularity, OnnxOptions, Precision, Scheme};
use candle_transformers::models::bert::{self, BertModel};
use candle_transformers::models::resnet::resnet18;
use candle_transformers::models::whisper::{self, model::Whisper};
use clap::{Parser, ValueEnum};
use inputs::{CPU, Inputs};
use pretrained::sentences::{Batch, batches, embeddings, encode, tokenizer};

const TOKENS_A_SAMPLE: usize = 384;

#[derive(Clone, Copy, ValueEnum)]
enum Model {
    Minilm,
    Resnet,
    Whisper,
}

/// Writes small.onnx, rounding.onnx (whose products round their inputs) and check.safetensors.
#[derive(Parser)]
struct Args {
    model: Model,
    /// The model's float graph. For Whisper, that of its encoder.
    graph: PathBuf,
    /// The folder to write to.
    out: PathBuf,
    /// The most bytes that the file may take. Without it, all weights get 4 bits.
    #[arg(long, value_name = "BYTES")]
    size: Option<u64>,
    /// Also give the inputs of the layers static 8-bit grids.
    #[arg(long, conflicts_with = "size")]
    activations: bool,
    /// A budget of steps.
    #[arg(long, value_name = "N", default_value_t = 24)]
    steps: usize,
}

impl Args {
    /// The run for a graph of the whole model, with these grids unless a size is given.
    fn compress(&self, config: Config) -> Compress {
        let compress = match (self.size, self.activations) {
            (Some(bytes), _) => Compress::size(bytes),
            (None, true) => Compress::config(config.activations(Scheme::uint(8).asymmetric())),
            (None, false) => Compress::config(config),
        };
        compress
            .target(Target::Onnx(self.graph.clone()))
            .steps(self.steps)
    }
}

fn four_bits(granularity: Granularity) -> Scheme {
    let scheme = Scheme::int(4).signed_scales().precision(Precision::F16);
    scheme.granularity(granularity)
}

/// One call of `Compress`, and the export of its result.
struct Run<'a> {
    args: &'a Args,
    inputs: &'a Inputs,
    compress: Compress,
    options: OnnxOptions,
}

impl Run<'_> {
    /// `test` gives the graph's inputs by their names, and its `output`.
    fn finish<M, S>(
        self,
        build: impl Fn(VarBuilder<'static>) -> candle_core::Result<M>,
        samples: &[S],
        forward: impl Fn(&mut M, &S) -> candle_core::Result<Tensor>,
        test: impl Fn(&mut M) -> Result<HashMap<&'static str, Tensor>>,
    ) -> Result<()> {
        let (Args { graph, out, .. }, weights) = (self.args, self.inputs.weights()?);
        std::fs::create_dir_all(out)?;
        let (mut model, qat, _) =
            (self.compress).run(weights.clone(), |_, vb| build(vb), samples, forward)?;
        let report = qat.export_onnx_with(graph, out.join("small.onnx"), &self.options)?;
        println!("{report}");
        let rounding = self.options.round_inputs();
        drop(qat.export_onnx_with(graph, out.join("rounding.onnx"), &rounding)?);

        let mut check = qat.evaluate(|| test(&mut model))?;
        check.insert(
            "float_output",
            test(&mut build(weights)?)?["output"].clone(),
        );
        Ok(candle_core::safetensors::save(
            &check,
            out.join("check.safetensors"),
        )?)
    }
}

fn minilm(args: &Args) -> Result<()> {
    let inputs = &Inputs::prepare("sentence-transformers/all-MiniLM-L6-v2", "text", None)?;
    let config: bert::Config = inputs.config()?;
    let tokenizer = tokenizer(&inputs.model, config.max_position_embeddings)?;
    let mut samples = Vec::new();
    for sentences in encode(&tokenizer, &inputs.samples)?.chunks_mut(500) {
        samples.extend(batches(sentences, TOKENS_A_SAMPLE)?);
    }
    let tests = batches(&mut encode(&tokenizer, &inputs.tests[..32])?, 1 << 16)?.remove(0);
    let run = Run {
        args,
        inputs,
        compress: args.compress(Config::new(four_bits(Granularity::Group(32)))),
        options: OnnxOptions::default(),
    };
    run.finish(
        |vb| BertModel::load(vb, &config),
        &samples,
        |model, batch: &Batch| embeddings(model, batch),
        |model| {
            let (tokens, mask) = (tests.tokens.to_dtype(DType::I64)?, &tests.mask);
            let types = tokens.zeros_like()?;
            Ok(HashMap::from([
                ("output", model.forward(&tokens, &types, Some(mask))?),
                ("input_ids", tokens),
                ("token_type_ids", types),
                ("attention_mask", mask.to_dtype(DType::I64)?),
            ]))
        },
    )
}

fn resnet(args: &Args) -> Result<()> {
    let inputs = &Inputs::prepare("timm/resnet18.a1_in1k", "photos", None)?;
    let channels = |values: [f32; 3]| Tensor::from_slice(&values, (3, 1, 1), CPU);
    let pixels = |photos: &Tensor| {
        (photos.to_dtype(DType::F32)? / 255.0)?
            .broadcast_sub(&channels([0.485, 0.456, 0.406])?)?
            .broadcast_div(&channels([0.229, 0.224, 0.225])?)
    };
    let mut samples = inputs.batches("samples", 3)?;
    samples.truncate(2 * args.steps.max(4));
    let tests = pixels(&inputs.batches("tests", 16)?[0])?;
    let grids = Config::new(four_bits(Granularity::Channel));
    let run = Run {
        args,
        inputs,
        compress: args.compress(grids).loss(Loss::Kl),
        options: OnnxOptions::default(),
    };
    run.finish(
        |vb| resnet18(inputs.classes.len(), vb),
        &samples,
        |model: &mut Func, photos| model.forward(&pixels(photos)?),
        |model| Ok([("output", model.forward(&tests)?), ("input", tests.clone())].into()),
    )
}

/// candle builds the decoder too. It is frozen, and the graph of the encoder gets only that part.
fn whisper(args: &Args) -> Result<()> {
    anyhow::ensure!(
        args.size.is_none() && !args.activations,
        "--size and --activations need a graph of the whole model; leave them out for Whisper"
    );
    let inputs = &Inputs::prepare("openai/whisper-tiny", "speech", None)?;
    let config: whisper::Config = inputs.config()?;
    let tests = inputs.batches("tests", 2)?.remove(0);
    let grids = Config::new(four_bits(Granularity::Group(32)))
        .weights_for("model.encoder.conv1", four_bits(Granularity::Channel))
        .exclude("model.decoder")
        .freeze("model.decoder");
    let run = Run {
        args,
        inputs,
        compress: Compress::config(grids).steps(args.steps),
        options: OnnxOptions::default().part("model.encoder"),
    };
    let encode = |model: &mut Whisper, clips: &Tensor| model.encoder.forward(clips, true);
    run.finish(
        |vb| Whisper::load(&vb, config.clone()),
        &inputs.batches("samples", 1)?,
        encode,
        |model| Ok([("output", encode(model, &tests)?), ("input", tests.clone())].into()),
    )
}

fn main() -> ExitCode {
    let run = || {
        let args = Args::parse();
        match args.model {
            Model::Minilm => minilm(&args),
            Model::Resnet => resnet(&args),
            Model::Whisper => whisper(&args),
        }
    };
    // SAFETY: no other thread has been started.
    unsafe { pretrained::start(run) }
}
