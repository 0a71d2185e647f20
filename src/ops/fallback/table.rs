//! The sigmoid rounding on a table of levels, on untracked tensors.

use candle_core::{DType, Result, Tensor};
use candle_nn::ops::sigmoid;

use crate::kernel::curve::uneven::pairs;
use crate::kernel::quantize::table::Table;
use crate::kernel::simd::lanes::Real;
use crate::ops::data::working_dtype;
use crate::ops::record::record;

/// Positions in a table.
pub(super) struct Places {
    levels: Vec<f64>,
    /// That of the nearest level, for each element in row-major order.
    indices: Tensor,
    /// In indices.
    remainders: Tensor,
}

impl Places {
    fn of_indices(u: &Tensor, levels: &[f64]) -> Result<Self> {
        let known = u.eq(u)?.where_cond(u, &u.zeros_like()?)?;
        let nearest = known.clamp(0.0, (levels.len() - 1) as f64)?.round()?;
        Ok(Self {
            levels: levels.to_vec(),
            indices: nearest.to_dtype(DType::U32)?.flatten_all()?,
            remainders: (u - nearest)?,
        })
    }

    /// For values within a table, and the gap that each lies in.
    pub(super) fn of_values(values: &Tensor, table: &Table) -> Result<(Self, Tensor)> {
        let (levels, mut indices) = (table.wide(), values.zeros_like()?.to_dtype(DType::U8)?);
        for [boundary, _] in &table.ladder::<f64>().rungs[..levels.len() - 1] {
            indices = (indices + values.gt(*boundary)?)?;
        }
        let mut places = Self {
            levels,
            indices: indices.to_dtype(DType::U32)?.flatten_all()?,
            remainders: values.clone(),
        };
        let past = (values - places.nearest()?)?;
        let last = places.levels.len() as isize - 2;
        let side = |shift: isize| places.read(|n| places.gap((n + shift).clamp(0, last)));
        let gaps = past.lt(0.0)?.where_cond(&side(-1)?, &side(0)?)?;
        places.remainders = (past / &gaps)?;
        Ok((places, gaps))
    }

    /// For each element, `entry` of its index.
    fn read(&self, entry: impl Fn(isize) -> f64) -> Result<Tensor> {
        let (entries, like) = ((0..self.levels.len() as isize).map(entry), &self.remainders);
        let entries = match like.dtype() {
            DType::F64 => Tensor::from_iter(entries, like.device())?,
            _ => Tensor::from_iter(entries.map(|x| x as f32), like.device())?,
        };
        entries
            .index_select(&self.indices, 0)?
            .reshape(like.shape())
    }

    /// `Lₙ₊₁ - Lₙ`, and 0 beyond the table.
    fn gap(&self, n: isize) -> f64 {
        let pair = usize::try_from(n).ok();
        pair.and_then(|n| self.levels.get(n..n + 2))
            .map_or(0.0, |pair| pair[1] - pair[0])
    }

    /// The nearest levels. NaN stays.
    pub(super) fn nearest(&self) -> Result<Tensor> {
        let (levels, r) = (self.read(|n| self.levels[n as usize])?, &self.remainders);
        r.eq(r)?.where_cond(&levels, r)
    }

    /// The sum over the boundaries that count of their gap times `term`, which is given k, the side
    /// as -1 or 1, and how far each element is past the boundary on that side.
    fn sum(&self, k: f64, term: impl Fn(f64, f64, Tensor) -> Result<Tensor>) -> Result<Tensor> {
        let (k, negligible) = match self.remainders.dtype() {
            DType::F64 => (k.min(f64::SHARPEST), f64::NEGLIGIBLE),
            _ => (k.min(f32::SHARPEST), f32::NEGLIGIBLE),
        };
        let mut total = self.remainders.zeros_like()?;
        for pair in 0..pairs(self.levels.len(), k, negligible) as isize {
            for (side, shift) in [(-1.0, -1 - pair), (1.0, pair)] {
                let past = self.remainders.affine(side, -0.5 - pair as f64)?;
                total = (total + (term(k, side, past)? * self.read(|n| self.gap(n + shift))?)?)?;
            }
        }
        Ok(total)
    }

    pub(super) fn value(&self, k: f64) -> Result<Tensor> {
        self.sum(k, |k, side, past| sigmoid(&(past * k)?)? * side)? + self.nearest()?
    }

    /// By the index.
    pub(super) fn slope(&self, k: f64) -> Result<Tensor> {
        self.sum(k, |k, _, past| density(k, &past)? * k)
    }

    pub(super) fn by_k(&self, k: f64) -> Result<Tensor> {
        self.sum(k, |k, side, past| (density(k, &past)? * past)? * side)
    }
}

/// `σ'(k t)`, from the lower half of the logistic, which keeps it where it is faint.
fn density(k: f64, t: &Tensor) -> Result<Tensor> {
    let tail = sigmoid(&(t.abs()? * -k)?)?;
    tail.affine(-1.0, 1.0)? * tail
}

pub(in crate::ops) fn round_table_fallback(u: &Tensor, levels: &[f64], k: f64) -> Result<Tensor> {
    if u.elem_count() == 0 {
        return Ok(u.clone());
    }
    let (dtype, levels) = (working_dtype(u), levels.to_vec());
    let places = move |u: &Tensor| Places::of_indices(&u.detach().to_dtype(dtype)?, &levels);
    let y = places(u)?.value(k)?.to_dtype(u.dtype())?;
    record("round-table", [u], y, move |[u], grad| {
        let by_u = (places(u)?.slope(k)? * grad.to_dtype(dtype)?)?;
        Ok([Some(by_u.to_dtype(u.dtype())?)])
    })
}
