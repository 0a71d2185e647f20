//! Finds variables that a constructor computed a constant from, such as `exp(gain)`.
//!
//! Such a constant keeps its value while the variable trains, and loading computes it anew, so the
//! export would be another model. The variable must therefore stay as it is. A constant shows itself
//! as a node that is in the graphs of two steps, and the first step's update is then taken back.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use candle_core::backprop::GradStore;
use candle_core::{Result, Tensor, TensorId, bail};

use super::adam::Adam;
use crate::ops::data::is_view_of;
use crate::quant::grid::scales::Role;
use crate::quant::qat::handle::Qat;
use crate::quant::qat::tensors::Piece;
use crate::quant::weight::master::Master;

const COMPUTED_FROM: &str = "not trained: the constructor computes a constant from it";

/// What is known of a float variable that the constructor has read.
#[derive(Debug)]
enum Verdict {
    /// No loss has reached it.
    Unseen,
    /// One step has reached it. These are its values before that step's update.
    Open {
        step: usize,
        before: Option<Tensor>,
    },
    /// It is the source of a constant, and has these values to go back to.
    Source {
        before: Option<Tensor>,
    },
    Trains,
}

#[derive(Debug)]
pub(super) struct Constants {
    variables: BTreeMap<String, (Arc<Master>, Verdict)>,
    /// The nodes in the graphs of earlier steps that left a verdict open.
    earlier: HashSet<TensorId>,
    /// The step that was last reviewed, and its nodes.
    latest: (usize, Vec<TensorId>),
}

/// The variables that `node` was computed from, and does not follow as a view would.
fn leaves(node: &Tensor) -> Vec<&Tensor> {
    let mut leaves = node.sorted_nodes();
    leaves.retain(|leaf| leaf.is_variable() && !is_view_of(node, leaf));
    leaves
}

impl Constants {
    pub(super) fn new(qat: &Qat, trainable: &[Piece]) -> Self {
        let floats = trainable.iter().filter(|piece| piece.role == Role::Float);
        let names: HashSet<_> = floats.map(|piece| &piece.name).collect();
        let mut masters = qat.masters();
        masters.retain(|master| master.is_read_directly());
        let judged = |master: Arc<Master>| {
            let verdict = match master.note.get() {
                Some(&COMPUTED_FROM) => Verdict::Source { before: None },
                _ if names.contains(&master.name) => Verdict::Unseen,
                _ => Verdict::Trains,
            };
            (master.name.clone(), (master, verdict))
        };
        Self {
            variables: masters.into_iter().map(judged).collect(),
            earlier: HashSet::new(),
            latest: (0, Vec::new()),
        }
    }

    /// Looks for constants in the graph of one loss, while it reaches a variable with no verdict.
    pub(super) fn review(
        &mut self,
        loss: &Tensor,
        grads: &mut GradStore,
        step: usize,
        is_last: bool,
    ) {
        let is_in_doubt = |(master, verdict): &(Arc<Master>, Verdict)| {
            matches!(verdict, Verdict::Unseen | Verdict::Open { .. })
                && grads.get(&master.var).is_some()
        };
        if !self.variables.values().any(is_in_doubt) {
            return;
        }
        if self.latest.0 != step {
            self.earlier.extend(self.latest.1.drain(..));
        }
        let mut nodes = loss.sorted_nodes();
        nodes.retain(|node| !node.is_variable());
        // In a loss that is used twice, every node comes again.
        let is_telling = !self.earlier.contains(&loss.id());
        if is_telling {
            self.find_sources(&nodes);
        }
        self.latest.0 = step;
        self.latest.1.extend(nodes.iter().map(|node| node.id()));
        for (master, verdict) in self.variables.values_mut() {
            match verdict {
                _ if grads.get(&master.var).is_none() => {}
                // No later step could take this update back.
                Verdict::Unseen if is_last && has_function_among(master, &nodes) => {
                    grads.remove(&master.var);
                }
                Verdict::Unseen => *verdict = Verdict::Open { step, before: None },
                Verdict::Open { step: first, .. } if *first != step && is_telling => {
                    *verdict = Verdict::Trains;
                }
                _ => {}
            }
        }
    }

    fn find_sources(&mut self, nodes: &[&Tensor]) {
        let name_of = |leaf: &&Tensor| {
            let mut masters = self.variables.values().map(|(master, _)| master);
            Some(masters.find(|m| m.var.id() == leaf.id())?.name.clone())
        };
        let lasting = nodes
            .iter()
            .filter(|node| self.earlier.contains(&node.id()));
        // A node with any other variable behind it comes from a forward pass.
        let sources =
            lasting.filter_map(|node| leaves(node).iter().map(name_of).collect::<Option<Vec<_>>>());
        for name in sources.flatten().collect::<Vec<_>>() {
            self.note_source(&name);
        }
    }

    pub(super) fn is_source(&self, name: &str) -> bool {
        matches!(self.variables.get(name), Some((_, Verdict::Source { .. })))
    }

    pub(super) fn note_source(&mut self, name: &str) {
        let Some((master, verdict)) = self.variables.get_mut(name) else {
            return;
        };
        let before = match verdict {
            Verdict::Unseen => None,
            Verdict::Open { before, .. } => before.take(),
            Verdict::Source { .. } | Verdict::Trains => return,
        };
        master.note.set(COMPUTED_FROM).ok();
        *verdict = Verdict::Source { before };
    }

    /// Takes the sources of constants out of a step, and keeps the values of those that may be.
    pub(super) fn before_update(&mut self, grads: &mut GradStore, adam: &Adam) -> Result<()> {
        for (name, (master, verdict)) in &mut self.variables {
            let copy = || master.var.detach().force_contiguous().map(Some);
            match verdict {
                Verdict::Source { before } => {
                    grads.remove(&master.var);
                    if let Some(values) = before.take() {
                        master.var.set(&values)?;
                        adam.reset(name)?;
                    }
                }
                _ if grads.get(&master.var).is_none() => {}
                // Only another rank's batch has reached it.
                Verdict::Unseen => {
                    *verdict = Verdict::Open {
                        step: self.latest.0,
                        before: copy()?,
                    };
                }
                Verdict::Open { before, .. } if before.is_none() => *before = copy()?,
                _ => {}
            }
        }
        Ok(())
    }

    /// For when a checkpoint has set the variables and the step.
    pub(super) fn forget_values(&mut self) {
        for (_, verdict) in self.variables.values_mut() {
            if matches!(verdict, Verdict::Open { .. }) {
                *verdict = Verdict::Unseen;
            }
        }
    }
}

/// Whether a node is computed from this variable alone, value by value, as most constants are.
fn has_function_among(master: &Master, nodes: &[&Tensor]) -> bool {
    let mut alike = nodes
        .iter()
        .filter(|node| node.shape() == master.var.shape());
    alike.any(|node| matches!(leaves(node)[..], [leaf] if leaf.id() == master.var.id()))
}

/// Refuses a loss that uses a variable which left the model for the tensors computed from it.
pub(super) fn refuse_dropped(qat: &Qat, loss: &Tensor) -> Result<()> {
    let dropped = qat.dropped();
    if dropped.is_empty() {
        return Ok(());
    }
    let nodes: HashSet<_> = loss.sorted_nodes().iter().map(|node| node.id()).collect();
    match dropped.iter().find(|(id, _)| nodes.contains(id)) {
        Some((_, name)) => bail!(
            "the model uses `{name}` directly, and also computes a layer's tensor from it, which trains apart; only one of the two can be exported"
        ),
        None => Ok(()),
    }
}
