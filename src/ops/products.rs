//! The precision of the matrix products that this thread's layers start.

use std::cell::Cell;

use candle_core::{DType, Result, Tensor};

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

pub(super) fn multiplier() -> Multiplier {
    Multiplier::new(CURRENT.get())
}
