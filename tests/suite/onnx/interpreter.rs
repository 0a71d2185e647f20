//! Runs a graph by the definitions of its operators. Every value is an `f32` tensor.

use std::collections::HashMap;

use candle_core::{D, DType, Result, Tensor};

use super::proto::{Field, Proto};
use crate::support::{CPU, flat};

type Values = HashMap<String, Tensor>;

/// The parts of `bits` of each byte, the lowest first.
fn split(bytes: impl IntoIterator<Item = u8>, bits: usize) -> impl Iterator<Item = u32> {
    let parts =
        move |byte: u8| (0..8 / bits).map(move |at| (u32::from(byte) >> (at * bits)) % (1 << bits));
    bytes.into_iter().flat_map(parts)
}

fn tensor(proto: &Proto) -> Result<Tensor> {
    let dims = Vec::from_iter(proto.ints(1).into_iter().map(|dim| dim as usize));
    let data = Vec::from_iter(proto.bytes(9).chain(proto.bytes(4)).flatten().copied());
    let integers = |bits: usize, is_signed: bool| {
        let wrap = move |code: u32| u32::from(is_signed && code >> (bits - 1) == 1) << bits;
        let codes = split(data.clone(), bits).map(move |code| code as f32 - wrap(code) as f32);
        Vec::from_iter(codes.take(dims.iter().product()))
    };
    let raw = |dtype| Tensor::from_raw_buffer(&data, dtype, &dims, CPU)?.to_dtype(DType::F32);
    let values = match proto.ints(2)[..] {
        [1] => return raw(DType::F32),
        [7] => return raw(DType::I64),
        [10] => return raw(DType::F16),
        [kind @ (2 | 3)] => integers(8, kind == 3),
        [kind @ (21 | 22)] => integers(4, kind == 22),
        ref other => panic!("data type {other:?}"),
    };
    Tensor::from_vec(values, dims, CPU)
}

/// The matrix that `MatMulNBits` and `GatherBlockQuantized` read, with any padding.
fn blocks(codes: &Tensor, rest: &[&Tensor], bits: usize, block: usize) -> Result<Tensor> {
    assert!([2, 4, 8].contains(&bits) && block >= 16 && block.is_power_of_two());
    let (rows, count) = rest[0].dims2()?;
    let unpack = |packed: &Tensor| {
        let parts = split(flat(packed).into_iter().map(|byte| byte as u8), bits);
        Tensor::from_iter(parts.map(|part| part as f32), CPU)?.reshape((rows, ()))
    };
    let codes = unpack(codes)?.reshape((rows, count, block))?;
    let centred = match rest.get(1) {
        Some(zeros) => codes.broadcast_sub(&unpack(zeros)?.narrow(1, 0, count)?.unsqueeze(2)?)?,
        None => (codes - f64::from(1 << (bits - 1)))?,
    };
    centred
        .broadcast_mul(&rest[0].unsqueeze(2)?)?
        .flatten_from(1)
}

/// A vector or a scalar, shaped to go with one axis of `x`.
fn along(values: &Tensor, axis: usize, x: &Tensor) -> Result<Tensor> {
    let mut dims = vec![1; x.rank()];
    dims[axis] = values.elem_count();
    values.reshape(dims)?.broadcast_as(x.shape())
}

fn compute(node: &Proto, values: &Values) -> Result<Tensor> {
    let x = Vec::from_iter(node.texts(1).iter().map(|name| &values[name]));
    let attributes = node.children(5);
    let attribute = |name: &str| attributes.iter().find(|one| one.text(1) == name);
    let int = |name| attribute(name).map_or(0, |one| one.ints(3)[0] as usize);
    let float = |name, default| match attribute(name).and_then(|one| one.all(2).next()) {
        Some(Field::Float(value)) => f64::from(*value),
        _ => default,
    };
    let lookup = |table: &Tensor| {
        let rows = table.index_select(&x[1].flatten_all()?.to_dtype(DType::U32)?, 0)?;
        rows.reshape([x[1].dims(), &table.dims()[1..]].concat())
    };
    let number = |at: usize| flat(x[at])[0];
    match &*node.text(4) {
        "Constant" => tensor(&attribute("value").unwrap().child(5)),
        "Identity" | "Cast" => Ok(x[0].clone()),
        "Transpose" => x[0].t()?.contiguous(),
        "Relu" => x[0].relu(),
        "Flatten" => x[0].flatten_from(1),
        "Reshape" => x[0].reshape(Vec::from_iter(flat(x[1]).iter().map(|&dim| dim as usize))),
        "Slice" => x[0].narrow(D::Minus1, number(1) as usize, number(2) as usize),
        "Clip" => x[0].clamp(number(1), number(2)),
        "Add" => x[0].broadcast_add(x[1]),
        "Mul" => x[0].broadcast_mul(x[1]),
        "MatMul" => x[0].broadcast_matmul(x[1]),
        "Gather" => lookup(x[0]),
        "If" => {
            let branch = if number(0) == 0.0 {
                "else_branch"
            } else {
                "then_branch"
            };
            run_graph(&attribute(branch).unwrap().child(6), values.clone())
        }
        "Gemm" => {
            let weight = if int("transB") == 1 { &x[1].t()? } else { x[1] };
            let y = (x[0].matmul(weight)? * float("alpha", 1.0))?;
            x.get(2).map_or(Ok(y.clone()), |bias| y.broadcast_add(bias))
        }
        "Conv" => {
            let y = x[0].conv2d(x[1], 0, 1, 1, 1)?;
            x.get(2)
                .map_or(Ok(y.clone()), |bias| along(bias, 1, &y)? + &y)
        }
        "BatchNormalization" => {
            let input = |at: usize| along(x[at], 1, x[0]);
            let deviation = (input(4)? + float("epsilon", 1e-5))?.sqrt()?;
            ((x[0] - input(3)?)? / deviation)? * input(1)? + input(2)?
        }
        "LayerNormalization" => {
            candle_nn::ops::layer_norm_slow(x[0], x[1], x[2], float("epsilon", 1e-5) as f32)
        }
        "QuantizeLinear" => {
            let low = values[&format!("{}:lowest", node.texts(1)[2])].to_scalar::<f32>()?;
            (x[0].broadcast_div(x[1])?.round()? + number(2))?.clamp(low, low + 255.0)
        }
        "DequantizeLinear" => {
            let axis = attribute("axis").map_or(1, |_| int("axis"));
            let zeros = x
                .get(2)
                .map_or(x[0].zeros_like(), |zeros| along(zeros, axis, x[0]))?;
            (x[0] - zeros)? * along(x[1], axis, x[0])?
        }
        "MatMulNBits" => {
            assert_eq!(
                x[1].dims()[..2],
                [int("N"), int("K").div_ceil(int("block_size"))]
            );
            let weight = blocks(x[1], &x[2..], int("bits"), int("block_size"))?;
            x[0].broadcast_matmul(&weight.narrow(1, 0, int("K"))?.t()?)
        }
        "GatherBlockQuantized" => {
            assert_eq!(
                [x[0].rank(), int("gather_axis"), int("quantize_axis")],
                [2, 0, 1]
            );
            lookup(&blocks(x[0], &x[2..], int("bits"), int("block_size"))?)
        }
        other => panic!("operator {other}"),
    }
}

fn run_graph(graph: &Proto, mut values: Values) -> Result<Tensor> {
    for initializer in graph.children(5) {
        // A zero point's type decides the levels of `QuantizeLinear`.
        let lowest = if initializer.ints(2) == [3] {
            -128f32
        } else {
            0.0
        };
        values.insert(
            format!("{}:lowest", initializer.text(8)),
            Tensor::new(lowest, CPU)?,
        );
        assert!(
            values
                .insert(initializer.text(8), tensor(&initializer)?)
                .is_none()
        );
    }
    for node in graph.children(1) {
        let result = compute(&node, &values)?;
        assert!(values.insert(node.text(2), result).is_none());
    }
    Ok(values[&graph.child(12).text(1)].clone())
}

pub fn run(model: &Proto, x: &Tensor) -> Result<Tensor> {
    run_graph(
        &model.child(7),
        [("x".to_owned(), x.to_dtype(DType::F32)?)].into(),
    )
}
