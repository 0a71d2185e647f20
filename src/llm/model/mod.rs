//! Sizes, tensor names and the differentiable block. Nothing here opens a file.

pub(crate) mod architecture;
pub(crate) mod block;
pub(crate) mod kv_cache;
pub(crate) mod rope;
pub(crate) mod tensor_names;
