//! Batch normalization. It stays in float, unless the model folds it into a layer.

use candle_core::{ModuleT, Result, Tensor};
use candle_nn::VarBuilder;
pub use candle_nn::batch_norm::BatchNormConfig;
use candle_qat::nn::drop_in::{self, RunningNorm};

/// [`candle_nn::BatchNorm`]. In a quantized model, `Qat::evaluate` and `Config::freeze` keep its
/// running statistics as they are.
#[derive(Clone, Debug)]
pub struct BatchNorm {
    pub(crate) plain: candle_nn::BatchNorm,
    ours: Option<RunningNorm>,
}

macro_rules! constructors {
    ($($function:ident($($argument:ident: $kind:ty),*);)*) => {$(
        #[doc = concat!("As [`candle_nn::BatchNorm::", stringify!($function), "`].")]
        pub fn $function(features: usize, mean: Tensor, variance: Tensor, $($argument: $kind),*) -> Result<Self> {
            let plain = candle_nn::BatchNorm::$function(features, mean, variance, $($argument),*)?;
            Ok(Self::adopt(plain, true))
        }
    )*};
}

impl BatchNorm {
    constructors! {
        new(weight: Tensor, bias: Tensor, eps: f64);
        new_no_bias(eps: f64);
        new_with_momentum(weight: Tensor, bias: Tensor, eps: f64, momentum: f64);
        new_no_bias_with_momentum(eps: f64, momentum: f64);
    }

    fn adopt(plain: candle_nn::BatchNorm, remove_mean: bool) -> Self {
        Self {
            ours: drop_in::batch_norm(&plain, remove_mean),
            plain,
        }
    }

    /// The running mean of each channel.
    pub fn running_mean(&self) -> &Tensor {
        self.plain.running_mean()
    }

    /// The running variance of each channel.
    pub fn running_var(&self) -> &Tensor {
        self.plain.running_var()
    }

    /// What is added to the variance.
    pub fn eps(&self) -> f64 {
        self.plain.eps()
    }

    /// The gain and the shift of each channel.
    pub fn weight_and_bias(&self) -> Option<(&Tensor, &Tensor)> {
        self.plain.weight_and_bias()
    }

    /// The share of the newest batch in the running statistics.
    pub fn momentum(&self) -> f64 {
        self.plain.momentum()
    }

    /// Normalizes by the batch's own statistics, and takes them into the running ones.
    pub fn forward_train(&self, x: &Tensor) -> Result<Tensor> {
        self.forward_t(x, true)
    }
}

impl ModuleT for BatchNorm {
    fn forward_t(&self, x: &Tensor, train: bool) -> Result<Tensor> {
        match &self.ours {
            Some(ours) => ours.forward_t(&crate::pooling::mended(x)?, train),
            None => self.plain.forward_t(x, train),
        }
    }
}

/// As [`candle_nn::batch_norm()`].
pub fn batch_norm<C: Into<BatchNormConfig>>(
    features: usize,
    config: C,
    vb: VarBuilder,
) -> Result<BatchNorm> {
    let config = config.into();
    Ok(BatchNorm::adopt(
        candle_nn::batch_norm(features, config, vb)?,
        config.remove_mean,
    ))
}
