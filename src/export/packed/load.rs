//! Builds a model from a packed file, reading each tensor as its constructor asks for it.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use candle_core::{DType, Device, Result, Shape, Tensor, bail};
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, VarBuilder};

use super::file::Packed;
use crate::error::{Locate, listing};
use crate::export::container::{Container, Pieces};
use crate::ops::data::to_vec;
use crate::quant::qat::handle::{Qat, Start};
use crate::quant::weight::slot::Exported;

/// The limit on the elements of a tensor that the file gives only the shape of.
const MAX_SPENT: u64 = 1 << 32;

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
            if count.is_none_or(|count| count as u64 > MAX_SPENT) {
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

/// Where a packed file is.
enum Origin<'a> {
    File(&'a Path),
    Memory(Cow<'a, [u8]>),
}

fn load<M>(
    origin: Origin,
    device: &Device,
    start: fn(Arc<dyn Exported>) -> Start,
    build: impl FnOnce(&Qat, VarBuilder<'static>) -> Result<M>,
) -> Result<(M, Qat)> {
    let (pieces, place) = match origin {
        Origin::File(path) => (Pieces::open(path), path.display().to_string()),
        Origin::Memory(bytes) => (
            Ok(Pieces::in_memory(bytes.into_owned())),
            "the model in memory".to_owned(),
        ),
    };
    let attempt = || {
        let packed = Arc::new(Packed::new(Container::parse(pieces?)?)?);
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
    attempt().at(place)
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
        load(Origin::File(path.as_ref()), device, Start::File, build)
    }

    /// As [`load`](Self::load), for inference alone: the weights stay packed, and linear layers and
    /// convolutions multiply with integers.
    ///
    /// For that they round their inputs to 8 bits, so the outputs differ from those of `load` by
    /// about a percent. They also round the levels of a [table](crate::Scheme::table), each by at
    /// most 0.2% of the table's range.
    pub fn load_integer<M>(
        path: impl AsRef<Path>,
        device: &Device,
        build: impl FnOnce(&Qat, VarBuilder<'static>) -> Result<M>,
    ) -> Result<(M, Self)> {
        load(Origin::File(path.as_ref()), device, Start::Packed, build)
    }

    /// As [`load`](Self::load), from the bytes of such a file, and with the same checks. It opens no
    /// file, so it also works in a browser.
    ///
    /// The model keeps the bytes: a `Vec` is moved into it, and a slice is copied.
    pub fn load_bytes<'a, M>(
        bytes: impl Into<Cow<'a, [u8]>>,
        device: &Device,
        build: impl FnOnce(&Qat, VarBuilder<'static>) -> Result<M>,
    ) -> Result<(M, Self)> {
        load(Origin::Memory(bytes.into()), device, Start::File, build)
    }

    /// As [`load_integer`](Self::load_integer), from bytes as [`load_bytes`](Self::load_bytes)
    /// takes them.
    pub fn load_integer_bytes<'a, M>(
        bytes: impl Into<Cow<'a, [u8]>>,
        device: &Device,
        build: impl FnOnce(&Qat, VarBuilder<'static>) -> Result<M>,
    ) -> Result<(M, Self)> {
        load(Origin::Memory(bytes.into()), device, Start::Packed, build)
    }
}
