//! Writes the tensors that stay in float, such as trained biases and norms.

use std::collections::HashMap;

use super::constants::{Home, Site};
use super::graph::Graph;
use super::matching::Match;
use super::model::Item;
use super::tensor::{floats, overwrite, transposed};

/// A constant is overwritten, unless it also serves as another tensor. Then its reader gets a new one.
pub(super) fn write(graph: &mut Graph, sites: &[Site], found: &[Option<Match>], items: &[Item]) {
    let mut owners = HashMap::<_, Vec<_>>::new();
    for (site, found) in sites.iter().zip(found) {
        let owner = found.map(|one| (one.item, one.is_transposed != site.constant.is_transposed));
        owners.entry(site.constant.home).or_default().push(owner);
    }
    for (
        Site {
            node,
            input,
            constant,
        },
        found,
    ) in sites.iter().zip(found)
    {
        let Some(found) = found else { continue };
        let item = &items[found.item];
        let Some(values) = item.floats() else {
            continue;
        };
        let turned = |is_transposed: bool| match is_transposed {
            true => transposed(values, item.dims[0]),
            false => values.to_vec(),
        };
        let seen = turned(found.is_transposed);
        if seen == constant.values() {
            continue;
        }
        let owners = &owners[&constant.home];
        let stored = match constant.home {
            _ if owners.iter().any(|owner| *owner != owners[0]) => None,
            Home::Initializer { scope, place } => {
                Some(&mut graph.scopes[scope].initializers[place])
            }
            Home::Node(at) => graph.nodes[at].value(),
        };
        match stored {
            Some(stored) if constant.is_transposed => {
                overwrite(stored, &transposed(&seen, constant.dims[0]));
            }
            Some(stored) => overwrite(stored, &seen),
            None => {
                let name = graph.constant(&item.name, floats(&constant.dims, &seen));
                graph.rewire(*node, *input, name);
            }
        }
    }
}
