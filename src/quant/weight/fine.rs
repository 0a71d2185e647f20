//! The [fine rows](FineRows) of a latent weight. They do not train, and take the place of what it rounds to.

use candle_core::{DType, Device, Result, Tensor, Var};

use crate::ops::data::to_vec;
use crate::quant::grid::codes::{Codes, FineRows};
use crate::quant::grid::scales::Role;
use crate::quant::grid::scheme::Scheme;

/// Fine rows as variables, which a checkpoint holds.
#[derive(Debug)]
pub(super) struct FineVars {
    scheme: Scheme,
    rows: Var,
    steps: Var,
    scales: Var,
}

impl FineVars {
    pub(super) fn new(FineRows { rows, codes }: &FineRows, device: &Device) -> Result<Self> {
        Ok(Self {
            scheme: codes.scheme,
            rows: Var::new(&rows[..], device)?,
            steps: Var::from_slice(&codes.steps, &codes.shape[..], device)?,
            scales: Var::new(&codes.scales[..], device)?,
        })
    }

    pub(super) fn variables(&self, weight: &str) -> [(String, Var, Role); 3] {
        [
            ("rows", &self.rows, Role::Buffer),
            ("codes", &self.steps, Role::Buffer),
            ("scale", &self.scales, Role::Scale),
        ]
        .map(|(part, var, role)| (format!("{weight}/fine_{part}"), var.clone(), role))
    }

    /// What they hold now, for a weight of this `shape`.
    pub(super) fn read(&self, shape: &[usize]) -> Result<FineRows> {
        let codes = Codes {
            scheme: self.scheme,
            shape: self.steps.dims().to_vec(),
            steps: self.steps.detach().flatten_all()?.to_vec1()?,
            scales: to_vec(&self.scales)?,
            zeros: None,
            fine: None,
        };
        FineRows::new(self.rows.to_vec1()?, codes, shape)
    }

    /// `rounded`, which must have a storage of its own, with these rows in it. They pass no gradient on.
    pub(super) fn put_into(&self, mut rounded: Tensor) -> Result<Tensor> {
        let (device, values) = (rounded.device().clone(), self.read(rounded.dims())?.codes);
        let (rows, values) = (
            self.rows.detach().unsqueeze(1)?,
            values.dequantize(&device)?,
        );
        if rounded.track_op() {
            let keep = Tensor::ones((rounded.dim(0)?, 1), DType::F32, &device)?;
            keep.scatter_set(&rows, &Tensor::zeros(rows.shape(), DType::F32, &device)?, 0)?;
            rounded = rounded.broadcast_mul(&keep)?;
        }
        rounded.scatter_set(
            &rows.broadcast_as(values.shape())?.contiguous()?,
            &values,
            0,
        )?;
        Ok(rounded)
    }
}
