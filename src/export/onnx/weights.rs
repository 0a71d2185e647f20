//! Writes a weight's codes and scales, and makes its nodes read them.
//!
//! `MatMulNBits` and `GatherBlockQuantized` take a matrix in blocks along its rows. Any other node gets
//! its float values from a `DequantizeLinear`, which holds every even grid.

use std::iter::repeat_n;

use half::f16;

use super::constants::Site;
use super::fold::scaled;
use super::graph::Graph;
use super::node::{MICROSOFT, Node};
use super::report::OnnxWeight;
use super::tensor::{Element, floats, integers};
use crate::export::bits::pack_bits;
use crate::ggml::exact::as_half;
use crate::quant::grid::codes::Codes;

/// The block sizes of ONNX Runtime's kernels.
const BLOCK_SIZES: [usize; 5] = [256, 128, 64, 32, 16];
/// The opsets from which ONNX's own `DequantizeLinear` takes several scales, and 4-bit codes.
const OPSET_OF_AXES: u64 = 13;
const OPSET_OF_NIBBLES: u64 = 21;
/// The `accuracy_level` that lets `MatMulNBits` round its input to 8 bits, and the one that does not.
const INT8_INPUTS: usize = 4;
const FLOAT_INPUTS: usize = 0;

/// The bytes of a row in blocks, with `f16` scales. The last block is filled up.
fn row_bytes(columns: usize, bits: u8, block: usize) -> usize {
    columns.div_ceil(block) * (block / 8 * usize::from(bits) + 2)
}

/// The block size that takes the fewest bytes, among those whose blocks each lie within one group.
fn block_size(columns: usize, bits: u8, group: usize) -> Option<usize> {
    let sizes = BLOCK_SIZES.into_iter();
    let fitting = sizes.filter(|&block| group >= columns || group.is_multiple_of(block));
    fitting.min_by_key(|&block| row_bytes(columns, bits, block))
}

/// The bytes of a symmetric weight with `f16` scales, if the usual operator for its rank takes such
/// codes and groups as they are.
pub(crate) fn native_bytes(shape: &[usize], bits: u8, group: usize) -> Option<usize> {
    let values: usize = shape.iter().product();
    match *shape {
        [rows, columns] => Some(rows * row_bytes(columns, bits, block_size(columns, bits, group)?)),
        _ => (bits >= 4).then(|| values.div_ceil(usize::from(8 / bits)) + 2 * (values / group)),
    }
}

fn packed(values: impl IntoIterator<Item = u8>, bits: u8) -> Vec<u8> {
    let mut bytes = Vec::new();
    pack_bits(values, bits, &mut bytes);
    bytes
}

/// A weight in the graph: the names of its codes, its scales and any zero points.
type Stored = Vec<String>;

/// Writes one weight.
pub(super) struct Writer<'a> {
    pub(super) graph: &'a mut Graph,
    pub(super) name: &'a str,
    pub(super) codes: &'a Codes,
    /// A factor for each channel.
    pub(super) gains: Option<&'a [f32]>,
    pub(super) rounds_inputs: bool,
}

impl Writer<'_> {
    fn rows(&self) -> usize {
        self.codes.shape[0]
    }

    fn columns(&self) -> usize {
        self.codes.steps.len() / self.rows()
    }

    /// The bits that hold a code in blocks.
    fn block_bits(&self) -> u8 {
        self.codes.scheme.bits.next_power_of_two()
    }

    /// The same for `DequantizeLinear`.
    fn linear_bits(&self) -> u8 {
        self.block_bits().max(4)
    }

    fn has_half_scales(&self) -> bool {
        self.codes.scales.iter().all(|&one| as_half(one).is_some())
    }

    fn named(&self, part: &str) -> String {
        format!("{}/{part}", self.name)
    }

    fn reshaped(&mut self, value: String, dims: &[usize]) -> String {
        let dims = Vec::from_iter(dims.iter().map(|&dim| dim as i64));
        let shape = self.graph.constant(&self.named("shape"), integers(&dims));
        let node = Node::new("Reshape", [value, shape]);
        self.graph.derive(&self.named("reshaped"), node)
    }

    /// The group of each run of `len` values along the rows.
    fn groups(&self, len: usize) -> Vec<usize> {
        let (columns, group) = (self.columns(), self.codes.run());
        let starts = |row| (0..columns).step_by(len).map(move |at| row * columns + at);
        let starts = (0..self.rows()).flat_map(starts);
        starts.map(|start| start / group).collect()
    }

    /// The zero point of each of `groups`, as a step above the lowest level.
    fn zero_points(&self, groups: &[usize]) -> Option<Vec<u8>> {
        let (zeros, low) = (self.codes.zero_points()?, self.codes.scheme.levels()[0]);
        let step = |&group: &usize| (zeros[group] as i32 - low) as u8;
        Some(groups.iter().map(step).collect())
    }

    /// The `f32` scale of each of `groups`, in the shape `dims`. The file has them as `f16` if that
    /// is exact, and a runtime converts them as it loads.
    fn scales(&mut self, groups: &[usize], dims: &[usize]) -> String {
        let mut values = Vec::from_iter(groups.iter().map(|&group| self.codes.scales[group]));
        let is_by_channel = self.gains.is_some() && groups.len() == self.rows();
        if is_by_channel || !self.has_half_scales() {
            if let Some(gains) = self.gains {
                values = scaled(&values, gains);
            }
            return self
                .graph
                .constant(&self.named("scales"), floats(dims, &values));
        }
        let by_row = [self.rows(), groups.len() / self.rows()];
        let stored_dims = self.gains.map_or(dims, |_| &by_row);
        let data = values
            .iter()
            .flat_map(|&one| f16::from_f32(one).to_le_bytes());
        let halves = Element::F16.tensor(stored_dims, data.collect());
        let halves = self.graph.constant(&self.named("f16"), halves);
        let cast = Node::new("Cast", [halves]).with("to", Element::F32 as usize);
        let scales = self.graph.derive(&self.named("scales"), cast);
        let Some(gains) = self.gains else {
            return scales;
        };
        let gains = floats(&[self.rows(), 1], gains);
        let gains = self.graph.constant(&self.named("gains"), gains);
        let product = Node::new("Mul", [scales, gains]);
        let product = self.graph.derive(&self.named("folded"), product);
        self.reshaped(product, dims)
    }

    /// Stores the matrix in blocks, with its codes in the shape `dims`.
    fn store_blocks(&mut self, block: usize, dims: &[usize]) -> Stored {
        let (bits, groups) = (self.block_bits(), self.groups(block));
        let blocks = self.columns().div_ceil(block);
        let zeros = self.zero_points(&groups);
        // Without zero points, the middle of the range stands for 0.
        let shift = match zeros {
            Some(_) => 0,
            None => (self.codes.scheme.levels()[0] + (1 << (bits - 1))) as u8,
        };
        let rows = self.codes.steps.chunks(self.columns()).flat_map(|row| {
            let codes = row.iter().map(|step| step + shift);
            codes.chain(repeat_n(0, blocks * block - row.len()))
        });
        let codes = Element::U8.tensor(dims, packed(rows, bits));
        let mut stored = vec![self.graph.constant(&self.named("codes"), codes)];
        stored.push(self.scales(&groups, &[self.rows(), blocks]));
        if let Some(zeros) = zeros {
            let rows = zeros.chunks(blocks);
            let data = Vec::from_iter(rows.flat_map(|row| packed(row.iter().copied(), bits)));
            let zeros = Element::U8.tensor(&[self.rows(), data.len() / self.rows()], data);
            stored.push(self.graph.constant(&self.named("zero_points"), zeros));
        }
        stored
    }

    /// Turns `products` into `MatMulNBits`, and `lookups` into `GatherBlockQuantized`, on one copy of the codes.
    fn write_blocks(&mut self, block: usize, products: &[usize], lookups: &[usize]) {
        let (rows, columns, bits) = (self.rows(), self.columns(), self.block_bits().into());
        let (blocks, bytes) = (columns.div_ceil(block), block * bits / 8);
        let (deep, flat) = ([rows, blocks, bytes], [rows, blocks * bytes]);
        // ONNX Runtime 1.32 multiplies wrongly with integers if the codes are constant and the scales
        // are not. Behind a node each, both become constant or neither does.
        let is_flat = !lookups.is_empty() || self.has_half_scales();
        let stored = self.store_blocks(block, if is_flat { &flat } else { &deep });
        let codes = match is_flat && !products.is_empty() {
            true => self.reshaped(stored[0].clone(), &deep),
            false => stored[0].clone(),
        };
        let level = if self.rounds_inputs {
            INT8_INPUTS
        } else {
            FLOAT_INPUTS
        };
        for &at in products {
            self.graph.rewire(at, 1, codes.clone());
            let node = &mut self.graph.nodes[at];
            let bias = node
                .inputs
                .split_off(2)
                .into_iter()
                .find(|name| !name.is_empty());
            node.inputs.extend_from_slice(&stored[1..]);
            node.set_op(
                &format!("{MICROSOFT}.MatMulNBits"),
                &[
                    ("K", columns),
                    ("N", rows),
                    ("bits", bits),
                    ("block_size", block),
                    ("accuracy_level", level),
                ],
            );
            if let Some(bias) = bias {
                self.graph.append(at, Node::new("Add", [bias]));
            }
        }
        for &at in lookups {
            self.graph.rewire(at, 0, stored[0].clone());
            let node = &mut self.graph.nodes[at];
            node.inputs.extend_from_slice(&stored[1..]);
            node.set_op(
                &format!("{MICROSOFT}.GatherBlockQuantized"),
                &[
                    ("bits", bits),
                    ("block_size", block),
                    ("gather_axis", 0),
                    ("quantize_axis", 1),
                ],
            );
            if blocks * block > columns {
                let limits = [("start", 0), ("end", columns as i64), ("axis", -1)];
                let limits = limits.map(|(part, value)| {
                    self.graph.constant(&self.named(part), integers(&[value]))
                });
                self.graph.append(at, Node::new("Slice", limits));
            }
        }
    }

    /// The weight's float values, and their shape. Groups within a channel are the rows of a matrix.
    fn dequantized(&mut self) -> (String, Vec<usize>) {
        let (bits, len) = (self.linear_bits(), self.codes.run().min(self.columns()));
        let (groups, group_dims) = match self.codes.scales.len() == 1 && self.gains.is_none() {
            true => (vec![0], Vec::new()),
            false => (self.groups(len), vec![self.codes.steps.len() / len]),
        };
        let dims = match len == self.columns() {
            true => self.codes.shape.clone(),
            false => vec![groups.len(), len],
        };
        let zeros = self.zero_points(&groups);
        let (element, shift) = match (bits, &zeros) {
            (4, Some(_)) => (Element::U4, 0),
            (_, Some(_)) => (Element::U8, 0),
            (4, None) => (Element::I4, self.codes.scheme.levels()[0] as u8),
            (_, None) => (Element::I8, self.codes.scheme.levels()[0] as u8),
        };
        let mask = u8::MAX >> (8 - bits);
        let codes = self
            .codes
            .steps
            .iter()
            .map(|step| step.wrapping_add(shift) & mask);
        let codes = element.tensor(&dims, packed(codes, bits));
        let mut stored = vec![self.graph.constant(&self.named("codes"), codes)];
        stored.push(self.scales(&groups, &group_dims));
        if let Some(zeros) = zeros {
            let zeros = element.tensor(&group_dims, packed(zeros, bits));
            stored.push(self.graph.constant(&self.named("zero_points"), zeros));
        }
        // A graph's opset cannot be raised without rewriting its nodes, but ONNX Runtime has its own operator.
        let needed = if bits == 4 {
            OPSET_OF_NIBBLES
        } else {
            OPSET_OF_AXES
        };
        let op = match self.graph.opset >= needed {
            true => "DequantizeLinear".to_owned(),
            false => format!("{MICROSOFT}.DequantizeLinear"),
        };
        let node = Node::new(&op, stored).with("axis", 0);
        (self.graph.derive(&self.named("values"), node), dims)
    }

    fn write_dequantized(&mut self, sites: &[(&Site, bool)]) {
        let (values, dims) = self.dequantized();
        for &(site, is_transposed) in sites {
            let wanted = site.constant.turned(is_transposed).dims;
            let mut value = values.clone();
            if wanted != dims {
                value = self.reshaped(value, &wanted);
            }
            if is_transposed {
                let node = Node::new("Transpose", [value]);
                value = self.graph.derive(&self.named("transposed"), node);
            }
            self.graph.rewire(site.node, site.input, value);
        }
    }

    /// Each of `sites` comes with whether it is the weight's transpose.
    pub(super) fn write(mut self, sites: &[(&Site, bool)]) -> OnnxWeight {
        let (rows, columns, before) = (self.rows(), self.columns(), self.graph.added_bytes);
        let block = block_size(columns, self.block_bits(), self.codes.run());
        let (mut products, mut lookups, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for &(site, is_transposed) in sites {
            let node = &self.graph.nodes[site.node];
            // Whether the constant is the matrix in blocks, once it is transposed or not.
            let is_matrix = |transposes: bool| {
                block.is_some()
                    && site.constant.turned(transposes).dims == [rows, columns]
                    && (transposes == is_transposed || rows == 1 || columns == 1)
            };
            let is_lookup = node.op == "Gather" && node.int("axis") == 0;
            match (site.input, node.product()) {
                (1, Some(transposes)) if is_matrix(!transposes) => products.push(site.node),
                (0, _) if is_lookup && is_matrix(false) => lookups.push(site.node),
                _ => others.push((site, is_transposed)),
            }
        }
        if let Some(block) = block.filter(|_| others.len() < sites.len()) {
            self.write_blocks(block, &products, &lookups);
        }
        if !others.is_empty() {
            self.write_dequantized(&others);
        }
        let operators = [
            ("MatMulNBits", products.len()),
            ("GatherBlockQuantized", lookups.len()),
            ("DequantizeLinear", others.len()),
        ];
        let operators = operators.into_iter().filter(|(_, uses)| *uses > 0);
        OnnxWeight {
            name: self.name.to_owned(),
            operators: operators.map(|(name, _)| name).collect(),
            bits: if others.is_empty() {
                self.block_bits()
            } else {
                self.linear_bits()
            },
            bytes: self.graph.added_bytes - before,
        }
    }
}
