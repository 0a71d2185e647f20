//! Convolutions, and transposed ones.

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;
pub use candle_nn::conv::*;
use candle_qat::nn::drop_in::{Kind, Layer};

use crate::batch_norm::BatchNorm;
use crate::layer::Either;

macro_rules! convolution {
    ($layer:ident, $config:ident, $kind:expr, $($function:ident),*) => {
        #[doc = concat!("[`candle_nn::", stringify!($layer), "`], quantized as the model's configuration says.")]
        #[derive(Clone, Debug)]
        pub struct $layer(Either<candle_nn::$layer>, $config);

        impl $layer {
            /// A layer of these tensors, named after its weight.
            pub fn new(weight: Tensor, bias: Option<Tensor>, config: $config) -> Self {
                Self::adopt(candle_nn::$layer::new(weight, bias, config), None)
            }

            fn adopt(plain: candle_nn::$layer, name: Option<&str>) -> Self {
                let config = *plain.config();
                let ours = Layer::new($kind(config), plain.weight(), plain.bias(), name);
                Self(Either::new(ours, plain), config)
            }

            /// The padding, the stride and the like.
            pub fn config(&self) -> &$config {
                &self.1
            }

            /// The weight, as the model rounds it now.
            pub fn weight(&self) -> &Tensor {
                self.0.weight(candle_nn::$layer::weight)
            }

            /// The bias.
            pub fn bias(&self) -> Option<&Tensor> {
                self.0.bias(candle_nn::$layer::bias)
            }
        }

        impl Module for $layer {
            fn forward(&self, x: &Tensor) -> Result<Tensor> {
                self.0.forward(x)
            }
        }

        $(
            #[doc = concat!("As [`candle_nn::", stringify!($function), "`].")]
            pub fn $function(
                inputs: usize,
                outputs: usize,
                kernel: usize,
                config: $config,
                vb: VarBuilder,
            ) -> Result<$layer> {
                let name = vb.prefix();
                let plain = candle_nn::$function(inputs, outputs, kernel, config, vb)?;
                Ok($layer::adopt(plain, Some(&name)))
            }
        )*
    };
}

fn transposed_line(config: ConvTranspose1dConfig) -> Kind {
    Kind::Transposed(1, config)
}

fn transposed_plane(config: ConvTranspose2dConfig) -> Kind {
    let ConvTranspose2dConfig {
        padding,
        output_padding,
        stride,
        dilation,
    } = config;
    Kind::Transposed(
        2,
        ConvTranspose1dConfig {
            padding,
            output_padding,
            stride,
            dilation,
            groups: 1,
        },
    )
}

convolution!(Conv1d, Conv1dConfig, Kind::Conv1d, conv1d, conv1d_no_bias);
convolution!(Conv2d, Conv2dConfig, Kind::Conv2d, conv2d, conv2d_no_bias);
convolution!(
    ConvTranspose1d,
    ConvTranspose1dConfig,
    transposed_line,
    conv_transpose1d,
    conv_transpose1d_no_bias
);
convolution!(
    ConvTranspose2d,
    ConvTranspose2dConfig,
    transposed_plane,
    conv_transpose2d,
    conv_transpose2d_no_bias
);

impl Conv2d {
    /// A layer with `norm` folded in. The folded weight is then what is quantized and trained.
    pub fn absorb_bn(&self, norm: &BatchNorm) -> Result<Self> {
        let plain = candle_nn::Conv2d::new(self.weight().clone(), self.bias().cloned(), self.1);
        Ok(Self::adopt(plain.absorb_bn(&norm.plain)?, None))
    }
}
