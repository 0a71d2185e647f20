//! Where a tensor is. Tests can have the CPU pass for another device, and count the reads from it.

use candle_core::{Device, Result, Tensor};

pub(super) const DIFFERENT_DEVICES: &str =
    "the inputs of one op are on different devices; move them with to_device";

/// Whether the kernels can read tensors on `device`.
pub(crate) fn is_host(device: &Device) -> bool {
    #[cfg(test)]
    if pretence::READS.get().is_some() {
        return false;
    }
    device.is_cpu()
}

/// `tensor` on the CPU, untracked. Another device must first finish all its work.
pub(super) fn to_host(tensor: &Tensor) -> Result<Tensor> {
    #[cfg(test)]
    pretence::READS.set(pretence::READS.get().map(|reads| reads + 1));
    tensor.detach().to_device(&Device::Cpu)
}

#[cfg(test)]
pub(crate) mod pretence {
    use std::cell::Cell;

    thread_local! {
        pub(super) static READS: Cell<Option<usize>> = const { Cell::new(None) };
    }

    /// Runs `body` with the fallbacks in place of the kernels.
    pub(crate) fn on_a_device<R>(body: impl FnOnce() -> R) -> R {
        let before = READS.replace(Some(0));
        let result = body();
        READS.set(before);
        result
    }

    /// The first GPU of the kind that the features name.
    pub(crate) fn real_device() -> candle_core::Result<candle_core::Device> {
        match cfg!(feature = "metal") {
            true => candle_core::Device::new_metal(0),
            false => candle_core::Device::new_cuda(0),
        }
    }

    /// The reads from the device so far.
    pub(crate) fn reads() -> usize {
        READS.get().unwrap_or(0)
    }
}
