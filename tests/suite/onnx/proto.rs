//! Protobuf and ONNX graphs for the tests, written from their specifications and not with the library.

use candle_core::{DType, Tensor};

#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Int(u64),
    Bytes(Vec<u8>),
    Float(f32),
}

impl From<u64> for Field {
    fn from(number: u64) -> Self {
        Self::Int(number)
    }
}

impl From<&str> for Field {
    fn from(text: &str) -> Self {
        Self::Bytes(text.into())
    }
}

impl From<Proto> for Field {
    fn from(message: Proto) -> Self {
        Self::Bytes(message.encode())
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Proto(pub Vec<(u64, Field)>);

fn varint(number: u64) -> Vec<u8> {
    match number {
        ..128 => vec![number as u8],
        _ => [vec![number as u8 | 128], varint(number >> 7)].concat(),
    }
}

fn read_varint(rest: &mut &[u8]) -> u64 {
    match *rest.split_off_first().unwrap() {
        byte @ ..128 => byte.into(),
        byte => u64::from(byte - 128) | read_varint(rest) << 7,
    }
}

impl Proto {
    pub fn of(number: u64, field: impl Into<Field>) -> Self {
        Self::default().and(number, field)
    }

    pub fn and(mut self, number: u64, field: impl Into<Field>) -> Self {
        self.0.push((number, field.into()));
        self
    }

    pub fn encode(&self) -> Vec<u8> {
        let fields = self.0.iter().flat_map(|(number, field)| {
            let (kind, body) = match field {
                Field::Int(value) => (0, varint(*value)),
                Field::Bytes(data) => (2, [&varint(data.len() as u64), &data[..]].concat()),
                Field::Float(value) => (5, value.to_le_bytes().to_vec()),
            };
            [varint(number << 3 | kind), body].concat()
        });
        fields.collect()
    }

    pub fn decode(mut rest: &[u8]) -> Self {
        let mut fields = Vec::new();
        while !rest.is_empty() {
            let key = read_varint(&mut rest);
            let field = match key & 7 {
                0 => Field::Int(read_varint(&mut rest)),
                2 => {
                    let len = read_varint(&mut rest) as usize;
                    Field::Bytes(rest.split_off(..len).unwrap().to_vec())
                }
                5 => {
                    let bytes = rest.split_off(..4).unwrap();
                    Field::Float(f32::from_le_bytes(bytes.try_into().unwrap()))
                }
                kind => panic!("wire type {kind}"),
            };
            fields.push((key >> 3, field));
        }
        Self(fields)
    }

    pub fn all(&self, number: u64) -> impl Iterator<Item = &Field> {
        let fields = self.0.iter().filter(move |field| field.0 == number);
        fields.map(|field| &field.1)
    }

    pub fn ints(&self, number: u64) -> Vec<u64> {
        let int = |field: &Field| match field {
            Field::Int(value) => *value,
            other => panic!("{other:?} is no integer"),
        };
        self.all(number).map(int).collect()
    }

    pub fn bytes(&self, number: u64) -> impl Iterator<Item = &[u8]> {
        self.all(number).map(|field| match field {
            Field::Bytes(data) => &data[..],
            other => panic!("{other:?} has no bytes"),
        })
    }

    pub fn texts(&self, number: u64) -> Vec<String> {
        let text = |data: &[u8]| String::from_utf8(data.to_vec()).unwrap();
        self.bytes(number).map(text).collect()
    }

    pub fn text(&self, number: u64) -> String {
        self.texts(number).concat()
    }

    pub fn children(&self, number: u64) -> Vec<Self> {
        self.bytes(number).map(Self::decode).collect()
    }

    pub fn child(&self, number: u64) -> Self {
        self.children(number).remove(0)
    }
}

pub fn little_endian(values: &Tensor) -> Vec<u8> {
    let values = values.flatten_all().unwrap().to_vec1::<f32>().unwrap();
    values.iter().flat_map(|one| one.to_le_bytes()).collect()
}

/// A float32 tensor without its data.
pub fn header(name: &str, dims: &[usize]) -> Proto {
    let add = |tensor: Proto, &dim: &usize| tensor.and(1, dim as u64);
    dims.iter().fold(Proto::of(8, name).and(2, 1), add)
}

pub fn int(name: &str, value: u64) -> Proto {
    Proto::of(1, name).and(20, 2).and(3, value)
}

pub fn float(name: &str, value: f32) -> Proto {
    Proto::of(1, name).and(20, 1).and(2, Field::Float(value))
}

/// A value of this type and rank, with dimensions of any size.
pub fn value_info(name: &str, dtype: DType, rank: usize) -> Proto {
    let shape = Proto(vec![(1, Proto::default().into()); rank]);
    let element = Proto::of(1, if dtype == DType::F32 { 1 } else { 7 });
    Proto::of(1, name).and(2, Proto::of(1, element.and(2, shape)))
}

/// A graph whose names tell nothing. Its input is `x`.
#[derive(Clone, Default)]
pub struct Graph {
    pub fields: Proto,
    /// It starts the names of this graph's values.
    pub prefix: &'static str,
}

impl Graph {
    fn next_name(&self) -> String {
        format!("{}v{}", self.prefix, self.fields.0.len())
    }

    pub fn push(&mut self, number: u64, field: impl Into<Field>) {
        self.fields.0.push((number, field.into()));
    }

    pub fn named(&mut self, name: &str, values: &Tensor) -> String {
        let data = Field::Bytes(little_endian(values));
        self.push(5, header(name, values.dims()).and(9, data));
        name.to_owned()
    }

    pub fn constant(&mut self, values: &Tensor) -> String {
        self.named(&self.next_name(), values)
    }

    pub fn op_with(&mut self, op: &str, inputs: &[&str], attributes: &[Proto]) -> String {
        let (name, mut node) = (self.next_name(), Proto::of(4, op));
        node.0.extend(inputs.iter().map(|&name| (1, name.into())));
        node.0
            .extend(attributes.iter().map(|one| (5, one.clone().into())));
        self.push(1, node.and(2, &*name));
        name
    }

    pub fn op(&mut self, op: &str, inputs: &[&str]) -> String {
        self.op_with(op, inputs, &[])
    }

    /// An operator on a value and constants.
    pub fn apply(&mut self, op: &str, x: &str, constants: &[&Tensor], with: &[Proto]) -> String {
        let names = Vec::from_iter(constants.iter().map(|values| self.constant(values)));
        let inputs = [x].into_iter().chain(names.iter().map(String::as_str));
        self.op_with(op, &Vec::from_iter(inputs), with)
    }

    /// With the result of the last node as its output.
    pub fn closed(self, rank: usize) -> Proto {
        let output = self.fields.children(1).pop().unwrap().text(2);
        let output = value_info(&output, DType::F32, rank);
        self.fields.and(2, "graph").and(12, output)
    }

    pub fn model(mut self, opset: u64, x: &Tensor, output_rank: usize) -> Proto {
        self.push(11, value_info("x", x.dtype(), x.rank()));
        Proto::of(1, if opset < 21 { 7 } else { 10 })
            .and(8, Proto::of(2, opset))
            .and(7, self.closed(output_rank))
    }
}
