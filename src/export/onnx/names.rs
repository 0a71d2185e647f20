//! What the names in a graph tell of the tensor that a node reads.

use super::file::property;
use super::model::Item;
use super::node::Node;
use super::schema::node::{METADATA_PROPS, NAME};

/// The inputs of `BatchNormalization` after the first, by candle's names.
const BATCH_NORM: [&str; 4] = ["weight", "bias", "running_mean", "running_var"];

fn words(name: &str) -> Vec<&str> {
    let words = name.split(['.', '/']);
    words.filter(|word| !word.is_empty()).collect()
}

/// The length of the shorter name, if the other ends with it. Either may have a further prefix.
fn overlap(ours: &[&str], theirs: &[&str]) -> Option<usize> {
    let len = ours.len().min(theirs.len());
    (len > 0 && (ours.ends_with(theirs) || theirs.ends_with(ours))).then_some(len)
}

/// The path of the module that PyTorch made a node from.
fn module(node: &Node) -> Option<String> {
    // One exporter lists the modules and then the operation, as `['', 'block', 'block.norm', 'add']`.
    match property(&node.fields, METADATA_PROPS, "pkg.torch.onnx.name_scopes") {
        Some(list) => Some(list.rsplit('\'').nth(3)?.to_owned()),
        // The other names a node as `/block/norm/Add`.
        None => Some(node.fields.text(NAME).rsplit_once('/')?.0.to_owned()),
    }
}

/// The one among `candidates` with the best score, if no other has as good a one.
fn best(
    items: &[Item],
    candidates: &[usize],
    score: impl Fn(&[&str]) -> Option<usize>,
) -> Option<usize> {
    let scored = candidates.iter().filter_map(|&at| {
        let names = items[at].aliases.iter().chain([&items[at].name]);
        Some((names.filter_map(|name| score(&words(name))).max()?, at))
    });
    let mut scored = Vec::from_iter(scored);
    scored.sort_unstable();
    let (top, at) = scored.pop()?;
    scored.last().is_none_or(|next| next.0 < top).then_some(at)
}

/// The candidate that has the name of a value.
pub(super) fn by_value(items: &[Item], candidates: &[usize], name: &str) -> Option<usize> {
    best(items, candidates, |ours| overlap(ours, &words(name)))
}

/// The candidate that belongs to the module of a node, for one of its inputs.
pub(super) fn by_module(
    items: &[Item],
    candidates: &[usize],
    node: &Node,
    input: usize,
) -> Option<usize> {
    let module = module(node)?;
    let role = BATCH_NORM.get(input.wrapping_sub(1));
    let role = role.filter(|_| node.op == "BatchNormalization");
    best(items, candidates, |ours| {
        let (own, layer) = ours.split_last()?;
        overlap(layer, &words(&module)).filter(|_| role.is_none_or(|role| role == own))
    })
}
