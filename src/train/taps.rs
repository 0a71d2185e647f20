//! Reads what a block puts out, inside a model that can only be run as a whole.
//!
//! A block's output is the input of a layer after it. The run is cut short there.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use candle_core::{Error, Result, Tensor, bail};

use crate::quant::control::lock;
use crate::quant::pattern::matches;
use crate::quant::qat::handle::Qat;

/// The calls after a block among which its output is looked for.
const CANDIDATES: usize = 8;

/// One call of a layer: its name, and how many calls of it came before in the run.
pub(super) type Call = (String, usize);

/// The calls of each layer so far in a run.
#[derive(Default)]
pub(super) struct Counts(HashMap<String, usize>);

impl Counts {
    pub(super) fn next_call(&mut self, layer: &str) -> Call {
        let count = self.0.entry(layer.to_owned()).or_default();
        (layer.to_owned(), std::mem::replace(count, *count + 1))
    }
}

/// Where a block's output is read: at a call, or else at the model's output.
#[derive(Clone, Debug)]
pub(super) struct Tap {
    block: String,
    pub(super) call: Option<Call>,
}

#[derive(Default)]
struct Run {
    counts: Counts,
    has_entered: bool,
    /// The inputs of the first calls after the block's latest, or that of the call looked for.
    after: Vec<(Call, Tensor)>,
}

impl Tap {
    /// Finds the first input after `block` that depends on as much of it as any does.
    pub(super) fn find(
        qat: &Qat,
        block: &str,
        forward: impl FnOnce() -> Result<Tensor>,
    ) -> Result<Self> {
        let whole = Self {
            block: block.to_owned(),
            call: None,
        };
        let (output, run) = qat.control().focused(block, || whole.run(qat, forward));
        let vars: HashSet<_> = qat
            .control()
            .focused(block, || qat.trainable())
            .iter()
            .map(|piece| piece.var.id())
            .collect();
        let mut inputs: Vec<_> = run
            .after
            .into_iter()
            .map(|(call, x)| (Some(call), x))
            .collect();
        inputs.push((None, output?));
        if !run.has_entered {
            bail!("the first entry reaches no layer of block `{block}`; put one first that does")
        }
        let reach = |x: &Tensor| {
            x.sorted_nodes()
                .iter()
                .filter(|node| vars.contains(&node.id()))
                .count()
        };
        // Of equals, the search keeps the last that it meets.
        let best = inputs.into_iter().rev().max_by_key(|(_, x)| reach(x));
        Ok(Self {
            call: best.and_then(|(call, _)| call),
            ..whole
        })
    }

    /// The block's output in one run of the model.
    pub(super) fn read(
        &self,
        qat: &Qat,
        forward: impl FnOnce() -> Result<Tensor>,
    ) -> Result<Tensor> {
        let (output, mut run) = self.run(qat, forward);
        match run.after.pop().filter(|_| self.call.is_some()) {
            Some((_, x)) => Ok(x),
            None => output,
        }
    }

    fn run(&self, qat: &Qat, forward: impl FnOnce() -> Result<Tensor>) -> (Result<Tensor>, Run) {
        let run = Arc::new(Mutex::new(Run::default()));
        let (tap, shared) = (self.clone(), run.clone());
        let listener = move |layer: &str, x: Tensor| tap.listen(&mut lock(&shared), layer, x);
        let output = qat.control().listening(Arc::new(listener), forward);
        (output, std::mem::take(&mut *lock(&run)))
    }

    fn listen(&self, run: &mut Run, layer: &str, x: Tensor) -> Result<Tensor> {
        let call = run.counts.next_call(layer);
        if self.call.as_ref() == Some(&call) {
            run.after.push((call, x));
            return Err(Error::Msg(
                "the run ends here, after the block that is being tuned".to_owned(),
            ));
        }
        if matches(&self.block, layer) {
            run.has_entered = true;
            run.after.clear();
        } else if !run.has_entered {
            // Nothing before the block learns, so no gradient need go there.
            return Ok(x.detach());
        } else if self.call.is_none() && run.after.len() < CANDIDATES {
            run.after.push((call, x.clone()));
        }
        Ok(x)
    }
}
