//! Every item that release 9bcfe0e of this crate defines itself, with the signature and the traits
//! that it had there. Add each new release's items, and edit none.
#![allow(clippy::type_complexity, reason = "the types are the test")]

use std::fmt::Debug;
use std::ops::DerefMut;

use candle_core::{D, Module, ModuleT, Result, Tensor};
use candle_nn::kv_cache as plain;
use candle_qat_nn::attention::{AttnMask, flash_attn};
use candle_qat_nn::kv_cache::{ConcatKvCache, KvCache, RotatingKvCache};
use candle_qat_nn::*;

macro_rules! signatures {
    ($($item:expr => $signature:ty;)*) => { $(let _: $signature = $item;)* };
}

macro_rules! traits {
    ([$($bounds:tt)*] $($kind:ty),*) => {{
        fn has<T: Clone + Debug + Send + Sync + Unpin + $($bounds)*>() {}
        $(has::<$kind>();)*
    }};
}

macro_rules! convolution {
    ($layer:ident, $config:ident, $($function:ident),*) => {
        traits!([Module] $layer);
        signatures! {
            $layer::new => fn(Tensor, Option<Tensor>, $config) -> $layer;
            $layer::config => fn(&$layer) -> &$config;
            $layer::weight => fn(&$layer) -> &Tensor;
            $layer::bias => fn(&$layer) -> Option<&Tensor>;
            $($function => fn(usize, usize, usize, $config, Vb) -> Result<$layer>;
            conv::$function => fn(usize, usize, usize, $config, Vb) -> Result<conv::$layer>;)*
        }
    };
}

type Vb = VarBuilder<'static>;
type Pair = (Tensor, Tensor);

const _: fn() = || {
    traits!([Module] Linear, Embedding, LayerNorm, RmsNorm, GroupNorm, Func<'static>);
    traits!([ModuleT] BatchNorm, FuncT<'static>);
    traits!([DerefMut<Target = plain::KvCache>] KvCache);
    traits!([DerefMut<Target = plain::RotatingKvCache>] RotatingKvCache);
    traits!([DerefMut<Target = plain::ConcatKvCache>] ConcatKvCache);
    convolution!(Conv1d, Conv1dConfig, conv1d, conv1d_no_bias);
    convolution!(Conv2d, Conv2dConfig, conv2d, conv2d_no_bias);
    convolution!(
        ConvTranspose1d,
        ConvTranspose1dConfig,
        conv_transpose1d,
        conv_transpose1d_no_bias
    );
    convolution!(
        ConvTranspose2d,
        ConvTranspose2dConfig,
        conv_transpose2d,
        conv_transpose2d_no_bias
    );

    signatures! {
        Conv2d::absorb_bn => fn(&Conv2d, &BatchNorm) -> Result<Conv2d>;
        Linear::new => fn(Tensor, Option<Tensor>) -> linear::Linear;
        Linear::weight => fn(&Linear) -> &Tensor;
        Linear::bias => fn(&Linear) -> Option<&Tensor>;
        linear => fn(usize, usize, Vb) -> Result<Linear>;
        linear_no_bias => fn(usize, usize, Vb) -> Result<Linear>;
        linear_b => fn(usize, usize, bool, Vb) -> Result<Linear>;
        Embedding::new => fn(Tensor, usize) -> embedding::Embedding;
        Embedding::embeddings => fn(&Embedding) -> &Tensor;
        Embedding::hidden_size => fn(&Embedding) -> usize;
        embedding => fn(usize, usize, Vb) -> Result<Embedding>;

        LayerNorm::new => fn(Tensor, Tensor, f64) -> layer_norm::LayerNorm;
        [LayerNorm::new_no_bias, LayerNorm::rms_norm] => [fn(Tensor, f64) -> LayerNorm; 2];
        LayerNorm::weight => fn(&LayerNorm) -> &Tensor;
        LayerNorm::bias => fn(&LayerNorm) -> Option<&Tensor>;
        LayerNorm::eps => fn(&LayerNorm) -> f64;
        LayerNorm::remove_mean => fn(&LayerNorm) -> bool;
        layer_norm => fn(usize, f64, Vb) -> Result<LayerNorm>;
        layer_norm_no_bias => fn(usize, f64, Vb) -> Result<LayerNorm>;
        layer_norm => fn(usize, layer_norm::LayerNormConfig, Vb) -> Result<LayerNorm>;
        RmsNorm::new => fn(Tensor, f64) -> layer_norm::RmsNorm;
        RmsNorm::into_inner => fn(RmsNorm) -> LayerNorm;
        RmsNorm::weight => fn(&RmsNorm) -> &Tensor;
        RmsNorm::eps => fn(&RmsNorm) -> f64;
        RmsNorm::forward_diff => fn(&RmsNorm, &Tensor) -> Result<Tensor>;
        rms_norm => fn(usize, f64, Vb) -> Result<RmsNorm>;
        GroupNorm::new => fn(Tensor, Tensor, usize, usize, f64) -> Result<group_norm::GroupNorm>;
        group_norm => fn(usize, usize, f64, Vb) -> Result<GroupNorm>;
        BatchNorm::new => fn(usize, Tensor, Tensor, Tensor, Tensor, f64) -> Result<batch_norm::BatchNorm>;
        BatchNorm::new_no_bias => fn(usize, Tensor, Tensor, f64) -> Result<BatchNorm>;
        BatchNorm::new_with_momentum => fn(usize, Tensor, Tensor, Tensor, Tensor, f64, f64) -> Result<BatchNorm>;
        BatchNorm::new_no_bias_with_momentum => fn(usize, Tensor, Tensor, f64, f64) -> Result<BatchNorm>;
        [BatchNorm::running_mean, BatchNorm::running_var] => [fn(&BatchNorm) -> &Tensor; 2];
        [BatchNorm::eps, BatchNorm::momentum] => [fn(&BatchNorm) -> f64; 2];
        BatchNorm::weight_and_bias => fn(&BatchNorm) -> Option<(&Tensor, &Tensor)>;
        BatchNorm::forward_train => fn(&BatchNorm, &Tensor) -> Result<Tensor>;
        batch_norm => fn(usize, f64, Vb) -> Result<BatchNorm>;
        batch_norm => fn(usize, batch_norm::BatchNormConfig, Vb) -> Result<BatchNorm>;

        [Func::new, func] => [fn(fn(&Tensor) -> Result<Tensor>) -> func::Func<'static>; 2];
        [FuncT::new, func_t] => [fn(fn(&Tensor, bool) -> Result<Tensor>) -> func::FuncT<'static>; 2];
        KvCache::new => fn(usize, usize) -> KvCache;
        RotatingKvCache::new => fn(usize, usize) -> RotatingKvCache;
        ConcatKvCache::new => fn(usize) -> ConcatKvCache;
        KvCache::append => fn(&mut KvCache, &Tensor, &Tensor) -> Result<Pair>;
        RotatingKvCache::append => fn(&mut RotatingKvCache, &Tensor, &Tensor) -> Result<Pair>;
        ConcatKvCache::append => fn(&mut ConcatKvCache, &Tensor, &Tensor) -> Result<Pair>;
        ConcatKvCache::into_inner => fn(ConcatKvCache) -> Option<Pair>;

        ops::softmax => fn(&Tensor, D) -> Result<Tensor>;
        ops::softmax => fn(&Tensor, usize) -> Result<Tensor>;
        ops::softmax_last_dim => fn(&Tensor) -> Result<Tensor>;
        ops::rms_norm => fn(&Tensor, &Tensor, f32) -> Result<Tensor>;
        ops::layer_norm => fn(&Tensor, &Tensor, &Tensor, f32) -> Result<Tensor>;
        ops::sdpa => fn(&Tensor, &Tensor, &Tensor, Option<&Tensor>, bool, f32, f32) -> Result<Tensor>;
        [rotary_emb::rope, rotary_emb::rope_i, rotary_emb::rope_thd] => [fn(&Tensor, &Tensor, &Tensor) -> Result<Tensor>; 3];
        flash_attn::<f32> => fn(&Tensor, &Tensor, &Tensor, f32, AttnMask, Option<f32>, Option<f32>) -> Result<Tensor>;
    }
};
