//! Caches of keys and values. What a call appends keeps its gradient; earlier ones are constants.

use std::ops::{Deref, DerefMut};

use candle_core::{Result, Tensor};
use candle_nn::kv_cache as plain;
pub use candle_nn::kv_cache::*;

/// `all`, in which the entries of `new` lie along `dim` just before `end`, wrapping around.
fn rejoined(all: Tensor, new: &Tensor, dim: usize, end: usize) -> Result<Tensor> {
    if !new.track_op() {
        return Ok(all);
    }
    let (len, count) = (all.dim(dim)?, new.dim(dim)?);
    if len == count && end.is_multiple_of(len.max(1)) {
        return new.contiguous();
    }
    let places = Tensor::from_iter(
        (0..count).map(|i| ((end + len - count + i) % len) as u32),
        all.device(),
    )?;
    all.contiguous()?
        .index_add(&places, &(new - new.detach())?.contiguous()?, dim)
}

macro_rules! cache {
    ($name:ident($($argument:ident),*), |$cache:ident| $dim:expr, $end:expr) => {
        #[doc = concat!("[`candle_nn::kv_cache::", stringify!($name), "`], whose other methods it has too.")]
        #[derive(Clone, Debug)]
        pub struct $name(plain::$name);

        impl $name {
            /// An empty cache that grows along `dim`.
            pub fn new($($argument: usize),*) -> Self {
                Self(plain::$name::new($($argument),*))
            }

            /// Takes in keys and values, and gives all that it holds.
            pub fn append(&mut self, k: &Tensor, v: &Tensor) -> Result<(Tensor, Tensor)> {
                let (keys, values) = self.0.append(&k.detach(), &v.detach())?;
                let $cache = &self.0;
                Ok((rejoined(keys, k, $dim, $end)?, rejoined(values, v, $dim, $end)?))
            }
        }

        impl Deref for $name {
            type Target = plain::$name;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        impl DerefMut for $name {
            fn deref_mut(&mut self) -> &mut Self::Target {
                &mut self.0
            }
        }
    };
}

cache!(
    KvCache(dim, max_seq_len),
    |cache| cache.k_cache().dim(),
    cache.current_seq_len()
);
cache!(
    RotatingKvCache(dim, max_seq_len),
    |cache| cache.k_cache().dim(),
    cache.offset()
);
cache!(
    ConcatKvCache(dim),
    |cache| cache.dim(),
    cache.current_seq_len()
);

impl ConcatKvCache {
    /// The keys and the values, if there are any.
    pub fn into_inner(self) -> Option<(Tensor, Tensor)> {
        self.0.into_inner()
    }
}
