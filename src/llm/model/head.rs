//! From the final states to logits, and the gradients of those logits by the states.
//!
//! A head's matrix is too large to hold whole, so each method takes some of its rows. All that
//! depends on how logits follow from them is here.

use candle_core::{Module, Result, Tensor};

use super::projection::Projection;
use crate::ops::prediction::{cap_slopes, expected_rows};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Head {
    /// A logit is the product of the states and a token's row.
    Linear,
    /// It is `cap * tanh(product / cap)`.
    Capped(f64),
}

impl Head {
    /// The `[states, tokens]` logits of the tokens with these `rows`.
    pub(crate) fn logits(self, states: &Tensor, rows: &Tensor) -> Result<Tensor> {
        self.logits_by(states, &Projection::Fixed(rows.clone(), None))
    }

    /// The same for rows in any form.
    pub(crate) fn logits_by(self, states: &Tensor, rows: &Projection) -> Result<Tensor> {
        match self {
            Self::Linear => rows.forward(states),
            Self::Capped(cap) => (rows.forward(states)? / cap)?.tanh()? * cap,
        }
    }

    /// For `[states, hidden]` and one token's row for each, the gradient of that token's logit.
    pub(crate) fn logit_gradients(self, states: &Tensor, rows: Tensor) -> Result<Tensor> {
        match self {
            Self::Linear => Ok(rows),
            Self::Capped(cap) => {
                rows.broadcast_mul(&cap_slopes(&(states * &rows)?.sum_keepdim(1)?, cap)?)
            }
        }
    }

    /// Whether those gradients depend on the states.
    pub(crate) fn bends(self) -> bool {
        self != Self::Linear
    }

    /// The mean of those gradients over all tokens, at the `meant` states, under the prediction from the
    /// `predicting` ones. Each of the `slabs` has the rows that make the prediction, and the rows whose logits are meant.
    pub(crate) fn mean_logit_gradients(
        self,
        [predicting, meant]: [&Tensor; 2],
        slabs: impl Iterator<Item = Result<[Tensor; 2]>>,
    ) -> Result<Tensor> {
        match self {
            Self::Linear => expected_rows(predicting, None, slabs),
            Self::Capped(cap) => expected_rows(predicting, Some((cap, meant)), slabs),
        }
    }
}
