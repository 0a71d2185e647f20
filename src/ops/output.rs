//! The result of an op, before it becomes a node of the graph. A node must own its storage.

use candle_core::backend::BackendStorage;
use candle_core::op::{BackpropOp, Mul};
use candle_core::{CpuStorage, Result, Shape, Storage, Tensor, bail};

use super::device::DIFFERENT_DEVICES;

pub(super) enum Output {
    Storage(Storage, Shape),
    /// From tensor ops, in a storage that none of the op's inputs has. A node copies it.
    Tensor(Tensor),
}

impl From<(CpuStorage, Shape)> for Output {
    fn from((storage, shape): (CpuStorage, Shape)) -> Self {
        Self::Storage(Storage::Cpu(storage), shape)
    }
}

impl From<Tensor> for Output {
    fn from(tensor: Tensor) -> Self {
        Self::Tensor(tensor)
    }
}

impl Output {
    /// `a` times `b` broadcast, as a tensor of `shape` that needs no copy. They have one dtype, and
    /// storages that differ.
    pub(super) fn product(a: &Tensor, b: &Tensor, shape: &Shape) -> Result<Self> {
        let b = b.broadcast_as(a.shape())?;
        let ((a, left), (b, right)) = (a.storage_and_layout(), b.storage_and_layout());
        let storage = match (&*a, &*b) {
            (Storage::Cpu(a), Storage::Cpu(b)) => {
                Storage::Cpu(a.binary_impl::<Mul>(b, left, right)?)
            }
            (Storage::Cuda(a), Storage::Cuda(b)) => {
                Storage::Cuda(a.binary_impl::<Mul>(b, left, right)?)
            }
            (Storage::Metal(a), Storage::Metal(b)) => {
                Storage::Metal(a.binary_impl::<Mul>(b, left, right)?)
            }
            _ => bail!("{DIFFERENT_DEVICES}"),
        };
        Ok(Self::Storage(storage, shape.clone()))
    }

    pub(super) fn untracked(self) -> Tensor {
        match self {
            Self::Storage(storage, shape) => {
                Tensor::from_storage(storage, shape, BackpropOp::none(), false)
            }
            Self::Tensor(tensor) => tensor,
        }
    }

    /// The elements in row-major order, from the start of the storage.
    pub(super) fn storage(self) -> Result<(Storage, Shape)> {
        let tensor = match self {
            Self::Storage(storage, shape) => return Ok((storage, shape)),
            Self::Tensor(tensor)
                if tensor.is_contiguous() && tensor.layout().start_offset() == 0 =>
            {
                tensor
            }
            Self::Tensor(view) => view.force_contiguous()?,
        };
        let (storage, layout) = tensor.storage_and_layout();
        Ok((storage.try_clone(layout)?, layout.shape().clone()))
    }
}
