//! A model's graph and its subgraphs, open for editing.

use std::collections::HashSet;
use std::mem::take;

use candle_core::{Result, bail};

use super::file::DAMAGED;
use super::node::{MICROSOFT, Node, is_standard};
use super::schema::graph::{INITIALIZER, INPUT, NODE, OUTPUT, VALUE_INFO};
use super::schema::{model, opset, tensor, value_info};
use super::tensor::Element;
use crate::export::protobuf::Message;

/// From this opset on, `Clip` and `Slice` take their limits as inputs.
const OLDEST_OPSET: u64 = 11;
/// The IR versions that brought initializers that are no inputs, and 4-bit integers.
const IR_OF_CONSTANTS: u64 = 4;
const IR_OF_NIBBLES: u64 = 10;

/// The main graph, which is scope 0, or a subgraph. A parent comes before its children.
pub(super) struct Scope {
    pub(super) parent: Option<usize>,
    /// Its nodes, by their places in [`Graph::nodes`].
    pub(super) order: Vec<usize>,
    pub(super) initializers: Vec<Message>,
    pub(super) outputs: Vec<String>,
    /// All fields but the nodes and the initializers.
    fields: Message,
}

#[derive(Default)]
pub(super) struct Graph {
    pub(super) scopes: Vec<Scope>,
    /// A node keeps its place here through all edits.
    pub(super) nodes: Vec<Node>,
    /// The version of ONNX's own operators.
    pub(super) opset: u64,
    /// The bytes of the tensors that have been added.
    pub(super) added_bytes: u64,
    /// All fields of the model but the graph.
    model: Message,
    /// The name of every value.
    names: HashSet<String>,
    /// Constants that have lost a reader. They go if they have no other.
    released: HashSet<String>,
    /// How many nodes [`derive`](Self::derive) has put at the start of the main graph.
    derived: usize,
}

impl Graph {
    pub(super) fn parse(mut model: Message) -> Result<Self> {
        let Ok([main]) = <[_; 1]>::try_from(model.take(model::GRAPH, |_| true)) else {
            bail!("{DAMAGED}: it does not hold one graph")
        };
        let standard = model
            .children(model::OPSET_IMPORT)
            .find(|one| is_standard(&one.text(opset::DOMAIN)));
        let opset = match standard.and_then(|one| one.number(opset::VERSION)) {
            None => bail!("{DAMAGED}: it states no opset"),
            Some(opset @ ..OLDEST_OPSET) => {
                bail!("its opset is {opset}; export it with opset {OLDEST_OPSET} or later")
            }
            Some(opset) => opset,
        };
        let mut graph = Self {
            opset,
            model,
            ..Self::default()
        };
        graph.add_scope(main, None)?;
        Ok(graph)
    }

    fn add_scope(&mut self, mut fields: Message, parent: Option<usize>) -> Result<usize> {
        let (scope, nodes) = (self.scopes.len(), fields.take(NODE, |_| true));
        let initializers = fields.take(INITIALIZER, |_| true);
        let names = |field| fields.children(field).map(|one| one.text(value_info::NAME));
        self.names.extend(names(INPUT));
        self.names
            .extend(initializers.iter().map(|one| one.text(tensor::NAME)));
        let outputs = names(OUTPUT).collect();
        self.scopes.push(Scope {
            parent,
            order: Vec::new(),
            initializers,
            outputs,
            fields,
        });
        for node in nodes {
            let (mut node, mut inner) = (Node::parse(node)?, Vec::new());
            node.scope = scope;
            node.subgraphs(|graph| inner.push(take(graph)));
            for graph in inner {
                node.inner_scopes.push(self.add_scope(graph, Some(scope))?);
            }
            self.names.extend(node.outputs.iter().cloned());
            self.scopes[scope].order.push(self.nodes.len());
            self.nodes.push(node);
        }
        Ok(scope)
    }

    /// The node that reads a node's result, if nothing else does.
    pub(super) fn only_reader(&self, node: usize) -> Option<usize> {
        let Node { outputs, scope, .. } = &self.nodes[node];
        let (value, scope) = (outputs.first()?, &self.scopes[*scope]);
        let mut readers = scope.order.iter().filter(|&&at| self.reads(at, value));
        let first = readers.next().copied();
        first.filter(|_| readers.next().is_none() && !scope.outputs.contains(value))
    }

    fn reads(&self, node: usize, value: &String) -> bool {
        let node = &self.nodes[node];
        let mut inner = node.inner_scopes.iter().map(|&at| &self.scopes[at]);
        node.inputs.contains(value)
            || inner.any(|scope| {
                scope.outputs.contains(value) || scope.order.iter().any(|&at| self.reads(at, value))
            })
    }

    /// `wish`, with a number after it if a value has that name already.
    fn new_name(&mut self, wish: &str) -> String {
        let (mut name, mut number) = (wish.to_owned(), 0);
        while !self.names.insert(name.clone()) {
            number += 1;
            name = format!("{wish}_{number}");
        }
        name
    }

    /// Adds an initializer that all scopes see, and returns its name.
    pub(super) fn constant(&mut self, wish: &str, value: Message) -> String {
        let needed = match Element::I4.is_of(&value) || Element::U4.is_of(&value) {
            true => IR_OF_NIBBLES,
            false => IR_OF_CONSTANTS,
        };
        if self.model.number(model::IR_VERSION) < Some(needed) {
            self.model.set(model::IR_VERSION, needed);
        }
        let name = self.new_name(wish);
        self.added_bytes += value
            .chunks(tensor::RAW_DATA)
            .last()
            .map_or(0, |data| data.len()) as u64;
        let named = value.with(tensor::NAME, name.as_str());
        self.scopes[0].initializers.push(named);
        name
    }

    fn insert(&mut self, scope: usize, place: usize, node: Node, output: String) -> String {
        self.scopes[scope].order.insert(place, self.nodes.len());
        self.nodes.push(Node {
            scope,
            outputs: vec![output.clone()],
            ..node
        });
        output
    }

    /// A node's scope, and its place in the order of that.
    fn place(&self, node: usize) -> (usize, usize) {
        let scope = self.nodes[node].scope;
        let before = self.scopes[scope]
            .order
            .iter()
            .take_while(|&&at| at != node);
        (scope, before.count())
    }

    /// Adds a node that reads only added constants, and returns the name of its result.
    pub(super) fn derive(&mut self, wish: &str, node: Node) -> String {
        let name = self.new_name(wish);
        self.derived += 1;
        self.insert(0, self.derived - 1, node, name)
    }

    /// Passes the first input of `reader` through `node`, as its first input.
    pub(super) fn prepend(&mut self, reader: usize, wish: &str, mut node: Node) {
        let ((scope, place), name) = (self.place(reader), self.new_name(wish));
        node.inputs.insert(0, self.nodes[reader].inputs[0].clone());
        self.nodes[reader].inputs[0] = self.insert(scope, place, node, name);
    }

    /// Passes the result of `writer` through `node`, as its first input.
    pub(super) fn append(&mut self, writer: usize, mut node: Node) {
        let (scope, place) = self.place(writer);
        let output = self.nodes[writer].outputs[0].clone();
        let between = self.new_name(&format!("{output}/0"));
        node.inputs.insert(0, between.clone());
        self.nodes[writer].outputs[0] = between;
        self.insert(scope, place + 1, node, output);
    }

    /// Removes the only reader of `writer`, whose result takes the place of its own.
    pub(super) fn bypass(&mut self, writer: usize, reader: usize) {
        let (scope, place) = self.place(reader);
        self.scopes[scope].order.remove(place);
        let Node {
            inputs, outputs, ..
        } = take(&mut self.nodes[reader]);
        self.released.extend(inputs);
        self.nodes[writer].outputs = outputs;
    }

    /// Gives a node another value in place of a constant.
    pub(super) fn rewire(&mut self, node: usize, input: usize, value: String) {
        let old = std::mem::replace(&mut self.nodes[node].inputs[input], value);
        self.released.insert(old);
    }

    /// Gives a `Conv`, a `Gemm` or a `MatMul` this bias, in place of any input that holds one.
    pub(super) fn set_bias(&mut self, node: usize, bias: String) {
        if self.nodes[node].op == "MatMul" {
            return self.append(node, Node::new("Add", [bias]));
        }
        self.nodes[node].inputs.resize(3, String::new());
        self.rewire(node, 2, bias);
    }

    /// A scope as a message, without the constants that edits have left unread. What it reads goes into `read`.
    fn close(&mut self, scope: usize, read: &mut HashSet<String>) -> Message {
        let mut own = HashSet::from_iter(take(&mut self.scopes[scope].outputs));
        let (mut nodes, mut gone) = (Vec::new(), HashSet::new());
        for at in take(&mut self.scopes[scope].order).into_iter().rev() {
            let mut node = take(&mut self.nodes[at]);
            let is_unread = |name| self.released.contains(name) && !own.contains(name);
            if matches!(&*node.op, "Constant" | "Identity" | "Transpose")
                && node.outputs.iter().all(is_unread)
            {
                self.released.extend(node.inputs);
                gone.extend(node.outputs);
                continue;
            }
            let mut inner = take(&mut node.inner_scopes).into_iter();
            node.subgraphs(|graph| {
                if let Some(inner) = inner.next() {
                    *graph = self.close(inner, &mut own);
                }
            });
            own.extend(node.inputs.iter().cloned());
            nodes.push(node.into_message());
        }
        let mut fields = take(&mut self.scopes[scope].fields);
        for node in nodes.into_iter().rev() {
            fields.push(NODE, node);
        }
        for initializer in take(&mut self.scopes[scope].initializers) {
            match initializer.text(tensor::NAME) {
                name if self.released.contains(&name) && !own.contains(&name) => {
                    gone.insert(name);
                }
                _ => fields.push(INITIALIZER, initializer),
            }
        }
        for field in [INPUT, VALUE_INFO] {
            fields.take(field, |one| gone.contains(&one.text(value_info::NAME)));
        }
        read.extend(own);
        fields
    }

    pub(super) fn into_model(mut self) -> Message {
        let is_imported = self
            .model
            .children(model::OPSET_IMPORT)
            .any(|one| one.text(opset::DOMAIN) == MICROSOFT);
        if !is_imported && self.nodes.iter().any(|node| node.op.starts_with(MICROSOFT)) {
            let import = Message::default().with(opset::DOMAIN, MICROSOFT);
            self.model
                .push(model::OPSET_IMPORT, import.with(opset::VERSION, 1));
        }
        let main = self.close(0, &mut HashSet::new());
        self.model.with(model::GRAPH, main)
    }
}
