//! Puts a layer's input on its static grid, with `QuantizeLinear` and `DequantizeLinear`.

use candle_core::{Result, bail};

use super::constants::Site;
use super::graph::Graph;
use super::model::Item;
use super::node::Node;
use super::tensor::{Element, floats};

/// Rounds the other operand of each node that multiplies by `item`.
pub(super) fn write(graph: &mut Graph, item: &Item, sites: &[&Site]) -> Result<()> {
    let (Some(grid), name) = (item.input, &item.name) else {
        return Ok(());
    };
    let op = |site: &Site| graph.nodes[site.node].op.as_str();
    // An embedding that is tied to the layer has no such input.
    let layers = Vec::from_iter(sites.iter().filter(|site| op(site) != "Gather"));
    let is_layer = |site: &Site| {
        site.input == 1 && matches!(op(site), "MatMul" | "Gemm" | "Conv" | "ConvTranspose")
    };
    if layers.is_empty() || !layers.iter().all(|site| is_layer(site)) {
        bail!(
            "`{name}` is not the weight of a MatMul, a Gemm or a convolution, so the grid of its layer's input has no place; leave that grid out"
        )
    }
    let (element, whole) = match grid.levels[0] < 0 {
        true => (Element::I8, [-128, 127]),
        false => (Element::U8, [0, 255]),
    };
    let mut add = |part: &str, value| graph.constant(&format!("{name}/input_{part}"), value);
    let scale = add("scale", floats(&[], &[grid.scale]));
    let zero = add("zero_point", element.tensor(&[], vec![grid.zero as u8]));
    // A grid of fewer levels is the 8-bit one between its ends.
    let ends = (grid.levels != whole).then(|| {
        let end = |level: i32| floats(&[], &[(level - grid.zero) as f32 * grid.scale]);
        [
            add("min", end(grid.levels[0])),
            add("max", end(grid.levels[1])),
        ]
    });
    for site in layers {
        if let Some(ends) = ends.clone() {
            graph.prepend(
                site.node,
                &format!("{name}/clipped"),
                Node::new("Clip", ends),
            );
        }
        for (op, result) in [
            ("QuantizeLinear", "input_codes"),
            ("DequantizeLinear", "input"),
        ] {
            let node = Node::new(op, [scale.clone(), zero.clone()]);
            graph.prepend(site.node, &format!("{name}/{result}"), node);
        }
    }
    Ok(())
}
