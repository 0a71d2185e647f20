//! The float constants of a graph, at each node that reads one.

use std::collections::HashMap;
use std::iter::successors;

use candle_core::Result;

use super::graph::Graph;
use super::node::Node;
use super::schema::{attribute, tensor};
use super::tensor::Floats;
use crate::quant::weight::origin::places;

/// Where a constant's data are.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Home {
    Initializer { scope: usize, place: usize },
    Node(usize),
}

/// A constant as a node sees it, after any `Identity` and `Transpose`.
#[derive(Clone)]
pub(super) struct Constant {
    pub(super) home: Home,
    /// Its name. An `Identity` gives it another, which is how exporters name equal tensors that they store once.
    pub(super) name: String,
    /// Whether it is a matrix that is stored the other way round.
    pub(super) is_transposed: bool,
    pub(super) dims: Vec<usize>,
    stored: Floats,
}

impl Constant {
    fn new(home: Home, name: String, stored: Floats) -> Self {
        Self {
            home,
            name,
            is_transposed: false,
            dims: stored.dims.clone(),
            stored,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.stored.len()
    }

    /// The transpose of a matrix if `transposes`, and else the same.
    pub(super) fn turned(&self, transposes: bool) -> Self {
        let mut turned = self.clone();
        if transposes {
            turned.is_transposed ^= true;
            turned.dims.reverse();
        }
        turned
    }

    fn at(&self, place: usize) -> f32 {
        self.stored.at(match self.dims[..] {
            [rows, columns] if self.is_transposed => place % columns * rows + place / columns,
            _ => place,
        })
    }

    pub(super) fn values(&self) -> Vec<f32> {
        (0..self.len()).map(|place| self.at(place)).collect()
    }

    /// Its values at its [`places`].
    pub(super) fn sample(&self) -> Vec<f32> {
        let places = places(&self.dims).into_iter();
        places.map(|place| self.at(place)).collect()
    }

    /// What `node` makes of it, if that is still this constant.
    fn through(&self, node: &Node) -> Option<Self> {
        let order = node.attribute("perm");
        let order = order.and_then(|order| order.numbers(attribute::INTS));
        match &*node.op {
            "Identity" => Some(Self {
                name: node.outputs.first()?.clone(),
                ..self.clone()
            }),
            "Transpose" if self.dims.len() == 2 => {
                Some(self.turned(order.is_none_or(|order| order == [1, 0])))
            }
            _ => None,
        }
    }
}

/// An input of a node that is a float constant.
pub(super) struct Site {
    pub(super) node: usize,
    pub(super) input: usize,
    pub(super) constant: Constant,
}

/// The sites of all scopes, each in the order of its nodes.
pub(super) fn sites(graph: &mut Graph) -> Result<Vec<Site>> {
    let (mut known, mut sites) = (HashMap::new(), Vec::new());
    let Graph { scopes, nodes, .. } = graph;
    for (scope, within) in scopes.iter().enumerate() {
        for (place, initializer) in within.initializers.iter().enumerate() {
            if let Some(stored) = Floats::of(initializer)? {
                let home = Home::Initializer { scope, place };
                let name = initializer.text(tensor::NAME);
                known.insert((scope, name.clone()), Constant::new(home, name, stored));
            }
        }
        for &at in &within.order {
            let node = &mut nodes[at];
            let Some(output) = node.outputs.first().cloned() else {
                continue;
            };
            let find = |name: &String| {
                successors(Some(scope), |&inner| scopes[inner].parent)
                    .find_map(|scope| known.get(&(scope, name.clone())))
            };
            let result = if node.op == "Constant" {
                let stored = node.value().map_or(Ok(None), |value| Floats::of(value))?;
                stored.map(|stored| Constant::new(Home::Node(at), output.clone(), stored))
            } else {
                let first = node.inputs.first().and_then(find);
                let passed = first.and_then(|constant| constant.through(node));
                passed.filter(|_| !within.outputs.contains(&output))
            };
            if let Some(result) = result {
                known.insert((scope, output), result);
                continue;
            }
            for (input, name) in node.inputs.iter().enumerate() {
                sites.extend(find(name).map(|constant| Site {
                    node: at,
                    input,
                    constant: constant.clone(),
                }));
            }
        }
    }
    Ok(sites)
}

/// The place among `sites` of a node's input.
pub(super) fn site_at(sites: &[Site], node: usize, input: usize) -> Option<usize> {
    let mut sites = sites.iter();
    sites.position(|site| (site.node, site.input) == (node, input))
}

/// The site of what is added to the product with the weight or the gain at `weight`.
pub(super) fn bias_site(graph: &Graph, sites: &[Site], weight: &Site) -> Option<usize> {
    match (&*graph.nodes[weight.node].op, weight.input) {
        ("MatMul" | "Mul", _) => {
            let sum = graph.only_reader(weight.node)?;
            let addend = (0..2).find_map(|input| site_at(sites, sum, input));
            addend.filter(|_| graph.nodes[sum].op == "Add")
        }
        ("Gemm" | "Conv" | "ConvTranspose", 1) => site_at(sites, weight.node, 2),
        (op, 1) if op.ends_with("Normalization") => site_at(sites, weight.node, 2),
        _ => None,
    }
}
