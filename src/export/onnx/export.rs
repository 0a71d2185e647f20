//! The course of an export: read the graph, find the model's tensors in it, and write them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;

use candle_core::{Result, bail};

use super::activations;
use super::constants::sites;
use super::file;
use super::floats;
use super::fold::{fold_graph, fold_model};
use super::graph::Graph;
use super::matching::Matches;
use super::model::{Body, Item, items};
use super::report::OnnxReport;
use super::weights::Writer;
use crate::error::Locate;
use crate::export::protobuf::Message;
use crate::export::view::View;
use crate::quant::qat::handle::Qat;
use crate::quant::weight::origin::is_vector;

/// The settings of [`Qat::export_onnx_with`].
#[derive(Clone, Debug, Default)]
#[must_use = "it does nothing until it is given to `Qat::export_onnx_with`"]
pub struct OnnxOptions {
    part: String,
    rounds_inputs: bool,
    /// Whether the model is yet to be tuned, and must be as sure to export after that.
    will_train: bool,
}

impl OnnxOptions {
    /// For a graph of one part of the model, such as `"model.encoder"`: writes only the tensors below
    /// that name.
    pub fn part(self, name: &str) -> Self {
        Self {
            part: name.trim_end_matches('.').to_owned(),
            ..self
        }
    }

    /// Lets `MatMulNBits` round its inputs to 8 bits and multiply with integers, as
    /// [`Qat::load_integer`] does. The outputs then differ from [`Qat::evaluate`]'s by a percent or two.
    pub fn round_inputs(self) -> Self {
        Self {
            rounds_inputs: true,
            ..self
        }
    }
}

impl Qat {
    /// Writes the model to `out`, atomically, as an ONNX file for ONNX Runtime. `float_graph` is a
    /// float32 ONNX file of the same model, from the weights that this one was built from.
    ///
    /// The result is that graph with the codes, scales, biases and norms that
    /// [`evaluate`](Self::evaluate) uses, and with all its data inside. Linear layers become
    /// `MatMulNBits` and embeddings `GatherBlockQuantized`. Convolutions and static activations get
    /// `DequantizeLinear` and `QuantizeLinear`.
    ///
    /// Tensors are found by their values, so the graph may rename and transpose them, and fold its
    /// BatchNorms. It fails on a tensor that has no match, on a table of levels, and on dynamic
    /// activations.
    ///
    /// ```no_run
    /// # fn ship(qat: &candle_qat::Qat) -> candle_core::Result<()> {
    /// let report = qat.export_onnx("model.onnx", "model.int4.onnx")?;
    /// println!("{report}");
    /// # Ok(()) }
    /// ```
    pub fn export_onnx(
        &self,
        float_graph: impl AsRef<Path>,
        out: impl AsRef<Path>,
    ) -> Result<OnnxReport> {
        self.export_onnx_with(float_graph, out, &OnnxOptions::default())
    }

    /// [`export_onnx`](Self::export_onnx) with settings.
    pub fn export_onnx_with(
        &self,
        float_graph: impl AsRef<Path>,
        out: impl AsRef<Path>,
        options: &OnnxOptions,
    ) -> Result<OnnxReport> {
        export(self, float_graph.as_ref(), out.as_ref(), options)
    }
}

fn export(qat: &Qat, float_graph: &Path, out: &Path, options: &OnnxOptions) -> Result<OnnxReport> {
    let view = View::of_layers(qat)?;
    let has_computed = !view.course.spent.is_empty();
    let as_layers_hold = items(qat, view, &options.part)?;
    let (float, sources) = file::read(float_graph).in_file(float_graph)?;
    if let Ok(target) = out.canonicalize()
        && sources
            .iter()
            .any(|source| source.canonicalize().is_ok_and(|path| path == target))
    {
        bail!(
            "{} belongs to the float graph; write to another path",
            out.display()
        )
    }
    let mut result = rewrite(float.clone(), as_layers_hold, options);
    if result.is_err() && has_computed {
        // The graph may hold in one piece what the constructor cuts up.
        let joined = View::of_model(qat).and_then(|view| items(qat, view, &options.part));
        result = joined
            .and_then(|items| rewrite(float, items, options))
            .or(result);
    }
    let (model, report) = result.in_file(float_graph)?;
    Ok(OnnxReport {
        bytes: file::write(&model, out)?,
        ..report
    })
}

fn rewrite(
    float: Message,
    mut items: Vec<Item>,
    options: &OnnxOptions,
) -> Result<(Message, OnnxReport)> {
    let mut graph = Graph::parse(float)?;
    fold_graph(&mut graph, &items)?;
    let sites = sites(&mut graph)?;
    fold_model(&mut items, &graph, &sites)?;
    let matches = Matches::find(&graph, &sites, &items, options.will_train)?;

    let (mut uses, mut only_in_graph) = (BTreeMap::<_, Vec<_>>::new(), BTreeSet::new());
    for (site, found) in sites.iter().zip(&matches.found) {
        match found {
            Some(found) => uses
                .entry(found.item)
                .or_default()
                .push((site, found.is_transposed)),
            None if is_vector(&site.constant.dims) => {}
            None => drop(only_in_graph.insert(site.constant.name.clone())),
        }
    }
    floats::write(&mut graph, &sites, &matches.found, &items);
    matches.restore_biases(&mut graph, &items);
    let mut weights = Vec::new();
    for (item, uses) in uses {
        let (item, sites) = (&items[item], Vec::from_iter(uses.iter().map(|one| one.0)));
        activations::write(&mut graph, item, &sites)?;
        if let Body::Codes(codes, gains) = &item.body {
            let writer = Writer {
                graph: &mut graph,
                name: &item.name,
                codes,
                gains: gains.as_deref(),
                rounds_inputs: options.rounds_inputs,
            };
            weights.push(writer.write(&uses));
        }
    }
    let report = OnnxReport {
        weights,
        only_in_graph: only_in_graph.into_iter().collect(),
        only_in_model: matches.absent,
        bytes: 0,
    };
    Ok((graph.into_model(), report))
}

/// Exports a model, and also fails if that would no longer work once its float tensors have trained.
pub(crate) fn rehearse(qat: &Qat, float_graph: &Path, out: &Path) -> Result<()> {
    let options = OnnxOptions {
        will_train: true,
        ..OnnxOptions::default()
    };
    export(qat, float_graph, out, &options).map(drop)
}

/// The size of a float graph without the values of its float constants.
pub(crate) fn bytes_without_weights(float_graph: &Path) -> Result<u64> {
    let attempt = || {
        let (model, _) = file::read(float_graph)?;
        let all = model.encoded_len();
        let sites = sites(&mut Graph::parse(model)?)?;
        let constants = sites
            .iter()
            .map(|site| (site.constant.home, site.constant.len() as u64));
        let values: u64 = HashMap::<_, _>::from_iter(constants).values().sum();
        Result::Ok(all - 4 * values)
    };
    attempt().in_file(float_graph)
}
