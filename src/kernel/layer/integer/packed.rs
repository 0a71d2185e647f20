//! A matrix of codes at its own number of bits, in the order that a product reads it.

use super::layout::{BLOCK, Cut, Line, PANEL, Quad, SLAB, Slab};
use super::levels::ByteLevels;
use super::sums;
use crate::kernel::quantize::steps::{Shift, Steps};
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::prefetch::prefetch;
use crate::kernel::simd::threads;

/// Quads that are packed together: at `bits` bits a step, they fill `bits` quads.
const BUNDLE: usize = 8;

/// For each run of each panel, a value for each output.
type PerRun = Vec<[f32; PANEL]>;

pub(crate) struct Packed {
    pub(super) outputs: usize,
    pub(super) cut: Cut,
    bits: usize,
    low: f32,
    /// Panel by panel. Within a bundle, each byte lane is a stream of steps, low bits first.
    words: Vec<Quad>,
    scales: PerRun,
    shift: Shift<PerRun>,
    table: Option<ByteLevels>,
}

/// Room for one slab.
pub(super) struct Unpacked {
    lines: [Line; SLAB],
    quads: [Quad; SLAB * BLOCK / 4],
}

impl Unpacked {
    pub(super) fn new() -> Self {
        let line = Line {
            scale: [0.0; PANEL],
            least: [0.0; PANEL],
        };
        Self {
            lines: [line; _],
            quads: [Quad([0; PANEL]); _],
        }
    }
}

/// `byte` in each byte of a word.
const fn spread(byte: u32) -> u32 {
    (byte & 0xff) * 0x0101_0101
}

/// One lane of quad `index` of a bundle.
#[inline(always)]
fn extract(bundle: &[Quad], bits: usize, index: usize, lane: usize) -> u32 {
    let (word, at) = (index * bits / 8, index * bits % 8);
    let (mask, here) = ((1 << bits) - 1, 0xff >> at);
    let low = bundle[word].0[lane] >> at & spread(mask & here);
    match at + bits > 8 {
        true => low | bundle[word + 1].0[lane] << (8 - at) & spread(mask & !here),
        false => low,
    }
}

fn insert(bundle: &mut [Quad], bits: usize, index: usize, lane: usize, steps: u32) {
    let (word, at) = (index * bits / 8, index * bits % 8);
    let here = spread(0xff >> at);
    bundle[word].0[lane] |= (steps & here) << at;
    if at + bits > 8 {
        bundle[word + 1].0[lane] |= (steps & !here) >> (8 - at);
    }
}

#[inline(always)]
fn unpack<const BITS: usize>(words: &[Quad], quads: &mut [Quad]) {
    let bundles = words.as_chunks::<BITS>().0.iter();
    for (bundle, quads) in bundles.zip(quads.as_chunks_mut::<BUNDLE>().0) {
        prefetch(bundle);
        // A copy cannot alias the output, and each call has constant shifts.
        let bundle = *bundle;
        macro_rules! each {
            ($($index:literal)*) => {$(
                for lane in 0..PANEL {
                    quads[$index].0[lane] = extract(&bundle, BITS, $index, lane);
                }
            )*};
        }
        each!(0 1 2 3 4 5 6 7);
        // Keeps the optimizer from vectorizing across the bundles as well, which is slower.
        std::hint::black_box(());
    }
}

impl Packed {
    /// `steps` must have `outputs` rows, and runs that divide a row or are made of whole rows.
    pub(crate) fn new(steps: Steps, outputs: usize) -> Self {
        let (columns, run) = (steps.steps.len() / outputs, steps.run());
        let (cut, [low, high]) = (Cut::new(columns, run.min(columns)), steps.levels);
        let bits = (high - low).max(2).ilog2() as usize + 1;
        let panels = outputs.div_ceil(PANEL);
        let per_run = |values: &[f32]| -> PerRun {
            let entry = |index: usize, lane: usize| {
                let row = index / cut.runs() * PANEL + lane;
                let first = row * columns + index % cut.runs() * cut.run;
                values.get(first / run).copied().unwrap_or(0.0)
            };
            (0..panels * cut.runs())
                .map(|index| std::array::from_fn(|lane| entry(index, lane)))
                .collect()
        };
        let len = (cut.blocks() * cut.depth).div_ceil(BUNDLE) * bits;
        let mut words = vec![Quad([0; PANEL]); panels * len];
        let tasks = words
            .chunks_mut(len)
            .zip(steps.steps.chunks(PANEL * columns));
        threads::map(tasks, |(words, rows)| {
            for (lane, row) in rows.chunks(columns).enumerate() {
                for (block, span) in cut.spans().enumerate() {
                    for (quad, steps) in (block * cut.depth..).zip(row[span].chunks(4)) {
                        let steps = steps.iter().rfold(0, |all, &s| all << 8 | u32::from(s));
                        let bundle = &mut words[quad / BUNDLE * bits..];
                        insert(bundle, bits, quad % BUNDLE, lane, steps);
                    }
                }
            }
        });
        Self {
            outputs,
            cut,
            bits,
            low: low as f32,
            words,
            scales: per_run(steps.scales),
            shift: steps.shift.map(|values| per_run(values)),
            table: steps.table.map(ByteLevels::new),
        }
    }

    /// The bytes that it takes.
    pub(crate) fn bytes(&self) -> usize {
        let tables = if matches!(self.shift, Shift::None) {
            1
        } else {
            2
        };
        size_of_val(&*self.words) + tables * size_of_val(&*self.scales)
    }

    pub(super) fn panels(&self) -> usize {
        self.outputs.div_ceil(PANEL)
    }

    fn panel(&self, panel: usize) -> &[Quad] {
        let len = self.words.len() / self.panels();
        &self.words[panel * len..][..len]
    }

    /// The weights of some rows, bit for bit as hard evaluation gives them.
    pub(crate) fn rows(&self, rows: &[usize]) -> Vec<f32> {
        let columns = self.cut.columns;
        let (mut values, share) = (
            vec![0.0; rows.len() * columns],
            threads::rows_per_task(columns),
        );
        let tasks = values.chunks_mut(share * columns).zip(rows.chunks(share));
        threads::map(tasks, |(values, rows)| {
            for (values, &row) in values.chunks_mut(columns).zip(rows) {
                self.read_row(row, values);
            }
        });
        values
    }

    fn read_row(&self, row: usize, values: &mut [f32]) {
        let (cut, words, lane) = (self.cut, self.panel(row / PANEL), row % PANEL);
        for (block, span) in cut.spans().enumerate() {
            let entry = row / PANEL * cut.runs() + block / cut.blocks_per_run;
            let (scale, shift) = (self.scales[entry][lane], self.shift.map(|v| v[entry][lane]));
            for (quad, values) in (block * cut.depth..).zip(values[span].chunks_mut(4)) {
                let bundle = &words[quad / BUNDLE * self.bits..];
                let steps = extract(bundle, self.bits, quad % BUNDLE, lane).to_le_bytes();
                for (value, step) in values.iter_mut().zip(steps) {
                    let level = match &self.table {
                        Some(table) => table.exact.levels()[usize::from(step)],
                        None => f32::from(step) + self.low,
                    };
                    *value = shift.value(level, scale);
                }
            }
        }
    }

    /// The slab of a panel that starts at block `first`, a multiple of [`SLAB`].
    pub(super) fn slab<'a>(
        &self,
        isa: Isa,
        [panel, first]: [usize; 2],
        room: &'a mut Unpacked,
    ) -> Slab<'a> {
        let (cut, bits, table) = (self.cut, self.bits, self.table.as_ref());
        let low = table.map_or(self.low, |table| table.low);
        let count = SLAB.min(cut.blocks() - first);
        let words = &self.panel(panel)[first * cut.depth / BUNDLE * bits..];
        let quads = &mut room.quads[..(count * cut.depth).next_multiple_of(BUNDLE)];
        let lines = &mut room.lines[..count];
        isa.run(
            #[inline(always)]
            || {
                match bits {
                    2 => unpack::<2>(words, quads),
                    3 => unpack::<3>(words, quads),
                    4 => unpack::<4>(words, quads),
                    5 => unpack::<5>(words, quads),
                    6 => unpack::<6>(words, quads),
                    7 => unpack::<7>(words, quads),
                    _ => unpack::<8>(words, quads),
                }
                let mut entry = panel * cut.runs() + first / cut.blocks_per_run;
                let mut place = first % cut.blocks_per_run;
                for line in lines.iter_mut() {
                    prefetch(&self.scales[entry]);
                    let mut scale = self.scales[entry];
                    if let Some(table) = table {
                        scale = lanes(|i| scale[i] * table.unit);
                    }
                    let least = match self.shift.map(|values| values[entry]) {
                        Shift::None => lanes(|i| Shift::None.value(low, scale[i])),
                        Shift::ZeroPoint(z) => {
                            lanes(|i| Shift::ZeroPoint(z[i]).value(low, scale[i]))
                        }
                        Shift::Offset(o) => lanes(|i| Shift::Offset(o[i]).value(low, scale[i])),
                    };
                    *line = Line { scale, least };
                    place += 1;
                    if place == cut.blocks_per_run {
                        (entry, place) = (entry + 1, 0);
                    }
                }
            },
        );
        if let Some(table) = table {
            sums::look_up(isa, &table.steps, quads);
        }
        Slab {
            lines,
            quads,
            depth: cut.depth,
            bits: if table.is_some() { 8 } else { bits },
        }
    }
}

#[inline(always)]
fn lanes(value: impl Fn(usize) -> f32) -> [f32; PANEL] {
    let mut values = [0.0; PANEL];
    for (lane, slot) in values.iter_mut().enumerate() {
        *slot = value(lane);
    }
    values
}
