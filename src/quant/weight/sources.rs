//! The `VarMap` variables that a constructor computed a tensor from, as in a slice or a fold.
//!
//! The computation cannot be repeated, so values that are loaded into those variables later never
//! reach the model.

use candle_core::{Result, Tensor, bail};

use super::sketch::Sketch;

/// A relative change of a source that leaves the computed tensor as good as it was.
const NEGLIGIBLE: f64 = 0.01;
/// The cosine below which little is left of a source's values.
const RELATED: f64 = 0.5;
/// A source that has grown by this factor started near 0, and may have trained any way.
const GROWN: f64 = 10.0;

#[derive(Debug)]
pub(super) struct Sources {
    /// Each variable, and its sketch at the time.
    variables: Vec<(Tensor, Sketch)>,
    /// What was computed from them.
    result: Sketch,
}

impl Sources {
    /// None if there are no `variables`.
    pub(super) fn new(variables: &[Tensor], result: &Tensor) -> Result<Option<Self>> {
        if variables.is_empty() {
            return Ok(None);
        }
        let sketched = |variable: &Tensor| Ok((variable.detach(), Sketch::of(variable)?));
        Ok(Some(Self {
            variables: variables.iter().map(sketched).collect::<Result<_>>()?,
            result: Sketch::of(result)?,
        }))
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = &Tensor> {
        self.variables.iter().map(|(variable, _)| variable)
    }

    /// Accepts the present values of the variables.
    pub(super) fn renew(&mut self) -> Result<()> {
        for (variable, sketch) in &mut self.variables {
            *sketch = Sketch::of(variable)?;
        }
        Ok(())
    }

    /// Whether `values` are still the ones that were computed.
    pub(super) fn gave(&self, values: &Tensor) -> Result<bool> {
        Ok(Sketch::of(values)? == self.result)
    }

    /// Refuses sources that have other values now. Once the computed tensor `has_trained`, a float
    /// model may go on training them, so only wholly different values count.
    pub(super) fn check(&self, has_trained: bool) -> Result<()> {
        for (variable, then) in &self.variables {
            let now = Sketch::of(variable)?;
            let has_changed = match has_trained {
                true => {
                    now.likeness(then)
                        .is_some_and(|[cosine, _]| cosine < RELATED)
                        && now.norm() < GROWN * then.norm()
                }
                false => now.distance(then) > NEGLIGIBLE * then.norm(),
            };
            if has_changed {
                bail!(
                    "it was computed, as by a slice or a BatchNorm's fold, from tensors that have other values now; load them before Qat::prepare"
                )
            }
        }
        Ok(())
    }
}
