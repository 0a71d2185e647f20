//! Builds a model from a packed file, reading each tensor as its constructor asks for it.

use std::path::Path;
use std::sync::Arc;

use candle_core::{DType, Device, Result, Shape, Tensor, bail};
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, VarBuilder};

use super::file::Packed;
use crate::error::{Locate, listing};
use crate::ops::data::to_vec;
use crate::quant::qat::handle::{Qat, Start};
use crate::quant::weight::slot::Exported;

/// The limit on the elements of a tensor that the file gives only the shape of.
const MAX_SPENT: usize = 1 << 32;

struct Reader(Arc<Packed>);

impl Reader {
    fn spent(&self, name: &str) -> Option<&Vec<usize>> {
        self.0.description.constructor.spent.get(name)
    }
}

impl SimpleBackend for Reader {
    fn get(
        &self,
        shape: Shape,
        name: &str,
        _: Init,
        dtype: DType,
        device: &Device,
    ) -> Result<Tensor> {
        let tensor = self.get_unchecked(name, dtype, device)?;
        if tensor.shape() != &shape {
            bail!(
                "`{name}` has shape {:?}, but the model reads {shape:?}; build the model that was exported",
                tensor.dims()
            )
        }
        Ok(tensor)
    }

    fn get_unchecked(&self, name: &str, dtype: DType, device: &Device) -> Result<Tensor> {
        if let Some(shape) = self.spent(name) {
            let count = shape
                .iter()
                .try_fold(1usize, |count, &dim| count.checked_mul(dim));
            if count.is_none_or(|count| count > MAX_SPENT) {
                bail!("`{name}` claims the impossible shape {shape:?}")
            }
            // What the constructor computes from this is replaced by a stored tensor.
            return Tensor::new(f32::NAN, device)?.broadcast_as(&shape[..]);
        }
        let tensor = self.0.tensor(name, device)?;
        if tensor.dtype() != dtype {
            bail!(
                "`{name}` is {:?}, but the model reads it as {dtype:?}",
                tensor.dtype()
            )
        }
        Ok(tensor)
    }

    fn contains_tensor(&self, name: &str) -> bool {
        let Packed { file, description } = &*self.0;
        file.info(name).is_ok()
            || self.0.is_quantized(name)
            || description.aliases.contains_key(name)
            || self.spent(name).is_some()
    }
}

fn load<M>(
    path: &Path,
    device: &Device,
    start: fn(Arc<dyn Exported>) -> Start,
    build: impl FnOnce(&Qat, VarBuilder<'static>) -> Result<M>,
) -> Result<(M, Qat)> {
    let packed = Arc::new(Packed::open(path)?);
    let attempt = || {
        let description = &packed.description;
        let vb =
            VarBuilder::from_backend(Box::new(Reader(packed.clone())), DType::F32, device.clone());
        let (model, qat) = Qat::new(description.config.clone(), start(packed.clone()))
            .following(description.constructor.clone(), description.aliases.clone())
            .build(vb, build)?;
        let mut unread = packed.names();
        unread.retain(|name| !qat.has_read(name));
        for activation in qat
            .activations()
            .iter()
            .filter(|activation| !activation.is_dynamic())
        {
            let name = format!("{}/activations", activation.name);
            match to_vec(&packed.file.tensor(&name, DType::F32, &[2])?)?[..] {
                [scale, zero] if scale > 0.0 => activation.restore([scale, zero])?,
                _ => bail!("`{name}` is damaged: its scale is not positive"),
            }
            unread.remove(&name);
        }
        if !unread.is_empty() {
            bail!(
                "the model does not read {}; build the model that was exported",
                listing(unread)
            )
        }
        Ok((model, qat))
    };
    attempt().in_file(path)
}

impl Qat {
    /// Builds a model from a file that [`export`](Self::export) wrote, with the function that
    /// [`prepare`](Self::prepare) was given.
    ///
    /// The model gives the exported model's outputs bit for bit, and records no gradients. It
    /// computes in float: the file is small, but the memory it runs in is not.
    ///
    /// A [`Trainer`](crate::Trainer) can go on training its layers, from the file's codes and
    /// scales. Tensors that it uses outside them are constants.
    pub fn load<M>(
        path: impl AsRef<Path>,
        device: &Device,
        build: impl FnOnce(&Qat, VarBuilder<'static>) -> Result<M>,
    ) -> Result<(M, Self)> {
        load(path.as_ref(), device, Start::File, build)
    }

    /// As [`load`](Self::load), for inference alone: the weights stay packed, and linear layers and
    /// convolutions multiply with integers.
    ///
    /// For that they round their inputs to 8 bits, so the outputs differ from those of `load` by
    /// about a percent.
    pub fn load_integer<M>(
        path: impl AsRef<Path>,
        device: &Device,
        build: impl FnOnce(&Qat, VarBuilder<'static>) -> Result<M>,
    ) -> Result<(M, Self)> {
        load(path.as_ref(), device, Start::Packed, build)
    }
}
