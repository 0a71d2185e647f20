//! Mends the gradient of `Tensor::max_pool2d`, which is an error where windows overlap, as in
//! ResNet, and too small elsewhere.
//!
//! That is a method of candle-core, which no crate can replace. So the layer after it looks one
//! step back in the graph, and pools again with candle-qat's op if that gives the same values.

use candle_core::{DType, Result, Tensor};

/// The largest window that is recognized.
const WIDEST: usize = 5;

/// `x`, as the output of a max pool with a sound gradient if it is the output of candle's.
pub(crate) fn mended(x: &Tensor) -> Result<Tensor> {
    let (&[batch, channels, rows, columns], true) = (x.dims(), x.track_op()) else {
        return Ok(x.clone());
    };
    let nodes = x.sorted_nodes();
    let (Some(input), Some(&[b, c, height, width])) =
        (nodes.get(1), nodes.get(1).map(|node| node.dims()))
    else {
        return Ok(x.clone());
    };
    let windows = (2..=WIDEST.min(height).min(width))
        .flat_map(|kernel| (1..=kernel).map(move |stride| (kernel, stride)));
    for (kernel, stride) in
        windows.filter(|_| (b, c, input.dtype()) == (batch, channels, x.dtype()))
    {
        if [height, width].map(|side| (side - kernel) / stride + 1) == [rows, columns] {
            let pooled = candle_qat::nn::max_pool2d(input, kernel, stride)?;
            let differences = pooled
                .detach()
                .ne(&x.detach())?
                .to_dtype(DType::U32)?
                .sum_all()?;
            if differences.to_scalar::<u32>()? == 0 {
                return Ok(pooled);
            }
        }
    }
    Ok(x.clone())
}
