//! The precision of the matrix products that this thread's layers start.

use std::cell::{Cell, RefCell};

use candle_core::{DType, Device, DeviceLocation, Tensor};

use super::device::is_host;
use crate::kernel::layer::matmul::product::{Multiplier, Products};

thread_local! {
    static CURRENT: Cell<Products> = const { Cell::new(Products::F32) };
}

/// Runs `body` with these products. An op keeps them for its backward pass, wherever that runs.
pub(crate) fn with_products<R>(products: Products, body: impl FnOnce() -> R) -> R {
    struct Restore(Products);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0);
        }
    }
    let _restore = Restore(CURRENT.replace(products));
    body()
}

pub(crate) fn multiplier() -> Multiplier {
    Multiplier::new(CURRENT.get())
}

/// The dtype in which a fallback multiplies tensors like `x`.
pub(super) fn factor_dtype(x: &Tensor) -> DType {
    let asked = CURRENT.get() != Products::F32 && x.dtype() == DType::F32;
    match asked && !is_host(x.device()) && has_bf16(x.device()) {
        true => DType::BF16,
        false => x.dtype(),
    }
}

/// Tries it, once: candle builds no bf16 kernels for older GPUs.
fn has_bf16(device: &Device) -> bool {
    thread_local! {
        static KNOWN: RefCell<Vec<(DeviceLocation, bool)>> = const { RefCell::new(Vec::new()) };
    }
    KNOWN.with_borrow_mut(|known| {
        if let Some(&(_, has)) = known.iter().find(|(place, _)| *place == device.location()) {
            return has;
        }
        let ones = Tensor::ones((8, 8), DType::F32, device).and_then(|t| t.to_dtype(DType::BF16));
        let has = ones.and_then(|ones| ones.matmul(&ones)).is_ok();
        known.push((device.location(), has));
        has
    })
}
