//! What the fallback of fake quantization would cost a device, counted on the CPU.
//!
//! candle makes one buffer for each op that it runs, and none for a view. So the allocations that
//! are as large as a tensor of scales count the ops, and their sizes give the memory.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use candle_core::{DType, Device, Result, Var};

use super::{random, var};
use crate::ops::device::pretence::{on_a_device, reads};
use crate::ops::quantization::{Grid, Quantization};
use crate::ops::record;
use crate::ops::rounding::Rounding;

const ENTRIES: usize = 1024;
const RUN: usize = 32;
const WEIGHT_BYTES: f64 = (4 * ENTRIES * RUN) as f64;

#[derive(Clone, Copy, Debug)]
struct Cost {
    ops: usize,
    live: isize,
    peak: isize,
}

const NOTHING: Cost = Cost {
    ops: 0,
    live: 0,
    peak: 0,
};

thread_local! {
    static COST: Cell<Cost> = const { Cell::new(NOTHING) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(change: isize) {
    if change.unsigned_abs() >= 4 * ENTRIES {
        let Cost { ops, live, peak } = COST.get();
        COST.set(Cost {
            ops: ops + usize::from(change > 0),
            live: live + change,
            peak: peak.max(live + change),
        });
    }
}

// SAFETY: every call goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's contract is passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller's contract is passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn a_weights_two_passes_take_40_ops_8_copies_and_no_read() -> Result<()> {
    let weight = var(&[ENTRIES, RUN], 1);
    let scale = Var::from_tensor(&random(&[ENTRIES], 2).abs()?.affine(0.3, 0.4)?)?;
    let zero = Var::zeros(ENTRIES, DType::F32, &Device::Cpu)?;
    let smooth = [1.0, 7.5, 15.0, 35.0, 200.0].into_iter();
    let smooth = smooth.flat_map(|k| [Rounding::Sigmoid { k }, Rounding::Normalized { k }]);
    for rounding in smooth.chain([Rounding::Ste, Rounding::Hard]) {
        for (anchored, shifted) in [(true, false), (false, false), (true, true), (false, true)] {
            let grid = Grid {
                scale: scale.as_tensor().clone(),
                zero_point: shifted.then(|| zero.as_tensor().clone()),
            };
            let spec = Quantization {
                on_gradient: None,
                table: None,
                anchor: anchored.then(|| grid.map(|t| Ok(t.detach()))).transpose()?,
                grid,
                group_size: RUN,
                levels: [-4, 3],
                rounding,
                k: None,
            };
            let passes = || -> Result<_> {
                COST.set(NOTHING);
                let y = spec.apply(&weight)?;
                let kept = COST.get().live;
                let nodes = y
                    .sorted_nodes()
                    .iter()
                    .filter(|node| !node.is_variable())
                    .count();
                record::backward(&y)?;
                Ok((nodes, kept, COST.get(), reads()))
            };
            // The first call at a sharpness makes its table, for all the weights of a step.
            let (nodes, kept, cost, reads) = on_a_device(|| passes().and_then(|_| passes()))?;
            // One op makes the gradient of the output. One copy is the weight itself.
            let (ops, copies) = (cost.ops - 1, 1.0 + cost.peak as f64 / WEIGHT_BYTES);
            let case = format!("{rounding:?} {anchored} {shifted}: {ops} ops, {copies} copies");
            assert_eq!((nodes, kept as f64, reads), (1, WEIGHT_BYTES, 0), "{case}");
            assert!(ops <= 40 && copies <= 8.0, "{case}");
        }
    }
    Ok(())
}
