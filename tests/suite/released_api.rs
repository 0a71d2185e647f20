//! Every public item of releases 25312d5 and 9bcfe0e, with the signature and the traits that it
//! had there. A change that breaks a program written against one stops this file from compiling.
//! Add each new release's items, and edit none. candle-qat-nn has its own in its tests.
#![allow(clippy::type_complexity, reason = "the types are the test")]

use std::collections::HashMap;
use std::fmt::{Debug, Display};
use std::ops::RangeInclusive;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;

use candle_core::backprop::GradStore;
use candle_core::{Device, Module, ModuleT, Result, Shape, Tensor, Var};
use candle_nn::{
    BatchNormConfig, Conv1dConfig, Conv2dConfig, Init, LayerNormConfig, Optimizer, ParamsAdamW,
    VarBuilder,
};
use candle_qat::nn::{self, Conv1d, Conv2d, Embedding, Foldable, Linear, WithBatchNorm};
use candle_qat::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

macro_rules! signatures {
    ($($item:expr => $signature:ty;)*) => { $(let _: $signature = $item;)* };
}

macro_rules! traits {
    ([$($bounds:tt)*] $($kind:ty),*) => {{
        fn has<T: Debug + Send + Sync + Unpin + $($bounds)*>() {}
        $(has::<$kind>();)*
    }};
}

type Vb = VarBuilder<'static>;
type Build = fn(&Qat, VarBuilder) -> Result<u8>;
type File = &'static Path;

const _: fn() = || {
    traits!([Copy + Eq + UnwindSafe] Curve);
    traits!([Copy + PartialEq + UnwindSafe] Rounding);
    traits!([Copy + Eq + Serialize + DeserializeOwned] Granularity, Precision, Method);
    traits!([Copy + PartialEq + Serialize + DeserializeOwned] Calibration, Scaling, Scheme);
    traits!([Clone + PartialEq + UnwindSafe + Serialize + DeserializeOwned] Config, Schedule, Ramp);
    traits!([Clone + Display] Scheme, Summary);
    traits!([Clone] Qat, Weight, SmoothRound, LayerSummary, ParamGroup, Batches, BlockTuner);
    traits!([Clone + Module] Quantizer, Embedding, nn::RmsNorm, nn::LayerNorm);
    traits!([Clone + Foldable] Linear, Conv1d, Conv2d);
    traits!([Clone + ModuleT] WithBatchNorm<Linear>, WithBatchNorm<Conv1d>, WithBatchNorm<Conv2d>);
    traits!([Optimizer<Config = ParamsAdamW>] Adam);
    traits!([Sized] Trainer);

    let k = 1f64;
    let _ = [Curve::Sigmoid, Curve::Normalized];
    let _ = [
        Rounding::Sigmoid { k },
        Rounding::Normalized { k },
        Rounding::SigmoidSlope { k },
        Rounding::NormalizedSlope { k },
        Rounding::Ste,
        Rounding::Hard,
    ];
    let _ = [
        Granularity::Tensor,
        Granularity::Channel,
        Granularity::Group(1usize),
        Granularity::Token,
    ];
    let _ = [Precision::F32, Precision::F16, Precision::Bf16];
    let _ = [
        Calibration::MinMax,
        Calibration::MovingAverage(k),
        Calibration::Percentile(k),
        Calibration::LeastError,
    ];
    let _ = [
        Scaling::Fixed,
        Scaling::Dynamic,
        Scaling::Tracked(k),
        Scaling::Learned,
        Scaling::LearnedOutput,
    ];
    let _ = [Method::Sigmoid, Method::Normalized, Method::Ste];
    let _ = [
        Ramp::Geometric,
        Ramp::Linear,
        Ramp::Cosine,
        Ramp::Custom(vec![k]),
    ];

    signatures! {
        round_sigmoid => fn(&Tensor, f64) -> Result<Tensor>;
        round_normalized => fn(&Tensor, f64) -> Result<Tensor>;
        round_ste => fn(&Tensor) -> Result<Tensor>;
        fake_quantize => fn(&Tensor, &Tensor, Option<&Tensor>, RangeInclusive<i32>, Rounding) -> Result<Tensor>;
        Rounding::sharpness => fn(Rounding) -> Option<f64>;
        SmoothRound::new => fn(Curve, f64) -> SmoothRound;
        SmoothRound::learned => fn(Curve, &Tensor) -> SmoothRound;
        SmoothRound::neighbours => fn(SmoothRound, usize) -> SmoothRound;
        SmoothRound::apply => fn(&SmoothRound, &Tensor) -> Result<Tensor>;

        [Scheme::int, Scheme::uint] => [fn(u8) -> Scheme; 2];
        Scheme::ternary => fn() -> Scheme;
        [Scheme::narrow, Scheme::asymmetric, Scheme::signed_scales] => [fn(Scheme) -> Scheme; 3];
        Scheme::granularity => fn(Scheme, Granularity) -> Scheme;
        Scheme::precision => fn(Scheme, Precision) -> Scheme;
        Scheme::calibration => fn(Scheme, Calibration) -> Scheme;
        Scheme::scaling => fn(Scheme, Scaling) -> Scheme;
        Config::new => fn(Scheme) -> Config;
        Config::float => fn() -> Config;
        Config::activations => fn(Config, Scheme) -> Config;
        Config::method => fn(Config, Method) -> Config;
        Config::learned_sharpness => fn(Config) -> Config;
        [Config::weights_for, Config::activations_for] => [fn(Config, &str, Scheme) -> Config; 2];
        [Config::exclude, Config::freeze] => [fn(Config, &str) -> Config; 2];

        Qat::prepare::<u8> => fn(Config, Vb, Build) -> Result<(u8, Qat)>;
        Qat::load::<u8> => fn(File, &'static Device, Build) -> Result<(u8, Qat)>;
        Qat::export => fn(&Qat, File) -> Result<()>;
        Qat::calibrate => fn(&Qat, Box<dyn FnOnce() -> Result<()>>) -> Result<()>;
        Qat::evaluate::<u8> => fn(&Qat, Box<dyn FnOnce() -> u8>) -> u8;
        Qat::set_rounding => fn(&Qat, Rounding) -> Result<()>;
        Qat::rounding => fn(&Qat) -> Rounding;
        Qat::anneal => fn(&Qat, &Schedule, usize) -> Result<()>;
        Qat::vars => fn(&Qat) -> Vec<Var>;
        Qat::named_vars => fn(&Qat) -> Vec<(String, Var)>;
        Qat::tensors => fn(&Qat) -> Result<HashMap<String, Tensor>>;
        Qat::summary => fn(&Qat) -> Result<Summary>;
        Qat::rounding_gap => fn(&Qat) -> Result<f64>;
        Summary::layers => fn(&Summary) -> &[LayerSummary];
        |row| (row.name, row.scheme, row.bytes, row.error, row.clipped) => fn(LayerSummary) -> (String, Option<Scheme>, usize, Option<f64>, Option<f64>);

        Qat::quantizer => fn(&Qat, Vb) -> Result<Quantizer>;
        Qat::weight => fn(&Qat, Shape, &str, Init, &Vb) -> Result<Weight>;
        Weight::tensor => fn(&Weight) -> Result<Tensor>;
        Qat::linear => fn(&Qat, usize, usize, Vb) -> Result<Linear>;
        Qat::linear_no_bias => fn(&Qat, usize, usize, Vb) -> Result<Linear>;
        Qat::conv1d => fn(&Qat, usize, usize, usize, Conv1dConfig, Vb) -> Result<Conv1d>;
        Qat::conv1d_no_bias => fn(&Qat, usize, usize, usize, Conv1dConfig, Vb) -> Result<Conv1d>;
        Qat::conv2d => fn(&Qat, usize, usize, usize, Conv2dConfig, Vb) -> Result<Conv2d>;
        Qat::conv2d_no_bias => fn(&Qat, usize, usize, usize, Conv2dConfig, Vb) -> Result<Conv2d>;
        Qat::embedding => fn(&Qat, usize, usize, Vb) -> Result<Embedding>;
        Embedding::tied_head => fn(&Embedding, &Qat, Vb) -> Result<Linear>;
        Qat::batch_norm::<Linear> => fn(&Qat, Linear, f64, Vb) -> Result<WithBatchNorm<Linear>>;
        Qat::batch_norm => fn(&Qat, Conv2d, BatchNormConfig, Vb) -> Result<WithBatchNorm<Conv2d>>;
        nn::rms_norm => fn(usize, f64, Vb) -> Result<nn::RmsNorm>;
        nn::layer_norm => fn(usize, f64, Vb) -> Result<nn::LayerNorm>;
        nn::layer_norm => fn(usize, LayerNormConfig, Vb) -> Result<nn::LayerNorm>;
        nn::softmax_last_dim => fn(&Tensor) -> Result<Tensor>;
        nn::rope => fn(&Tensor, &Tensor, &Tensor) -> Result<Tensor>;
        nn::max_pool2d => fn(&Tensor, usize, usize) -> Result<Tensor>;

        Schedule::new => fn(usize) -> Schedule;
        Schedule::steps => fn(&Schedule) -> usize;
        Schedule::ramp => fn(Schedule, Ramp) -> Schedule;
        [Schedule::sharpness, Schedule::betas] => [fn(Schedule, f64, f64) -> Schedule; 2];
        [Schedule::hard_finish, Schedule::grid_rate, Schedule::scale_rate, Schedule::float_rate] => [fn(Schedule, f64) -> Schedule; 4];
        Trainer::new => fn(&Qat, Schedule) -> Result<Trainer>;
        Trainer::step => fn(&mut Trainer, &Tensor) -> Result<()>;
        Trainer::steps_done => fn(&Trainer) -> usize;
        Trainer::is_finished => fn(&Trainer) -> bool;
        Trainer::save => fn(&Trainer, File) -> Result<()>;
        Trainer::load => fn(&mut Trainer, File) -> Result<()>;
        ParamGroup::new => fn(Vec<(String, Var)>, ParamsAdamW) -> ParamGroup;
        Adam::with_groups => fn([ParamGroup; 1]) -> Result<Adam>;
        Adam::set_group_rate => fn(&mut Adam, usize, f64) -> Result<()>;
        Adam::state => fn(&Adam) -> Result<HashMap<String, Tensor>>;
        Adam::load_state => fn(&mut Adam, &HashMap<String, Tensor>) -> Result<()>;
        Batches::new => fn(usize, usize, u64) -> Result<Batches>;
        Batches::indices => fn(&mut Batches, usize, &Device) -> Result<Tensor>;
        BlockTuner::new => fn(Schedule, usize) -> BlockTuner;
        BlockTuner::seed => fn(BlockTuner, u64) -> BlockTuner;
        BlockTuner::weights => fn(BlockTuner, &Tensor) -> BlockTuner;
        BlockTuner::tune => fn(&BlockTuner, &Qat, &Linear, &Tensor, &Tensor, Box<dyn FnMut(usize)>) -> Result<()>;
        check_gradients => fn(Vec<(String, Var)>, &GradStore) -> Result<()>;
        distillation_loss => fn(&Tensor, &Tensor, f64) -> Result<Tensor>;
        seeded_var_builder => fn(u64, &Device) -> Vb;
    }
};

#[cfg(feature = "llm")]
const _: fn() = || {
    use candle_qat::llm::{Format, Model, Progress, Quantize, Score, Text};

    traits!([Copy + Eq] Format, Progress);
    traits!([Copy + PartialEq] Score);
    traits!([Clone + UnwindSafe] Quantize, Text);
    traits!([Sized] Model);
    let _ = [
        Format::Q4_0,
        Format::Q4_1,
        Format::Q5_0,
        Format::Q8_0,
        Format::Int {
            bits: 4u8,
            group_size: 1usize,
        },
    ];
    signatures! {
        Model::open => fn(File, &Device) -> Result<Model>;
        Model::logits => fn(&Model, &[u32]) -> Result<Tensor>;
        Model::tokenize => fn(&Model, &Text, usize) -> Result<Vec<u32>>;
        Model::score => fn(&Model, &Text, usize, usize, Option<&Model>) -> Result<Score>;
        Text::new => fn(&'static str) -> Text;
        Text::open => fn(File) -> Result<Text>;
        Quantize::new => fn(Format) -> Quantize;
        Quantize::method => fn(Quantize, Option<Method>) -> Quantize;
        [Quantize::steps, Quantize::distil_steps, Quantize::windows, Quantize::context, Quantize::batch] => [fn(Quantize, usize) -> Quantize; 5];
        Quantize::seed => fn(Quantize, u64) -> Quantize;
        Quantize::run => fn(&Quantize, &Model, &Text, File, Box<dyn FnMut(Progress)>) -> Result<()>;
        |at| (at.done, at.total, at.block, at.resumed) => fn(Progress) -> (usize, usize, Option<usize>, bool);
        |score| (score.perplexity, score.kl_divergence, score.tokens) => fn(Score) -> (f64, Option<f64>, usize);
    }
};

// What release 9bcfe0e added.
const _: fn() = || {
    use candle_core::Error;
    use candle_core::quantized::GgmlDType;
    use candle_qat::parallel::{Collective, Team};

    /// It has only the methods that a user had to write.
    #[derive(Debug)]
    struct Alone;
    impl Collective for Alone {
        fn rank(&self) -> usize {
            0
        }
        fn ranks(&self) -> usize {
            1
        }
        fn gather(&self, bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
            Ok(vec![bytes.to_vec()])
        }
        fn sum(&self, values: &Tensor) -> Result<Tensor> {
            Ok(values.clone())
        }
    }
    type Blocks = &'static [&'static str];
    type Steps = Box<dyn FnMut(usize)>;

    traits!([Copy + Eq + Default + UnwindSafe] Products);
    traits!([Clone + UnwindSafe] Codes, GgufReport, GgufTensor);
    traits!([Display] GgufReport);
    traits!([Clone + Default + UnwindSafe + RefUnwindSafe] Team);
    let _ = [Products::F32, Products::Bf16];
    let _: Box<dyn Collective> = Box::new(Alone);
    let _: Vec<u8> = Team::alone().share([1u8]).collect();

    signatures! {
        round_table => fn(&Tensor, &[f64], f64) -> Result<Tensor>;
        Scheme::table => fn(&[f32]) -> Result<Scheme>;
        Scheme::nf4 => fn() -> Scheme;
        Config::lora => fn(Config, &str, usize) -> Config;

        Qat::load_integer::<u8> => fn(File, &'static Device, Build) -> Result<(u8, Qat)>;
        [Qat::export_gguf, Qat::export_gguf_f16_scales] => [fn(&Qat, File) -> Result<GgufReport>; 2];
        Qat::codes => fn(&Qat, &str) -> Result<Codes>;
        Qat::join => fn(&Qat, &Team) -> Result<()>;
        Qat::set_products => fn(&Qat, Products);
        Codes::scheme => fn(&Codes) -> Scheme;
        Codes::shape => fn(&Codes) -> &[usize];
        Codes::codes => fn(&Codes) -> Vec<i32>;
        [Codes::table, Codes::zero_points] => [fn(&Codes) -> Option<&[f32]>; 2];
        Codes::scales => fn(&Codes) -> &[f32];
        Codes::run => fn(&Codes) -> usize;
        Codes::dequantize => fn(&Codes, &Device) -> Result<Tensor>;
        Summary::floats => fn(&Summary) -> &[LayerSummary];
        Summary::bytes => fn(&Summary) -> usize;
        |row| row.note => fn(LayerSummary) -> Option<String>;
        |report| (report.tensors, report.dropped_activations) => fn(GgufReport) -> (Vec<GgufTensor>, Vec<String>);
        |t| (t.name, t.dtype, t.bytes, t.unpacked, t.rounded_scales) => fn(GgufTensor) -> (String, GgmlDType, usize, Option<String>, bool);

        Trainer::clip_norm => fn(Trainer, f64) -> Result<Trainer>;
        Trainer::accumulate => fn(&mut Trainer, &Tensor) -> Result<()>;
        BlockTuner::tune_model::<u8> => fn(&BlockTuner, &Qat, Blocks, &[u8], fn(&u8) -> Result<Tensor>, Steps) -> Result<()>;
        BlockTuner::tune_block::<u8> => fn(&BlockTuner, &Qat, &str, &[u8], fn(&u8) -> Result<(Tensor, Tensor)>, Steps) -> Result<()>;

        Team::alone => fn() -> Team;
        Team::new => fn(Alone) -> Result<Team>;
        Team::from_launcher => fn() -> Result<Team>;
        [Team::rank, Team::ranks, Team::rank_on_host] => [fn(&Team) -> usize; 3];
        Team::run::<u8, Error> => fn(&Team, Box<dyn FnOnce() -> Result<u8>>) -> Result<u8>;
        Team::require_same => fn(&Team, &str, &str) -> Result<()>;
        Collective::rank_on_host => fn(&Alone) -> usize;
    }
};

#[cfg(feature = "llm")]
const _: fn() = || {
    use std::collections::BTreeMap;

    use candle_qat::llm::{
        Format, Model, Progress, Quantize, Report, Score, Stage, TensorType, Text,
    };
    use candle_qat::parallel::Team;

    traits!([Copy + Eq + UnwindSafe] Stage);
    traits!([Copy + Eq + std::hash::Hash + UnwindSafe] TensorType);
    traits!([Clone + PartialEq + UnwindSafe] Report);
    let _ = [
        Stage::Writing,
        Stage::Blocks,
        Stage::LastPass,
        Stage::Report,
        Stage::Survey,
        Stage::Embedding,
    ];
    {
        use Format::*;
        let _ = [
            Size(1u64),
            Q2_0,
            Q2_K_S,
            Q2_K,
            Q3_K_S,
            Q3_K_M,
            Q3_K_L,
            IQ4_XS,
        ];
        let _ = [IQ4_NL, Q4_K_S, Q4_K_M, Q5_K_S, Q5_K_M, Q5_1, Q6_K];
    }
    {
        use TensorType::*;
        let _ = [F32, F16, BF16, Q2_0, Q4_0, Q4_1, Q5_0, Q5_1, Q8_0];
        let _ = [Q2_K, Q3_K, Q4_K, Q5_K, Q6_K, IQ4_NL, IQ4_XS];
    }
    signatures! {
        Text::generated => fn() -> Text;
        Text::as_str => fn(&Text) -> &str;
        Quantize::products => fn(Quantize, Products) -> Quantize;
        Quantize::embedding => fn(Quantize, TensorType) -> Quantize;
        Quantize::for_candle => fn(Quantize) -> Quantize;
        Quantize::team => fn(Quantize, &Team) -> Quantize;
        Quantize::file_size => fn(&Quantize, &Model) -> Result<u64>;
        Quantize::run_and_report => fn(&Quantize, &Model, &Text, File, Box<dyn FnMut(Progress)>) -> Result<Report>;
        |at| at.stage => fn(Progress) -> Stage;
        |score| score.equal_choices => fn(Score) -> Option<f64>;
        |r| (r.bytes, r.bits_per_weight, r.types) => fn(Report) -> (u64, f64, BTreeMap<String, usize>);
        |r| [r.tuned, r.untuned] => fn(Report) -> [Option<Score>; 2];
    }
};

#[cfg(feature = "cli")]
#[test]
fn the_command_keeps_its_flags_and_their_values() {
    let commands = [
        (
            "quantize",
            "--text --format --group-size --out --rounding --steps --distil-steps --windows --context --batch --seed --device \
             q4_0 q4_1 q5_0 q8_0 int2 int3 int4 int8 sigmoid normalized ste nearest cpu cuda metal",
        ),
        (
            "quantize",
            "--size --embedding --for-candle --products --json bf16 f32 q2_0 q2_k_s q2_k q3_k_s q3_k_m q3_k_l \
             iq4_xs iq4_nl q4_k_s q4_k_m q5_k_s q5_k_m q5_1 q6_k q3_k q4_k q5_k",
        ),
        (
            "perplexity",
            "--text --context --windows --reference --json --device",
        ),
    ];
    for (command, words) in commands {
        let help = std::process::Command::new(env!("CARGO_BIN_EXE_candle-qat"))
            .args([command, "--help"])
            .output()
            .unwrap();
        let help = String::from_utf8(help.stdout).unwrap();
        for word in words.split(' ') {
            assert!(
                help.split([' ', '\n', ',', ']', ':'])
                    .any(|found| found == word),
                "{command} lacks {word}"
            );
        }
    }
}
