//! Training with bf16 products.

use candle_core::{DType, Module, Result, Tensor};
use candle_qat::{Config, Products, Qat, Rounding, Scheme, seeded_var_builder};

use crate::support::*;

/// Without them it says so, as the test then shows only that f32 runs in their place.
pub fn has_bf16() -> bool {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512bf16") {
        let forced = std::env::var("CANDLE_QAT_ISA").unwrap_or_default();
        if !["avx2", "portable"].contains(&forced.to_lowercase().as_str()) {
            return true;
        }
    }
    // The test harness would hide what eprintln! writes.
    let note = "note: without bf16 instructions, training with bf16 products was not tested\n";
    std::io::Write::write_all(&mut std::io::stderr(), note.as_bytes()).unwrap();
    false
}

#[test]
fn bf16_serves_both_passes_of_training_and_nothing_else() -> Result<()> {
    let (layer, qat) = Qat::prepare(
        Config::new(Scheme::int(4)),
        seeded_var_builder(0, CPU),
        |qat, vb| qat.linear_no_bias(64, 48, vb.pp("fc")),
    )?;
    let (x, grad) = (random(&[40, 64], 1), random(&[40, 48], 2));
    let vars = qat.vars();
    let weight = vars.iter().find(|var| var.rank() == 2).unwrap();
    let passes = |x: &Tensor, grad: &Tensor| -> Result<[Vec<f64>; 2]> {
        let y = layer.forward(x)?;
        let grads = (&y * grad)?.backward()?;
        Ok([flat(&y), flat(grads.get(weight).unwrap())])
    };
    let narrow = |t: &Tensor| t.to_dtype(DType::BF16)?.to_dtype(DType::F32);
    let (exact, hard) = (
        passes(&x, &grad)?,
        bits(&qat.evaluate(|| layer.forward(&x))?),
    );
    let [_, of_rounded] = passes(&narrow(&x)?, &narrow(&grad)?)?;

    qat.set_products(Products::Bf16);
    let found = passes(&x, &grad)?;
    assert_near(&found[0], &exact[0], 0.03);
    assert_eq!(found[0] != exact[0], has_bf16());
    assert_near(
        &found[1],
        if has_bf16() { &of_rounded } else { &exact[1] },
        1e-4,
    );
    assert_eq!(bits(&qat.evaluate(|| layer.forward(&x))?), hard);
    qat.set_rounding(Rounding::Hard)?;
    assert_eq!(bits(&layer.forward(&x)?), hard);
    Ok(())
}
