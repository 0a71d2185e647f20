//! Puts the tensors that a constructor cut out of one back together, under that one's name.
//!
//! The model trains such a part as a tensor of its own, with a name like `in_proj_weight.0`. No
//! constructor asks for that name, so it must stay out of any file that a constructor reads as it is.

use std::collections::BTreeMap;

use candle_core::{DType, Layout, Result, Tensor, bail};

use crate::error::listing;
use crate::ops::data::to_vec;
use crate::quant::grid::codes::Codes;

/// How a constructor computed a tensor that it gave to a layer.
#[derive(Clone, Debug)]
pub(super) enum Computed {
    /// As a slice, a transpose or another view of `source`.
    View { source: String, layout: Layout },
    /// By arithmetic, such as a weight norm.
    Otherwise,
}

/// A tensor that the constructor reads, and the views that hold each of its values exactly once.
#[derive(Debug)]
pub(crate) struct Whole {
    pub(crate) name: String,
    shape: Vec<usize>,
    /// By their first element.
    parts: Vec<(String, Layout)>,
}

/// Where each element of a view lies in its source, in row-major order.
fn places(layout: &Layout) -> impl Iterator<Item = usize> {
    let axes = || layout.dims().iter().zip(layout.stride()).rev();
    (0..layout.shape().elem_count()).map(move |index| {
        let along = |(rest, place): (usize, usize), (dim, stride): (&usize, &usize)| {
            (rest / dim, place + rest % dim * stride)
        };
        axes().fold((index, layout.start_offset()), along).1
    })
}

/// Groups `computed` tensors by their sources, of which `spent` has the shapes. It fails on one
/// that cannot be put back, with `remedy`.
pub(super) fn wholes(
    computed: &BTreeMap<String, Computed>,
    spent: &BTreeMap<String, Vec<usize>>,
    remedy: &str,
) -> Result<Vec<Whole>> {
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    for (name, how) in computed
        .iter()
        .filter(|(name, _)| !spent.contains_key(*name))
    {
        match how {
            Computed::View { source, layout } if !computed.contains_key(source) => {
                let part = (name.clone(), layout.clone());
                parts.entry(source).or_default().push(part);
            }
            _ => bail!(
                "the constructor computes `{name}` from `{}`, as by a weight norm or a fold, and no values of that would give the trained ones; {remedy}",
                name.rsplit_once('.').map_or(&**name, |(source, _)| source)
            ),
        }
    }
    let whole = |(source, mut parts): (&String, Vec<(String, Layout)>)| {
        parts.sort_by_key(|(_, layout)| layout.start_offset());
        let whole = spent.get(source).map(|shape| Whole {
            name: source.clone(),
            shape: shape.clone(),
            parts: parts.clone(),
        });
        match whole.filter(Whole::is_covered_once) {
            Some(whole) => Ok(whole),
            None => bail!(
                "the constructor cuts {} out of `{source}`, but its layers do not hold each value of that exactly once; {remedy}",
                listing(parts.iter().map(|(name, _)| format!("`{name}`")))
            ),
        }
    };
    parts.into_iter().map(whole).collect()
}

impl Whole {
    fn len(&self) -> usize {
        self.shape.iter().product()
    }

    fn is_covered_once(&self) -> bool {
        let layouts = || self.parts.iter().map(|(_, layout)| layout);
        if layouts().map(|l| l.shape().elem_count()).sum::<usize>() != self.len() {
            return false;
        }
        let mut is_held = vec![false; self.len()];
        layouts().flat_map(places).all(|place| {
            let flag = is_held.get_mut(place);
            flag.is_some_and(|flag| !std::mem::replace(flag, true))
        })
    }

    /// The names of its parts, in the order that the methods below take them.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().map(|(name, _)| name.as_str())
    }

    pub(crate) fn join_values(&self, parts: &[Tensor]) -> Result<Tensor> {
        let mut values = vec![0f32; self.len()];
        for (part, (_, layout)) in parts.iter().zip(&self.parts) {
            for (place, value) in places(layout).zip(to_vec(&part.to_dtype(DType::F32)?)?) {
                values[place] = value;
            }
        }
        Tensor::from_vec(values, &self.shape[..], parts[0].device())
    }

    /// None unless the parts are consecutive rows on grids of one kind.
    pub(crate) fn join_codes(&self, parts: &[&Codes]) -> Option<Codes> {
        let first = parts[0];
        let is_alike = |part: &&Codes| {
            (part.scheme, part.run()) == (first.scheme, first.run()) && part.fine.is_none()
        };
        let are_rows = self.parts.iter().all(|(_, layout)| layout.is_contiguous());
        (are_rows && parts.iter().all(is_alike)).then(|| Codes {
            scheme: first.scheme,
            shape: self.shape.clone(),
            steps: parts.iter().flat_map(|part| &part.steps).copied().collect(),
            scales: parts
                .iter()
                .flat_map(|part| &part.scales)
                .copied()
                .collect(),
            zeros: first.zeros.as_ref().map(|_| {
                let zeros = parts.iter().flat_map(|part| part.zeros.iter().flatten());
                zeros.copied().collect()
            }),
            fine: None,
        })
    }
}
