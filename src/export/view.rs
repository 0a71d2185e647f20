//! A quantized model as every exporter reads it.

use std::collections::BTreeMap;

use candle_core::{Device, Result, Tensor};

use super::container::require_finite;
use crate::quant::config::Config;
use crate::quant::grid::codes::Codes;
use crate::quant::qat::handle::Qat;
use crate::quant::qat::store::Course;

/// One tensor, with the values that hard evaluation uses.
pub(super) enum Values {
    Codes(Box<Codes>),
    /// A tensor that is not quantized. It is finite.
    Float(Tensor),
    /// The values of quantized parts whose codes do not join into rows of one grid.
    Dequantized(Tensor),
}

impl Values {
    fn on_cpu(&self) -> Result<Tensor> {
        match self {
            Self::Codes(codes) => codes.dequantize(&Device::Cpu),
            Self::Float(tensor) | Self::Dequantized(tensor) => tensor.to_device(&Device::Cpu),
        }
    }

    fn codes(&self) -> Option<&Codes> {
        match self {
            Self::Codes(codes) => Some(codes),
            _ => None,
        }
    }
}

/// The grid of a layer's input.
pub(super) enum Range {
    Dynamic,
    /// The scale and the zero point, or why there are none yet.
    Static(Result<[f32; 2]>),
}

pub(super) struct View {
    pub(super) tensors: BTreeMap<String, Values>,
    /// Further names of tied tensors, each with its name in `tensors`.
    pub(super) aliases: BTreeMap<String, String>,
    /// By the layer's name.
    pub(super) activations: BTreeMap<String, Range>,
    /// What the constructor computed, and from which tensors.
    pub(super) course: Course,
    pub(super) config: Config,
}

impl View {
    /// The tensors as the layers hold them. One that the constructor computed has a name of its own,
    /// which `course` explains. It fails if a weight's scales do not fit it.
    pub(super) fn of_layers(qat: &Qat) -> Result<Self> {
        let mut tensors = BTreeMap::new();
        for weight in qat.weights() {
            let named = |codes| (weight.name().to_owned(), Values::Codes(Box::new(codes)));
            tensors.extend(weight.codes()?.map(named));
        }
        qat.check_calibration()?;
        for master in qat.floats() {
            require_finite(&master.name, &master.var)?;
            tensors.insert(master.name.clone(), Values::Float(master.var.detach()));
        }
        let activations = qat.activations().into_iter().map(|activation| {
            let range = match activation.is_dynamic() {
                true => Range::Dynamic,
                false => Range::Static(activation.entry()),
            };
            (activation.name.clone(), range)
        });
        Ok(Self {
            tensors,
            aliases: qat.aliases(),
            activations: activations.collect(),
            course: qat.course(),
            config: qat.config().exported(),
        })
    }

    /// The tensors under the names and in the shapes that the constructor reads, for a format that
    /// has no place for a course. It also fails if they cannot be put together exactly.
    pub(super) fn of_model(qat: &Qat) -> Result<Self> {
        let wholes = qat.wholes(
            "write it with Qat::export, or have the constructor read the computed tensor from its checkpoint",
        )?;
        let mut view = Self::of_layers(qat)?;
        for whole in wholes {
            let parts = Vec::from_iter(whole.parts().filter_map(|name| view.tensors.remove(name)));
            let codes: Option<Vec<_>> = parts.iter().map(Values::codes).collect();
            let joined = match codes.and_then(|codes| whole.join_codes(&codes)) {
                Some(codes) => Values::Codes(Box::new(codes)),
                None => {
                    let values = parts.iter().map(Values::on_cpu);
                    let values = whole.join_values(&values.collect::<Result<Vec<_>>>()?)?;
                    match parts.iter().any(|part| part.codes().is_some()) {
                        true => Values::Dequantized(values),
                        false => Values::Float(values),
                    }
                }
            };
            view.tensors.insert(whole.name, joined);
        }
        view.course = Course::default();
        Ok(view)
    }
}
