//! The ops on tables of levels.

use super::*;
use crate::kernel::curve::uneven::Uneven;
use crate::kernel::quantize::round::{on_table, on_table_backward};
use crate::kernel::quantize::table::Table;
use crate::kernel::simd::isa::Isa;
use crate::ops::round_table::round_table;

const LEVELS: [f32; 6] = [-2.0, -0.75, -0.25, 0.125, 1.0, 2.5];

fn wide(shape: &[usize], seed: u64, change: impl Fn(Tensor) -> Result<Tensor>) -> Result<Var> {
    Var::from_tensor(&change(random(shape, seed).to_dtype(DType::F64)?)?)
}

#[test]
fn table_fallbacks_agree() -> Result<()> {
    let (u, levels) = (
        wide(&[700], 1, |u| u.affine(2.5, 2.5))?,
        LEVELS.map(f64::from),
    );
    for k in [0.3, 4.0, 15.0, 200.0] {
        let fallback = fallback::table::round_table_fallback(&u, &levels, k);
        assert_fallback_agrees(
            round_table(&u, &levels, k),
            fallback,
            &[&u],
            1e-12,
            &format!("k {k}"),
        );
    }
    let roundings = [
        Rounding::Sigmoid { k: 3.0 },
        Rounding::Sigmoid { k: 40.0 },
        Rounding::SigmoidSlope { k: 9.0 },
        Rounding::Ste,
        Rounding::Hard,
    ];
    for (rounding, anchored, run) in roundings
        .into_iter()
        .flat_map(|rounding| [(rounding, false, 5), (rounding, true, 300)])
    {
        let (x, scale) = (
            wide(&[4, run], 2, |x| x * 1.5)?,
            Var::new(&[0.9f64, -1.2, 0.5, 2.0], &Device::Cpu)?,
        );
        let k = rounding
            .sharpness()
            .map(|k| Var::new(&[k], &Device::Cpu))
            .transpose()?;
        let grid = Grid {
            scale: scale.as_tensor().clone(),
            zero_point: None,
        };
        let spec = Quantization {
            on_gradient: None,
            anchor: anchored
                .then(|| grid.map(|t| t.detach() * 1.1))
                .transpose()?,
            grid,
            group_size: run,
            levels: [0, 5],
            table: Table::new(&LEVELS),
            rounding,
            k: k.as_deref().cloned(),
        };
        let vars: Vec<_> = [&x, &scale].into_iter().chain(&k).collect();
        let fallback = fallback::fake_quant::fake_quantize_fallback(&spec, &x);
        assert_fallback_agrees(
            spec.apply(&x),
            fallback,
            &vars,
            1e-12,
            &format!("{rounding:?} {anchored}"),
        );
    }
    Ok(())
}

#[test]
fn a_tables_gradients_are_its_finite_differences() -> Result<()> {
    let inputs = [
        wide(&[2, 20], 3, |x| x * 1.5)?,
        Var::new(&[0.9f64, -1.2], &Device::Cpu)?,
        Var::new(&[6f64], &Device::Cpu)?,
    ];
    let weights = random(&[2, 20], 4).to_dtype(DType::F64)?;
    let loss = |[x, scale, k]: [Tensor; 3]| {
        let grid = Grid {
            scale,
            zero_point: None,
        };
        let (table, rounding) = (Table::new(&LEVELS), Rounding::Sigmoid { k: 1.0 });
        let spec = Quantization {
            on_gradient: None,
            grid,
            anchor: None,
            group_size: 20,
            levels: [0, 5],
            table,
            rounding,
            k: Some(k),
        };
        (spec.apply(&x)? * &weights)?.sum_all()
    };
    let grads = loss(inputs.each_ref().map(|var| var.as_tensor().clone()))?.backward()?;
    for (index, var) in inputs.iter().enumerate() {
        let direction = random(var.dims(), 5).to_dtype(DType::F64)?;
        let moved = |step: f64| {
            let mut all = inputs.each_ref().map(|var| var.detach());
            all[index] = (&all[index] + (&direction * step)?)?;
            loss(all)
        };
        let expected = ((moved(1e-6)? - moved(-1e-6)?)? / 2e-6)?;
        assert_near(
            &(grads.get(var).unwrap() * &direction)?.sum_all()?,
            &expected,
            1e-7,
            &format!("input {index}"),
        );
    }
    Ok(())
}

#[test]
fn every_instruction_set_gives_a_table_the_same_bits() -> Result<()> {
    let u = random(&[1000], 6).affine(2.5, 2.5)?.to_vec1::<f32>()?;
    for k in [1.0, 15.0, 200.0] {
        let curve = Uneven::new(&LEVELS.map(f64::from), k);
        let bits = |isa| {
            [
                on_table(isa, &curve, &u),
                on_table_backward(isa, &curve, [&u, &u]),
            ]
            .map(|all| Vec::from_iter(all.into_iter().map(f32::to_bits)))
        };
        assert!(
            Isa::available()
                .into_iter()
                .all(|isa| bits(isa) == bits(Isa::best())),
            "k {k}"
        );
    }
    Ok(())
}
