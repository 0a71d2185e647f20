//! Exchanges numbers and tensors.

use candle_core::{DType, Result, Tensor};

use super::team::Team;

/// Tensors are joined into messages of up to this many values: 64 MiB.
const BUCKET: usize = 1 << 24;

impl Team {
    /// Every rank's lists of numbers.
    pub(crate) fn gather_lists(
        &self,
        purpose: &str,
        mine: Result<Vec<Vec<f32>>>,
    ) -> Result<Vec<Vec<Vec<f32>>>> {
        let encode = |lists: Vec<Vec<f32>>| {
            let words = |list: &Vec<f32>| {
                let bits = list.iter().map(|value| value.to_bits());
                Vec::from_iter([list.len() as u32].into_iter().chain(bits))
            };
            lists
                .iter()
                .flat_map(words)
                .flat_map(u32::to_le_bytes)
                .collect()
        };
        let decode = |bytes: Vec<u8>| {
            let mut words = bytes
                .as_chunks()
                .0
                .iter()
                .map(|&word| u32::from_le_bytes(word));
            let next_list = || {
                let len = words.next()? as usize;
                Some(words.by_ref().take(len).map(f32::from_bits).collect())
            };
            std::iter::from_fn(next_list).collect()
        };
        Ok(self
            .gather(purpose, mine.map(encode))?
            .into_iter()
            .map(decode)
            .collect())
    }

    /// Rank 0's count, on all ranks.
    #[cfg(feature = "llm")]
    pub(crate) fn first_count(&self, purpose: &str, mine: usize) -> Result<usize> {
        let bytes = self.first(purpose, || Ok(mine.to_le_bytes().into()))?;
        Ok(bytes.try_into().map_or(mine, usize::from_le_bytes))
    }

    /// Replaces each tensor by its sum over the ranks, in few messages.
    pub(crate) fn sum(&self, purpose: &str, mut rest: &mut [Tensor]) -> Result<()> {
        while self.ranks() > 1 && !rest.is_empty() {
            let mut total = 0;
            let fits = |tensor: &&Tensor| {
                total += tensor.elem_count();
                total <= BUCKET
            };
            let count = rest.iter().take_while(fits).count().max(1);
            let (bucket, later) = rest.split_at_mut(count);
            let device = bucket[0].device().clone();
            let flat = |tensor: &Tensor| {
                tensor
                    .detach()
                    .to_dtype(DType::F32)?
                    .to_device(&device)?
                    .flatten_all()
            };
            let joined = Tensor::cat(&bucket.iter().map(flat).collect::<Result<Vec<_>>>()?, 0)?;
            let (sums, mut start) = (self.sum_vector(purpose, joined)?, 0);
            for tensor in bucket {
                let part = sums
                    .narrow(0, start, tensor.elem_count())?
                    .reshape(tensor.shape())?;
                start += tensor.elem_count();
                *tensor = part.to_dtype(tensor.dtype())?.to_device(tensor.device())?;
            }
            rest = later;
        }
        Ok(())
    }
}
