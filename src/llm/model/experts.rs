//! A mixture of experts: a router sends each token to a few of many gated networks.
//!
//! An expert's matrices are read when it is at work, and again in the backward pass, so that those of
//! a whole block are never in memory in float.

use candle_core::{D, Module, Result, Tensor, Var};

use super::architecture::ExpertsSpec;
use super::layers::{Form, Layers, Reader};
use super::norm::Norm;
use super::projection::{Listener, Projection};
use super::tensors::{Role, TensorSpec};
use crate::kernel::layer::gate::Activation;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::attach::with_gradient;
use crate::ops::data::to_vec;
use crate::ops::linear::{linear, product};
use crate::ops::products::with_products;
use crate::ops::record::{backward, gradient};
use crate::ops::transformer::gated;

/// An expert's matrices.
pub(crate) const ROLES: [Role; 3] = [Role::ExpertGate, Role::ExpertUp, Role::ExpertDown];

#[derive(Clone)]
struct Bank {
    specs: [TensorSpec; 3],
    read: Reader,
    activation: Activation,
    listener: Option<Listener>,
}

pub(crate) struct Experts {
    spec: ExpertsSpec,
    router: Tensor,
    /// The router's own norm of the states, and what each expert's result is multiplied by.
    router_norm: Option<Norm>,
    scales: Option<Tensor>,
    /// Those of its input and of its result.
    norms: [Option<Norm>; 2],
    bank: Bank,
    /// All experts at 8 bits, or none.
    resident: Vec<[Projection; 3]>,
}

/// Where the tokens go.
pub(crate) struct Routing {
    /// What the experts read, as `[tokens, hidden]`.
    pub(crate) inputs: Tensor,
    /// `[tokens, experts]`: how much each result counts.
    pub(crate) shares: Tensor,
    /// The tokens of each expert.
    pub(crate) tokens: Vec<Vec<u32>>,
}

/// Sums rows into those of their tokens. They wait in batches, since each addition copies the whole sum.
struct Sums {
    sum: Tensor,
    tokens: Vec<u32>,
    rows: Vec<Tensor>,
}

impl Sums {
    fn like(tensor: &Tensor) -> Result<Self> {
        Ok(Self {
            sum: tensor.zeros_like()?,
            tokens: Vec::new(),
            rows: Vec::new(),
        })
    }

    fn add(&mut self, tokens: impl IntoIterator<Item = u32>, rows: Tensor) -> Result<()> {
        self.tokens.extend(tokens);
        self.rows.push(rows);
        if self.tokens.len() >= self.sum.dim(0)? {
            self.total()?;
        }
        Ok(())
    }

    fn total(&mut self) -> Result<Tensor> {
        if !self.rows.is_empty() {
            let tokens = Tensor::new(std::mem::take(&mut self.tokens), self.sum.device())?;
            self.sum = self.sum.index_add(
                &tokens,
                &Tensor::cat(&std::mem::take(&mut self.rows), 0)?,
                0,
            )?;
        }
        Ok(self.sum.clone())
    }
}

impl Routing {
    /// The inputs of some `tokens`, and a column of their shares of an expert.
    pub(crate) fn of(&self, expert: usize, tokens: &[u32]) -> Result<[Tensor; 2]> {
        let places = Tensor::new(tokens, self.inputs.device())?;
        let shares = self.shares.detach().narrow(1, expert, 1)?.contiguous()?;
        Ok([
            self.inputs.detach().index_select(&places, 0)?,
            shares.index_select(&places, 0)?,
        ])
    }

    fn at_work(&self) -> impl Iterator<Item = (usize, &Vec<u32>)> {
        self.tokens
            .iter()
            .enumerate()
            .filter(|(_, tokens)| !tokens.is_empty())
    }
}

impl Bank {
    fn matrices(&self, expert: usize) -> Result<[Tensor; 3]> {
        let [gate, up, down] = self
            .specs
            .each_ref()
            .map(|spec| (self.read)(spec, spec.rows_of(expert)));
        Ok([gate?, up?, down?])
    }

    /// The gradients of the inputs and of the shares.
    fn backward(&self, routing: &Routing, grad: &Tensor) -> Result<[Tensor; 2]> {
        let (grad, count) = (grad.contiguous()?, routing.tokens.len() as u32);
        let (mut by_inputs, mut by_shares) = (
            Sums::like(&routing.inputs)?,
            Sums::like(&routing.shares.flatten_all()?)?,
        );
        for (expert, tokens) in routing.at_work() {
            let ([gate, up, down], [x, shares]) =
                (self.matrices(expert)?, routing.of(expert, tokens)?);
            let by_result = grad.index_select(&Tensor::new(&tokens[..], grad.device())?, 0)?;
            let halves = [
                Var::from_tensor(&linear(&x, &gate, None)?)?,
                Var::from_tensor(&linear(&x, &up, None)?)?,
            ];
            let (inner, by_inner) = (
                gated(self.activation, &halves[0], &halves[1])?,
                product(&by_result, &down)?,
            );
            by_shares.add(
                tokens.iter().map(|token| token * count + expert as u32),
                (inner.detach() * &by_inner)?.sum(1)?,
            )?;
            let grads = backward(&(&inner * by_inner.broadcast_mul(&shares)?)?)?;
            let (by_gate, by_up) = (gradient(&grads, &halves[0])?, gradient(&grads, &halves[1])?);
            by_inputs.add(
                tokens.iter().copied(),
                (product(&by_gate, &gate)? + product(&by_up, &up)?)?,
            )?;
            if let Some(listener) = &self.listener {
                let all = [
                    [&x, &by_gate],
                    [&x, &by_up],
                    [&inner.detach(), &by_result.broadcast_mul(&shares)?],
                ];
                ROLES
                    .into_iter()
                    .zip(all)
                    .try_for_each(|(role, pair)| listener(role, expert, pair))?;
            }
        }
        Ok([
            by_inputs.total()?,
            by_shares.total()?.reshape(routing.shares.shape())?,
        ])
    }
}

impl Experts {
    pub(super) fn new(spec: ExpertsSpec, activation: Activation, layers: &Layers) -> Result<Self> {
        let [gate, up, down] = ROLES.map(|role| layers.spec(role).cloned());
        let bank = Bank {
            specs: [gate?, up?, down?],
            read: layers.weights.read.clone(),
            activation,
            listener: match &layers.form {
                Form::Heard(listener) => Some(listener.clone()),
                _ => None,
            },
        };
        let at_8_bits = |expert| {
            let [gate, up, down] = bank
                .matrices(expert)?
                .map(|matrix| Projection::at_8_bits(&matrix, None));
            Ok([gate?, up?, down?])
        };
        let resident = if matches!(layers.form, Form::Integer) {
            spec.count
        } else {
            0
        };
        Ok(Self {
            spec,
            router: layers.float(Role::Router)?,
            router_norm: layers.norm(Role::RouterNorm)?,
            scales: layers.float_if_any(Role::ExpertScales)?,
            norms: [
                layers
                    .norm(Role::ExpertsNorm)?
                    .or(layers.norm(Role::FeedForwardNorm)?),
                layers.norm(Role::ExpertsOutNorm)?,
            ],
            resident: (0..resident).map(at_8_bits).collect::<Result<_>>()?,
            bank,
        })
    }

    /// One expert's matrices, in the order of their [`ROLES`].
    pub(crate) fn matrices(&self, expert: usize) -> Result<[Tensor; 3]> {
        self.bank.matrices(expert)
    }

    /// What an expert's last matrix reads, if its first two are these.
    pub(crate) fn inner(&self, x: &Tensor, [gate, up]: [&Projection; 2]) -> Result<Tensor> {
        gated(self.bank.activation, &gate.forward(x)?, &up.forward(x)?)
    }

    pub(crate) fn route(&self, states: &Tensor) -> Result<Routing> {
        let (
            ExpertsSpec {
                count,
                used,
                normalizes,
            },
            states,
        ) = (self.spec, states.flatten_to(D::Minus2)?);
        let inputs = self.norms[0].as_ref().forward(&states)?;
        let seen = match &self.router_norm {
            Some(norm) => (norm.forward(&states)? / (states.dim(1)? as f64).sqrt())?,
            None => inputs.clone(),
        };
        // A coarser product would send tokens elsewhere.
        let logits = with_products(Products::F32, || linear(&seen, &self.router, None))?;
        let (mut tokens, mut chosen, mut order) = (
            vec![Vec::new(); count],
            vec![0f32; logits.elem_count()],
            Vec::from_iter(0..count),
        );
        for (token, row) in to_vec(&logits)?.chunks(count).enumerate() {
            order.select_nth_unstable_by(used - 1, |&a, &b| {
                row[b].total_cmp(&row[a]).then(a.cmp(&b))
            });
            for &expert in &order[..used] {
                tokens[expert].push(token as u32);
                chosen[token * count + expert] = 1.0;
            }
        }
        let mut shares = (candle_nn::ops::softmax(&logits, 1)?
            * Tensor::from_vec(chosen, logits.shape(), logits.device())?)?;
        if normalizes {
            shares = shares.broadcast_div(&shares.sum_keepdim(1)?)?;
        }
        if let Some(scales) = &self.scales {
            shares = shares.broadcast_mul(scales)?;
        }
        Ok(Routing {
            inputs,
            shares,
            tokens,
        })
    }
}

impl Module for Experts {
    fn forward(&self, states: &Tensor) -> Result<Tensor> {
        let routing = self.route(states)?;
        let mut sums = Sums::like(&routing.inputs)?;
        for (expert, tokens) in routing.at_work() {
            let [gate, up, down] = match self.resident.get(expert) {
                Some(kept) => kept.clone(),
                None => self
                    .matrices(expert)?
                    .map(|matrix| Projection::Fixed(matrix, None)),
            };
            let [x, shares] = routing.of(expert, tokens)?;
            sums.add(
                tokens.iter().copied(),
                down.forward(&self.inner(&x, [&gate, &up])?)?
                    .broadcast_mul(&shares)?,
            )?;
        }
        let (
            Routing {
                inputs,
                shares,
                tokens,
            },
            bank,
        ) = (routing, self.bank.clone());
        let result = with_gradient(
            sums.total()?,
            [&inputs, &shares],
            move |[inputs, shares], _, grad| {
                bank.backward(
                    &Routing {
                        inputs: inputs.clone(),
                        shares: shares.clone(),
                        tokens: tokens.clone(),
                    },
                    grad,
                )
            },
        )?;
        self.norms[1]
            .as_ref()
            .forward(&result.reshape(states.shape())?)
    }
}
