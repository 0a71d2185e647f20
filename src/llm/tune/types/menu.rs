//! The types that each matrix may have, and the choice among them.

use candle_core::{Result, bail};

use super::budget::{Offer, cheapest_avoiding};
use super::format::{Format, int_scheme};
use super::layout::{Layout, Plan};
use super::presets::preset_type;
use crate::error::Locate;
use crate::export::gguf::write::tensor_size;
use crate::ggml::types::TensorType;
use crate::llm::model::tensor_names::Spec;
use crate::llm::read::stored_model::Model;
use crate::llm::tune::settings::Quantize;
use crate::ops::quantization::NO_NORMALIZED_TABLE;
use crate::quant::config::Method;

/// A file has a type that only recent runtimes read only if it would otherwise diverge this many times as much.
const WORTH_A_RECENT_TYPE: f64 = 1.1;

/// A matrix and its options. None is a copy of the source's.
pub(crate) struct Item {
    pub(crate) spec: Spec,
    pub(crate) options: Vec<Option<Layout>>,
}

/// Every matrix of a model.
pub(crate) struct Menu(pub(crate) Vec<Item>);

impl Item {
    /// The bytes of each option in a GGUF file.
    fn sizes(&self, model: &Model) -> Result<Vec<u64>> {
        let size = |option: &Option<Layout>| match option {
            Some(Layout::Gguf(dtype)) => tensor_size(*dtype, &self.spec.shape),
            _ => tensor_size(model.gguf_type(&self.spec)?, &self.spec.shape),
        };
        self.options.iter().map(size).collect()
    }
}

impl Menu {
    pub(crate) fn is_open(&self) -> bool {
        self.0.iter().any(|item| item.options.len() > 1)
    }

    pub(crate) fn options(&self, spec: &Spec) -> &[Option<Layout>] {
        let item = self.0.iter().find(|item| item.spec.name == spec.name);
        item.map_or(&[None], |item| &item.options)
    }

    /// Whether the embedding or the head may be quantized.
    pub(crate) fn has_vocabulary(&self) -> bool {
        let items = self.0.iter().filter(|item| item.spec.block.is_none());
        items
            .flat_map(|item| item.options.iter().flatten())
            .any(|layout| !layout.is_float())
    }

    /// The least bytes of all matrices in a GGUF file.
    pub(crate) fn smallest(&self, model: &Model) -> Result<u64> {
        self.0
            .iter()
            .map(|item| Ok(item.sizes(model)?.into_iter().min().unwrap_or(0)))
            .sum()
    }

    /// The place of each matrix's option, for the least sum of their `costs` in `budget` bytes.
    pub(crate) fn choose(&self, model: &Model, costs: &[Vec<f64>], budget: u64) -> Result<Vec<u8>> {
        let offers = |(item, costs): (&Item, &Vec<f64>)| {
            if !costs.iter().all(|cost| cost.is_finite()) {
                bail!(
                    "the predictions have no finite gradient by `{}`; the model's weights are damaged",
                    item.spec.name
                )
            }
            let offers = item.sizes(model)?.into_iter().zip(costs).zip(&item.options);
            let offer = |((size, &cost), option): (_, &Option<Layout>)| Offer {
                size,
                cost,
                is_avoided: option.is_some_and(Layout::is_recent),
            };
            Ok(offers.map(offer).collect())
        };
        let offers = self
            .0
            .iter()
            .zip(costs)
            .map(offers)
            .collect::<Result<Vec<Vec<_>>>>()?;
        let choice = cheapest_avoiding(&offers, budget, WORTH_A_RECENT_TYPE);
        Ok(choice.into_iter().map(|option| option as u8).collect())
    }

    /// None unless `choice` has one of its options for each matrix.
    pub(crate) fn plan(&self, choice: &[u8]) -> Option<Plan> {
        let mut plan = Plan::default();
        for (item, &option) in self.0.iter().zip(choice) {
            let layout = item.options.get(usize::from(option))?;
            plan.0
                .extend(layout.map(|layout| (item.spec.name.clone(), layout)));
        }
        (choice.len() == self.0.len()).then_some(plan)
    }
}

impl Quantize {
    /// Refuses types that do not fit the model, or the other settings.
    pub(crate) fn menu(&self, model: &Model) -> Result<Menu> {
        if matches!(self.format, Format::Int { .. })
            && (self.embedding.is_some() || self.for_candle)
        {
            bail!(
                "a compressed-tensors folder has no GGUF types; choose a GGUF format, or leave out the embedding's type and the option for candle"
            )
        }
        let matrices = model
            .architecture
            .tensors()
            .into_iter()
            .filter(|spec| spec.shape.len() == 2);
        let item = |spec: Spec| {
            let options = self.options(model, &spec).in_layer(&spec.name)?;
            Ok(Item { spec, options })
        };
        matrices.map(item).collect::<Result<_>>().map(Menu)
    }

    fn options(&self, model: &Model, spec: &Spec) -> Result<Vec<Option<Layout>>> {
        let asked = self.embedding.filter(|_| spec.block.is_none());
        let only = match (self.format, asked) {
            (_, Some(dtype)) => Some(Layout::Gguf(dtype)),
            (Format::Size(_), _) => {
                let all = TensorType::trained()
                    .map(|dtype| Some(Layout::Gguf(dtype)))
                    .chain([None]);
                return Ok(all
                    .filter(|&option| self.admit(model, spec, option).is_ok())
                    .collect());
            }
            (Format::Q4_0 | Format::Q4_1 | Format::Q5_0 | Format::Q8_0, _) => self
                .format
                .main_type()
                .filter(|_| spec.block.is_some())
                .map(Layout::Gguf),
            (Format::Int { bits, group_size }, _) => {
                let layout = Layout::Int(int_scheme(model, bits, group_size)?, group_size);
                spec.block.map(|_| layout)
            }
            (preset, _) => match (preset_type(preset, &model.architecture, spec), spec.block) {
                (None, None) => Some(Layout::Gguf(TensorType::F16)),
                (dtype, _) => dtype.or(preset.main_type()).map(Layout::Gguf),
            },
        };
        self.admit(model, spec, only).map(|()| vec![only])
    }

    fn admit(&self, model: &Model, spec: &Spec, option: Option<Layout>) -> Result<()> {
        let dtype = match option {
            Some(Layout::Int(scheme, _)) => return scheme.for_weight(&spec.shape).map(drop),
            Some(Layout::Gguf(dtype)) => dtype,
            None if self.for_candle => model.gguf_type(spec)?,
            None => return Ok(()),
        };
        if option.is_some() && !dtype.is_float() {
            dtype.training()?;
        }
        if self.for_candle && dtype.in_candle().is_none() {
            bail!(
                "it would be {dtype:?}, which candle does not read; choose another format or embedding type, or a size"
            )
        }
        if !dtype.fits(spec.shape[1]) {
            let fitting = TensorType::ALL.iter().filter(|other| {
                (other.is_float() || other.training().is_ok()) && other.fits(spec.shape[1])
            });
            bail!(
                "{dtype:?}'s groups of {} do not divide {} columns; types that fit are {:?}",
                dtype.row().values,
                spec.shape[1],
                Vec::from_iter(fitting)
            )
        }
        let trains =
            option.filter(|_| spec.block.is_some() && self.method == Some(Method::Normalized));
        if trains
            .map(Layout::scheme)
            .transpose()?
            .is_some_and(|scheme| scheme.uneven().is_some())
        {
            bail!("it would be {dtype:?}, and {NO_NORMALIZED_TABLE}")
        }
        Ok(())
    }
}
