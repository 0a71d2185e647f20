//! Tensors as slices, and back.

use std::borrow::Cow;
use std::cell::Cell;

use candle_core::backend::BackendStorage;
use candle_core::{
    CpuStorage, CustomOp1, DType, InplaceOp1, Layout, Result, Shape, Storage, Tensor, WithDType,
    bail,
};
use half::{bf16, f16};

use super::device::{DIFFERENT_DEVICES, is_host, to_host};
use crate::kernel::simd::elementwise;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;

/// A type that kernels compute in.
pub(super) trait Lane: Real + WithDType {}
impl<T: Real + WithDType> Lane for T {}

/// Calls a function that is generic over [`Lane`]: `f64` for `F64`, `f32` for the other floats.
macro_rules! in_lanes {
    ($dtype:expr, $function:ident($($argument:expr),*)) => {
        match $dtype {
            candle_core::DType::F64 => $function::<f64>($($argument),*),
            _ => $function::<f32>($($argument),*),
        }
    };
}
pub(super) use in_lanes;

/// The dtype that formulas on `x` are computed in.
pub(super) fn working_dtype(x: &Tensor) -> DType {
    match x.dtype() {
        DType::F64 => DType::F64,
        _ => DType::F32,
    }
}

pub(super) fn require_float(op: &str, role: &str, tensor: &Tensor) -> Result<()> {
    match tensor.dtype() {
        DType::F16 | DType::BF16 | DType::F32 | DType::F64 => Ok(()),
        dtype => bail!(
            "{op}: {role} has dtype {}; convert it to f32, f64, f16 or bf16 with to_dtype",
            dtype.as_str()
        ),
    }
}

/// Whether the fused `f32` layer kernels apply to all of these.
pub(super) fn fusable(tensors: &[&Tensor]) -> bool {
    tensors
        .iter()
        .all(|t| is_host(t.device()) && t.dtype() == DType::F32 && t.elem_count() > 0)
}

/// Runs a layer's `op` with `x` and its parameters in one dtype, and gives the result that of `x`.
///
/// The CPU computes half types in `f32`: candle lacks some ops for them there, and adds up their
/// gradients in half precision.
pub(super) fn in_one_dtype<const N: usize>(
    x: &Tensor,
    parameters: [&Tensor; N],
    bias: Option<&Tensor>,
    op: impl FnOnce(&Tensor, [&Tensor; N], Option<&Tensor>) -> Result<Tensor>,
) -> Result<Tensor> {
    let dtype = match x.dtype() {
        DType::F16 | DType::BF16 if is_host(x.device()) => DType::F32,
        dtype => dtype,
    };
    let parameters = parameters.map(|tensor| tensor.to_dtype(dtype));
    let parameters = parameters.into_iter().collect::<Result<Vec<_>>>()?;
    let bias = bias.map(|bias| bias.to_dtype(dtype)).transpose()?;
    let parameters = std::array::from_fn(|i| &parameters[i]);
    op(&x.to_dtype(dtype)?, parameters, bias.as_ref())?.to_dtype(x.dtype())
}

/// Calls `body` with the storage of a CPU tensor, under a read lock that this thread may hold
/// already. candle takes such a lock for a custom op; that of `storage_and_layout` would wait
/// behind a writer, which waits for the first lock.
fn with_storage<R>(tensor: &Tensor, body: impl FnOnce(&CpuStorage) -> Result<R>) -> Result<R> {
    struct Look<F>(Cell<Option<F>>);
    impl<F: FnOnce(&CpuStorage)> CustomOp1 for Look<F> {
        fn name(&self) -> &'static str {
            "look"
        }

        fn cpu_fwd(&self, storage: &CpuStorage, _: &Layout) -> Result<(CpuStorage, Shape)> {
            if let Some(body) = self.0.take() {
                body(storage);
            }
            Ok((CpuStorage::U8(Vec::new()), 0.into()))
        }
    }
    let mut result = None;
    if tensor.device().is_cpu() {
        let look = |storage: &CpuStorage| result = Some(body(storage));
        tensor.apply_op1_no_bwd(&Look(Cell::new(Some(look))))?;
    }
    match result {
        Some(result) => result,
        None => bail!("{DIFFERENT_DEVICES}"),
    }
}

/// Whether two CPU tensors are views of one storage.
pub(super) fn share_storage(a: &Tensor, b: &Tensor) -> Result<bool> {
    let address = |t| with_storage(t, |storage| Ok(std::ptr::from_ref(storage).addr()));
    Ok(address(a)? == address(b)?)
}

/// Whether two tensors on any device lie in the same storage.
pub(crate) fn is_view_of(view: &Tensor, tensor: &Tensor) -> bool {
    let address = |t: &Tensor| std::ptr::from_ref::<Storage>(&t.storage_and_layout().0).addr();
    address(view) == address(tensor)
}

/// The elements in row-major order, borrowed if they already lie that way in that type.
fn elements<'a, T: Lane>(storage: &'a CpuStorage, layout: &Layout) -> Result<Cow<'a, [T]>> {
    if storage.dtype() == T::DTYPE {
        return Ok(gather(T::cpu_storage_as_slice(storage)?, layout));
    }
    Ok(Cow::Owned(match storage {
        CpuStorage::F32(data) => convert(&gather(data, layout), |x| T::of(x.into())),
        CpuStorage::F64(data) => convert(&gather(data, layout), T::of),
        CpuStorage::F16(data) => convert(&gather(data, layout), |x| T::of(x.to_f32().into())),
        CpuStorage::BF16(data) => convert(&gather(data, layout), |x| {
            T::of(f32::from_bits(u32::from(x.to_bits()) << 16).into())
        }),
        _ => bail!("expected a float tensor; convert it with to_dtype"),
    }))
}

fn convert<S: Copy + Sync, T: Copy + Send>(
    data: &[S],
    cast: impl Fn(S) -> T + Sync + Copy,
) -> Vec<T> {
    elementwise::map(
        Isa::best(),
        [data],
        #[inline(always)]
        move |[x]| cast(x),
    )
}

fn gather<'a, T: Copy>(data: &'a [T], layout: &Layout) -> Cow<'a, [T]> {
    if layout.shape().elem_count() == 0 {
        return Cow::Borrowed(&[]);
    }
    if let Some((start, end)) = layout.contiguous_offsets() {
        return Cow::Borrowed(&data[start..end]);
    }
    fn walk<T: Copy>(data: &[T], dims: &[usize], strides: &[usize], out: &mut Vec<T>) {
        match (dims, strides) {
            ([len], [1]) => out.extend_from_slice(&data[..*len]),
            ([len], [stride]) => out.extend((0..*len).map(|i| data[i * stride])),
            _ => (0..dims[0])
                .for_each(|i| walk(&data[i * strides[0]..], &dims[1..], &strides[1..], out)),
        }
    }
    let mut out = Vec::with_capacity(layout.shape().elem_count());
    walk(
        &data[layout.start_offset()..],
        layout.dims(),
        layout.stride(),
        &mut out,
    );
    Cow::Owned(out)
}

/// Calls `body` with the elements of CPU tensors, which may share their storage.
pub(super) fn with_slices<T: Lane, R, const N: usize>(
    tensors: [&Tensor; N],
    body: impl FnOnce([&[T]; N]) -> R,
) -> Result<R> {
    fn hold<T: Lane, R, const N: usize>(
        rest: &[&Tensor],
        held: [&[T]; N],
        body: impl FnOnce([&[T]; N]) -> R,
    ) -> Result<R> {
        let [tensor, later @ ..] = rest else {
            return Ok(body(held));
        };
        with_storage(tensor, |storage| {
            let (data, mut held) = (elements(storage, tensor.layout())?, held);
            held[N - rest.len()] = &data;
            hold(later, held, body)
        })
    }
    hold(&tensors, [&[]; N], body)
}

/// The elements of a float tensor on any device, in row-major order.
pub(crate) fn to_vec(tensor: &Tensor) -> Result<Vec<f32>> {
    with_slices([&to_host(tensor)?], |[data]| data.to_vec())
}

/// Whether a float tensor on any device is free of NaN and infinities.
pub(crate) fn is_finite(tensor: &Tensor) -> Result<bool> {
    Ok(first_not_finite(&[tensor])?.is_none())
}

/// The first of some float tensors that holds NaN or an infinity. It reads from their device once.
pub(crate) fn first_not_finite(tensors: &[&Tensor]) -> Result<Option<usize>> {
    let (mut first, mut places, mut flaws) = (None, Vec::new(), Vec::<Tensor>::new());
    for (place, &tensor) in tensors.iter().enumerate() {
        if is_host(tensor.device()) {
            if !with_slices([tensor], |[data]| elementwise::all_finite(data))? {
                first = Some(place);
                break;
            }
        } else if tensor.elem_count() > 0 {
            // Zero for a finite tensor, and NaN for any other.
            let values = tensor.detach();
            let flaw = values.sub(&values)?.sum_all()?.to_dtype(DType::F32)?;
            flaws.push(flaw.to_device(flaws.first().unwrap_or(tensor).device())?);
            places.push(place);
        }
    }
    if flaws.is_empty() {
        return Ok(first);
    }
    let flaws = to_vec(&Tensor::stack(&flaws, 0)?)?;
    Ok(flaws
        .iter()
        .position(|flaw| flaw.is_nan())
        .map(|at| places[at])
        .or(first))
}

/// Storage of `dtype`. A finite value stays finite: a steep slope must not overflow `f16`.
pub(super) fn store<T: Lane>(data: Vec<T>, dtype: DType) -> CpuStorage {
    #[inline(always)]
    fn capped<T: Lane>(x: T, largest: f32) -> f32 {
        let capped = x.within(T::of((-largest).into()), T::of(largest.into()));
        (if x.abs() < T::of(f64::INFINITY) {
            capped
        } else {
            x
        })
        .wide() as f32
    }
    match dtype {
        _ if dtype == T::DTYPE => T::to_cpu_storage_owned(data),
        DType::F16 => CpuStorage::F16(convert(&data, |x| {
            f16::from_f32(capped(x, f16::MAX.into()))
        })),
        DType::BF16 => CpuStorage::BF16(convert(&data, |x| bf16::from_f32(x.wide() as f32))),
        DType::F64 => CpuStorage::F64(convert(&data, T::wide)),
        _ => CpuStorage::F32(convert(&data, |x| capped(x, f32::MAX))),
    }
}

/// An untracked CPU tensor with the shape and dtype of `model`.
pub(super) fn like<T: Lane>(data: Vec<T>, model: &Tensor) -> Tensor {
    debug_assert_eq!(data.len(), model.elem_count());
    untracked(store(data, model.dtype()), model.shape().clone())
}

pub(super) fn untracked(storage: CpuStorage, shape: Shape) -> Tensor {
    Tensor::from_storage(
        Storage::Cpu(storage),
        shape,
        candle_core::op::BackpropOp::none(),
        false,
    )
}

/// Calls `body` with the elements of a contiguous `f32` CPU tensor, to change them in place. `body`
/// must not read that storage in any other way.
pub(super) fn with_mut(tensor: &Tensor, body: impl FnOnce(&mut [f32]) -> Result<()>) -> Result<()> {
    struct Edit<F>(Cell<Option<F>>);
    impl<F: FnOnce(&mut [f32]) -> Result<()>> InplaceOp1 for Edit<F> {
        fn name(&self) -> &'static str {
            "edit"
        }

        fn cpu_fwd(&self, storage: &mut CpuStorage, layout: &Layout) -> Result<()> {
            match (storage, layout.contiguous_offsets(), self.0.take()) {
                (CpuStorage::F32(data), Some((start, end)), Some(body)) => {
                    body(&mut data[start..end])
                }
                _ => bail!("only a contiguous f32 tensor can be changed in place"),
            }
        }
    }
    tensor.inplace_op1(&Edit(Cell::new(Some(body))))
}
