//! One operation of a graph.

use candle_core::{Error, Result};

use super::schema::attribute;
use super::schema::node::{ATTRIBUTE, DOMAIN, INPUT, OP_TYPE, OUTPUT};
use crate::error::Locate;
use crate::export::protobuf::Message;

/// The domain of ONNX Runtime's own operators.
pub(super) const MICROSOFT: &str = "com.microsoft";

pub(super) fn is_standard(domain: &str) -> bool {
    matches!(domain, "" | "ai.onnx")
}

#[derive(Default)]
pub(super) struct Node {
    /// The operator. One of another domain than ONNX's has that domain and a dot before it.
    pub(super) op: String,
    pub(super) inputs: Vec<String>,
    pub(super) outputs: Vec<String>,
    /// The scope that it is in, and those of its [`subgraphs`](Self::subgraphs).
    pub(super) scope: usize,
    pub(super) inner_scopes: Vec<usize>,
    /// All fields but the inputs and the outputs.
    pub(super) fields: Message,
}

impl Node {
    pub(super) fn parse(mut fields: Message) -> Result<Self> {
        let mut take = |field| {
            let names = fields.chunks(field);
            let names = names.map(|name| String::from_utf8(name.to_vec()).map_err(Error::msg));
            let names = names.collect::<Result<Vec<_>>>();
            fields.remove(field);
            names.at("the name of a value is damaged")
        };
        let (inputs, outputs) = (take(INPUT)?, take(OUTPUT)?);
        let (domain, op) = (fields.text(DOMAIN), fields.text(OP_TYPE));
        Ok(Self {
            op: match is_standard(&domain) {
                true => op,
                false => format!("{domain}.{op}"),
            },
            inputs,
            outputs,
            fields,
            ..Self::default()
        })
    }

    /// A node that has no output yet.
    pub(super) fn new(op: &str, inputs: impl IntoIterator<Item = String>) -> Self {
        let mut node = Self {
            inputs: inputs.into_iter().collect(),
            ..Self::default()
        };
        node.set_op(op, &[]);
        node
    }

    /// Makes it another operator, with these attributes alone.
    pub(super) fn set_op(&mut self, op: &str, attributes: &[(&str, usize)]) {
        self.op = op.to_owned();
        self.fields.remove(DOMAIN);
        self.fields.remove(ATTRIBUTE);
        let (domain, op) = op.rsplit_once('.').unwrap_or(("", op));
        self.fields.set(OP_TYPE, op);
        if !domain.is_empty() {
            self.fields.push(DOMAIN, domain);
        }
        for &(name, value) in attributes {
            self.add_attribute(name, value);
        }
    }

    fn add_attribute(&mut self, name: &str, value: usize) {
        let message = Message::default()
            .with(attribute::NAME, name)
            .with(attribute::INT, value as u64)
            .with(attribute::TYPE, attribute::TYPE_INT);
        self.fields.push(ATTRIBUTE, message);
    }

    pub(super) fn with(mut self, name: &str, value: usize) -> Self {
        self.add_attribute(name, value);
        self
    }

    pub(super) fn attribute(&self, name: &str) -> Option<&Message> {
        let mut all = self.fields.children(ATTRIBUTE);
        all.find(|one| one.text(attribute::NAME) == name)
    }

    /// An integer attribute whose default is 0.
    pub(super) fn int(&self, name: &str) -> u64 {
        let found = self.attribute(name);
        found
            .and_then(|one| one.number(attribute::INT))
            .unwrap_or(0)
    }

    pub(super) fn float(&self, name: &str, default: f32) -> f32 {
        self.attribute(name).map_or(default, |one| {
            let bytes = one.chunks(attribute::FLOAT).last();
            let bytes = bytes.and_then(|bytes| bytes.first_chunk());
            bytes.map_or(0.0, |&bytes| f32::from_le_bytes(bytes))
        })
    }

    /// Whether it is `x w + b`, with no further factor. It then tells whether `w` is transposed first.
    pub(super) fn product(&self) -> Option<bool> {
        let is_plain = || {
            let factors = ["alpha", "beta"].map(|name| self.float(name, 1.0));
            self.int("transA") == 0 && factors == [1.0; 2]
        };
        match &*self.op {
            "MatMul" => Some(false),
            "Gemm" if is_plain() => Some(self.int("transB") != 0),
            _ => None,
        }
    }

    /// The tensor of a `Constant`.
    pub(super) fn value(&mut self) -> Option<&mut Message> {
        let all = self.fields.children_mut(ATTRIBUTE);
        all.flat_map(|one| one.children_mut(attribute::TENSOR))
            .next()
    }

    /// Visits the graphs in its attributes, always in the same order.
    pub(super) fn subgraphs(&mut self, mut visit: impl FnMut(&mut Message)) {
        for one in self.fields.children_mut(ATTRIBUTE) {
            for field in [attribute::GRAPH, attribute::GRAPHS] {
                one.children_mut(field).for_each(&mut visit);
            }
        }
    }

    pub(super) fn into_message(mut self) -> Message {
        for (field, names) in [(INPUT, &self.inputs), (OUTPUT, &self.outputs)] {
            for name in names {
                self.fields.push(field, name.as_str());
            }
        }
        self.fields
    }
}
