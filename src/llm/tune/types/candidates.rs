//! The types that each matrix may have, and the choice among them.

use candle_core::{Result, bail};

use super::format::{Format, int_scheme};
use super::layout::{Layout, Plan};
use super::presets::preset_type;
use crate::compress::budget::{Offer, cheapest_avoiding};
use crate::error::Locate;
use crate::export::gguf::write::tensor_size;
use crate::ggml::types::TensorType;
use crate::llm::model::tensors::{Role, TensorSpec};
use crate::llm::read::folder::require_packable;
use crate::llm::read::stored_model::Model;
use crate::llm::tune::settings::Quantize;
use crate::ops::quantization::NO_NORMALIZED_TABLE;
use crate::quant::config::Method;

/// A file has a type that only recent runtimes read only if it would otherwise diverge this many times as much.
const WORTH_A_RECENT_TYPE: f64 = 1.1;
/// Runtimes multiply more slowly with a codebook, so its cost counts this many times.
const WORTH_A_SLOW_TYPE: f64 = 1.03;

/// Those that a draft block may have in a file of a given size, from the smallest.
const DRAFT_TYPES: [TensorType; 6] = [
    TensorType::Q4_K,
    TensorType::Q4_0,
    TensorType::Q5_K,
    TensorType::Q5_0,
    TensorType::Q6_K,
    TensorType::Q8_0,
];

/// A matrix and its options. None is a copy of the source's.
pub(crate) struct Matrix<'a> {
    pub(crate) spec: &'a TensorSpec,
    pub(crate) options: Vec<Option<Layout>>,
}

/// Every tensor of a model that may be quantized.
pub(crate) struct Candidates<'a>(pub(crate) Vec<Matrix<'a>>);

impl Matrix<'_> {
    /// The bytes of each option in a GGUF file.
    fn sizes(&self, model: &Model) -> Result<Vec<u64>> {
        let size = |option: &Option<Layout>| match option {
            Some(Layout::Gguf(dtype)) => tensor_size(*dtype, &self.spec.shape),
            Some(layout) => Ok(layout.byte_len(self.spec.values()) as u64),
            None => tensor_size(model.source.gguf_type(self.spec)?, &self.spec.shape),
        };
        self.options.iter().map(size).collect()
    }
}

impl<'a> Candidates<'a> {
    /// Refuses types that do not fit the model, or the other settings.
    pub(crate) fn new(settings: &Quantize, model: &'a Model) -> Result<Self> {
        if matches!(settings.format, Format::Int { .. })
            && (settings.embedding.is_some() || settings.for_candle || !settings.without.is_empty())
        {
            bail!(
                "a compressed-tensors folder has no GGUF types; choose a GGUF format, or leave out the embedding's type, the types to do without and the option for candle"
            )
        }
        let specs = model
            .architecture
            .tensors()
            .filter(|spec| spec.is_quantizable());
        let matrix = |spec: &'a TensorSpec| {
            let options = options(settings, model, spec).in_layer(spec.name())?;
            Ok(Matrix { spec, options })
        };
        specs.map(matrix).collect::<Result<_>>().map(Self)
    }

    /// Leaves no choice but to copy, if `budget` bytes have room for that.
    pub(crate) fn copy_if_it_fits(&mut self, model: &Model, budget: u64) -> Result<()> {
        let is_copied = |matrix: &Matrix| matrix.options.contains(&None);
        let copy = |matrix: &Matrix<'a>| Matrix {
            spec: matrix.spec,
            options: if is_copied(matrix) {
                vec![None]
            } else {
                matrix.options.clone()
            },
        };
        let copies = Self(self.0.iter().map(copy).collect());
        if self.is_open() && !copies.is_open() && copies.smallest(model)? <= budget {
            *self = copies;
        }
        Ok(())
    }

    /// Whether every matrix is a copy of the source's.
    pub(crate) fn are_copies(&self) -> bool {
        self.0.iter().all(|matrix| matrix.options == [None])
    }

    /// The bytes of all matrices in a GGUF file with this `plan`.
    pub(crate) fn bytes(&self, model: &Model, plan: &Plan) -> Result<u64> {
        let planned = |matrix: &Matrix<'a>| Matrix {
            spec: matrix.spec,
            options: vec![plan.of(matrix.spec)],
        };
        Self(self.0.iter().map(planned).collect()).smallest(model)
    }

    /// Whether any matrix has a choice.
    pub(crate) fn is_open(&self) -> bool {
        self.0.iter().any(|matrix| matrix.options.len() > 1)
    }

    pub(crate) fn options(&self, spec: &TensorSpec) -> &[Option<Layout>] {
        let matrix = self
            .0
            .iter()
            .find(|matrix| matrix.spec.name() == spec.name());
        matrix.map_or(&[None], |matrix| &matrix.options)
    }

    /// Whether the embedding or the head may be quantized.
    pub(crate) fn has_vocabulary(&self) -> bool {
        let matrices = self.0.iter().filter(|matrix| matrix.spec.is_vocabulary());
        matrices
            .flat_map(|matrix| matrix.options.iter().flatten())
            .any(|layout| !layout.is_float())
    }

    /// Whether a run measures how much each matrix matters.
    pub(crate) fn need_sensitivity(&self, settings: &Quantize) -> bool {
        self.is_open() || settings.method.is_some() && self.has_vocabulary()
    }

    /// A plan that is much like the one to be chosen: each matrix is nearest to its share of `budget` bytes.
    pub(crate) fn likely_plan(&self, model: &Model, budget: u64) -> Result<Plan> {
        let values: usize = self.0.iter().map(|matrix| matrix.spec.values()).sum();
        let nearest = |matrix: &Matrix| {
            let share = (budget as f64 * matrix.spec.values() as f64 / values as f64) as u64;
            let misses = matrix
                .sizes(model)?
                .into_iter()
                .map(|size| size.abs_diff(share));
            Ok(misses.zip(0u8..).min().map_or(0, |(_, option)| option))
        };
        Ok(self
            .plan(&self.0.iter().map(nearest).collect::<Result<Vec<_>>>()?)
            .unwrap_or_default())
    }

    /// The least bytes of all matrices in a GGUF file.
    pub(crate) fn smallest(&self, model: &Model) -> Result<u64> {
        self.0
            .iter()
            .map(|matrix| Ok(matrix.sizes(model)?.into_iter().min().unwrap_or(0)))
            .sum()
    }

    /// The place of each matrix's option, for the least sum of their `costs` in `budget` bytes.
    pub(crate) fn choose(&self, model: &Model, costs: &[Vec<f64>], budget: u64) -> Result<Vec<u8>> {
        let offers = |(matrix, costs): (&Matrix, &Vec<f64>)| {
            if !costs.iter().all(|cost| cost.is_finite()) {
                bail!(
                    "the predictions have no finite gradient by `{}`; the model's weights are damaged",
                    matrix.spec.name()
                )
            }
            let offers = matrix
                .sizes(model)?
                .into_iter()
                .zip(costs)
                .zip(&matrix.options);
            let offer = |((size, &cost), option): (_, &Option<Layout>)| Offer {
                size,
                cost: cost
                    * option
                        .and_then(Layout::vectors)
                        .map_or(1.0, |_| WORTH_A_SLOW_TYPE),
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
        // Runtimes multiply with a gate and the matrix after it as one, if they have one type.
        let (mut lists, mut places) = (Vec::<Vec<Offer>>::new(), Vec::new());
        for (index, (matrix, offers)) in self.0.iter().zip(offers).enumerate() {
            let gate = self.0[..index].last().filter(|gate| {
                matches!(
                    (gate.spec.role, matrix.spec.role),
                    (Role::Gate, Role::Up) | (Role::ExpertGate, Role::ExpertUp)
                ) && gate.options == matrix.options
            });
            match gate.and(lists.last_mut()) {
                Some(both) => both.iter_mut().zip(offers).for_each(|(both, up)| {
                    (both.size, both.cost) = (both.size + up.size, both.cost + up.cost)
                }),
                None => lists.push(offers),
            }
            places.push(lists.len() - 1);
        }
        let choice = cheapest_avoiding(&lists, budget, WORTH_A_RECENT_TYPE);
        Ok(places
            .into_iter()
            .map(|place| choice[place] as u8)
            .collect())
    }

    /// None unless `choice` has one of its options for each matrix.
    pub(crate) fn plan(&self, choice: &[u8]) -> Option<Plan> {
        let mut plan = Plan::default();
        for (matrix, &option) in self.0.iter().zip(choice) {
            let layout = matrix.options.get(usize::from(option))?;
            plan.0
                .extend(layout.map(|layout| (matrix.spec.name().to_owned(), layout)));
        }
        (choice.len() == self.0.len()).then_some(plan)
    }
}

fn options(settings: &Quantize, model: &Model, spec: &TensorSpec) -> Result<Vec<Option<Layout>>> {
    let (asked, is_draft) = (
        settings.embedding.filter(|_| spec.is_vocabulary()),
        spec.block.is_none() && !spec.is_vocabulary(),
    );
    let only = match (settings.format, asked) {
        (_, Some(dtype)) => Some(Layout::Gguf(dtype)),
        // Nothing tells what a draft's error costs, so it gets the file's bits, and at least 4.
        (Format::Size(_), _) if is_draft => {
            let bits = settings.format.bits(model);
            let types = DRAFT_TYPES
                .into_iter()
                .filter(|dtype| 8 * dtype.row().bytes / dtype.row().values >= bits.min(8));
            let first = types
                .map(|dtype| Some(Layout::Gguf(dtype)))
                .find(|&option| admit(settings, model, spec, option).is_ok());
            return Ok(first.into_iter().chain([None]).collect());
        }
        (Format::Size(_), _) => {
            let all = TensorType::trained()
                .map(|dtype| Some(Layout::Gguf(dtype)))
                .chain([None])
                .chain(TensorType::with_codebooks().map(|dtype| Some(Layout::Gguf(dtype))));
            let admitted =
                Vec::from_iter(all.filter(|&option| admit(settings, model, spec, option).is_ok()));
            return match admitted.is_empty() {
                true => bail!("no type is left for it; leave fewer types out"),
                false => Ok(admitted),
            };
        }
        (Format::Q4_0 | Format::Q4_1 | Format::Q5_0 | Format::Q8_0, _) => settings
            .format
            .main_type()
            .filter(|dtype| !spec.is_vocabulary() && dtype.fits(spec.columns()))
            .map(Layout::Gguf),
        (Format::Int { bits, group_size }, _) => {
            let layout = Layout::Int(int_scheme(model, bits, group_size)?, group_size);
            spec.is_block_matrix().then_some(layout)
        }
        (preset, _) => match (preset_type(preset, &model.architecture, spec), spec.block) {
            (None, None) if !is_draft => Some(Layout::Gguf(TensorType::F16)),
            (dtype, _) => dtype.map(Layout::Gguf),
        },
    };
    admit(settings, model, spec, only).map(|()| vec![only])
}

/// Refuses an option that the matrix cannot have.
fn admit(
    settings: &Quantize,
    model: &Model,
    spec: &TensorSpec,
    option: Option<Layout>,
) -> Result<()> {
    let dtype = match option {
        Some(Layout::Int(scheme, _)) => {
            require_packable(spec)?;
            return scheme.for_weight(&spec.shape).map(drop);
        }
        Some(Layout::Gguf(dtype)) => dtype,
        None if settings.for_candle || !settings.without.is_empty() => {
            model.source.gguf_type(spec)?
        }
        None => return Ok(()),
    };
    if option.is_some() {
        dtype.require_written()?;
    }
    if settings.without.contains(&dtype) {
        bail!(
            "it would be {dtype:?}, which is to be left out; choose another format or embedding type, or a size"
        )
    }
    if settings.for_candle && dtype.in_candle().is_none() {
        bail!(
            "it would be {dtype:?}, which candle does not read; choose another format or embedding type, or a size"
        )
    }
    if !dtype.fits(spec.columns()) {
        let fitting = TensorType::ALL
            .iter()
            .filter(|other| other.require_written().is_ok() && other.fits(spec.columns()));
        bail!(
            "{dtype:?}'s groups of {} do not divide {} columns; types that fit are {:?}",
            dtype.row().values,
            spec.columns(),
            Vec::from_iter(fitting)
        )
    }
    let trains = option.filter(|layout| {
        layout.vectors().is_none()
            && spec.is_block_matrix()
            && settings.method == Some(Method::Normalized)
    });
    if trains
        .map(Layout::scheme)
        .transpose()?
        .is_some_and(|scheme| scheme.uneven().is_some())
    {
        bail!("it would be {dtype:?}, and {NO_NORMALIZED_TABLE}")
    }
    Ok(())
}
