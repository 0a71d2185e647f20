//! The model's tensors, with what is needed to find each in a float graph.

use std::collections::BTreeMap;

use candle_core::{DType, Device, Result, bail};

use super::constants::Constant;
use crate::error::Locate;
use crate::export::view::{Range, Values, View};
use crate::ops::data::to_vec;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::Zero;
use crate::quant::qat::handle::Qat;
use crate::quant::weight::origin::{is_vector, sample};

/// The distance of a copy that has been through 16-bit floats is below this.
pub(super) const SAME: f64 = 1e-5;
/// Ternary codes are at about half this distance from their weight, and unrelated weights at 2.
const ROUNDED: f64 = 0.5;
/// Different gains of norms can lie close together, so vectors are given less room.
const TUNED: f64 = 0.05;

/// The squared distance over the larger sum of squares. It is infinite if a value is not finite.
pub(super) fn distance(ours: &[f32], theirs: &[f32]) -> f64 {
    let mut sums = [0.0; 3];
    for (&a, &b) in ours.iter().zip(theirs) {
        let (a, b) = (f64::from(a), f64::from(b));
        sums = [sums[0] + (a - b).powi(2), sums[1] + a * a, sums[2] + b * b];
    }
    match sums[0] / sums[1].max(sums[2]).max(f64::MIN_POSITIVE) {
        distance if distance.is_nan() => f64::INFINITY,
        distance => distance,
    }
}

pub(super) enum Body {
    /// With a factor for each channel, once a BatchNorm is folded into it.
    Codes(Box<Codes>, Option<Vec<f32>>),
    Floats(Vec<f32>),
}

/// The static grid of a layer's input.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct InputGrid {
    pub(super) scale: f32,
    pub(super) zero: i32,
    pub(super) levels: [i32; 2],
}

/// One tensor of the model.
pub(super) struct Item {
    pub(super) name: String,
    /// Its further names, and those that its layers would give it.
    pub(super) aliases: Vec<String>,
    pub(super) dims: Vec<usize>,
    pub(super) body: Body,
    /// A sample of its values now, and the same of those that the model was built from.
    pub(super) now: Vec<f32>,
    pub(super) origin: Option<Vec<f32>>,
    /// Whether `origin` is surely the float model's: the user had no way to load others over it.
    pub(super) is_certain: bool,
    pub(super) is_frozen: bool,
    pub(super) input: Option<InputGrid>,
}

impl Item {
    /// The name of a tensor of the same layer, if this one has the role `own`.
    pub(super) fn sibling(&self, own: &str, other: &str) -> Option<String> {
        Some(format!("{}{other}", self.name.strip_suffix(own)?))
    }

    pub(super) fn bias_name(&self) -> Option<String> {
        let usual = self.sibling("weight", "bias");
        usual.or_else(|| self.sibling("gamma", "beta"))
    }

    pub(super) fn floats(&self) -> Option<&[f32]> {
        match &self.body {
            Body::Floats(values) => Some(values),
            Body::Codes(..) => None,
        }
    }

    /// Whether it has this shape, apart from dimensions of 1.
    pub(super) fn has_shape(&self, dims: &[usize]) -> bool {
        let is_long = |dim: &&usize| **dim > 1;
        let own = self.dims.iter().filter(is_long);
        own.eq(dims.iter().filter(is_long))
    }

    /// The ways in which a constant has its shape: as it is, and transposed.
    pub(super) fn orientations(&self, constant: &Constant) -> impl Iterator<Item = bool> {
        let is_reverse = self.dims.len() == 2
            && !is_vector(&self.dims)
            && self.dims.iter().rev().eq(&constant.dims);
        let plain = self.has_shape(&constant.dims).then_some(false);
        plain.into_iter().chain(is_reverse.then_some(true))
    }

    /// How far a sample of a constant is from its first or its present values.
    pub(super) fn distance(&self, sample: &[f32]) -> f64 {
        let known = self.origin.iter().chain([&self.now]);
        let distances = known.map(|values| distance(values, sample));
        distances.fold(f64::INFINITY, f64::min)
    }

    /// The largest distance at which a constant can be this tensor.
    pub(super) fn reach(&self) -> f64 {
        match (&self.body, self.is_certain) {
            (_, true) => SAME,
            (Body::Floats(_), _) if is_vector(&self.dims) => TUNED,
            _ => ROUNDED,
        }
    }
}

fn check_grid(codes: &Codes) -> Result<()> {
    if codes.fine_rows().is_some() {
        bail!(
            "some of its rows have a grid of their own, and an ONNX operator takes one; give Compress Target::Onnx"
        )
    }
    if codes.table().is_some() || codes.scheme.zero == Zero::Offset {
        bail!(
            "ONNX has no operator for the levels of its grid ({}); train it on Scheme::int, or give Compress Target::Onnx",
            codes.scheme
        )
    }
    Ok(())
}

fn input_grid(range: Range, levels: [i32; 2]) -> Result<InputGrid> {
    let Range::Static(entry) = range else {
        bail!(
            "its input has dynamic scales, and QuantizeLinear takes a static one; use Granularity::Tensor with a static scaling, or leave the grid out and export with OnnxOptions::round_inputs"
        )
    };
    let [scale, zero] = entry?;
    Ok(InputGrid {
        scale,
        zero: zero as i32,
        levels,
    })
}

/// Whether `name` is `part`, or lies below it. The empty part is the whole model.
fn is_within(name: &str, part: &str) -> bool {
    let rest = name.strip_prefix(part);
    part.is_empty() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// The tensors of a `part` of the model. It fails on a grid that ONNX cannot hold.
pub(super) fn items(qat: &Qat, view: View, part: &str) -> Result<Vec<Item>> {
    let mut grids = BTreeMap::new();
    let activations = qat.activations();
    let levels = BTreeMap::from_iter(activations.iter().map(|a| (&a.name, a.scheme().levels())));
    for (name, range) in view.activations {
        if is_within(&name, part) {
            let grid = input_grid(range, levels[&name]).in_layer(&name)?;
            grids.insert(name, (grid, false));
        }
    }
    let masters = qat.masters();
    let masters = BTreeMap::from_iter(masters.iter().map(|master| (&master.name, master)));
    let mut items = Vec::new();
    for (name, values) in view.tensors {
        let layers = qat.users(&name);
        let tied = view.aliases.iter().filter(|(_, first)| **first == name);
        let mut aliases = Vec::from_iter(tied.map(|(alias, _)| alias.clone()));
        aliases.extend(layers.iter().map(|layer| format!("{layer}.weight")));
        if !aliases
            .iter()
            .chain([&name])
            .any(|one| is_within(one, part))
        {
            continue;
        }
        let (tensor, body) = match values {
            Values::Codes(codes) => {
                check_grid(&codes).in_layer(layers.first().unwrap_or(&name))?;
                (codes.dequantize(&Device::Cpu)?, Body::Codes(codes, None))
            }
            Values::Float(tensor) if tensor.dtype().is_int() || tensor.elem_count() == 0 => {
                continue;
            }
            Values::Float(tensor) => {
                let values = to_vec(&tensor.to_dtype(DType::F32)?)?;
                (tensor, Body::Floats(values))
            }
            Values::Dequantized(_) => bail!(
                "the parts that the constructor cuts out of `{name}` do not join into rows of one grid; give them the same scheme"
            ),
        };
        let mut input = None;
        for layer in layers.iter().cloned().chain([format!("{name}.input")]) {
            if let Some((grid, is_placed)) = grids.get_mut(&layer) {
                *is_placed = true;
                if input.replace(*grid).is_some_and(|other| other != *grid) {
                    bail!(
                        "layer `{layer}` shares `{name}` with a layer whose input has another grid, and a graph does not tell them apart; leave those grids out"
                    )
                }
            }
        }
        let master = masters.get(&name);
        let origin = master.and_then(|master| master.origin.clone());
        items.push(Item {
            aliases,
            dims: tensor.dims().to_vec(),
            body,
            now: sample(&tensor)?,
            is_certain: origin.is_some() && master.is_some_and(|master| !master.is_shared()),
            origin,
            is_frozen: master.is_some_and(|master| master.usage.is_frozen()),
            input,
            name,
        });
    }
    if let Some((name, _)) = grids.iter().find(|(_, (_, is_placed))| !is_placed) {
        bail!(
            "layer `{name}`: its quantizer is not on the input of a weight in the graph, so it has no place there; leave its grid out"
        )
    }
    if items.is_empty() {
        bail!(
            "the model has no tensor whose name starts with `{part}`; Qat::summary lists its layers"
        )
    }
    Ok(items)
}
